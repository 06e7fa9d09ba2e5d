"""`tree`, `gp`, `ivm` and `poe`: a target as a function of a table's other columns."""

import logging
import math
from functools import partial
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import click

from kriglet.cli.console import format_value
from kriglet.cli.families import Arguments, Family
from kriglet.cli.flags import flag
from kriglet.trainer.errors import InputError

if TYPE_CHECKING:
    from kriglet.trainer.tables import ReadOptions, Table
    from kriglet.trainer.tree.columns import Sample
    from kriglet.trainer.tree.regressor import Regressor

log = logging.getLogger(__name__)


def _numbers(_context: click.Context, _flag: click.Parameter, text: str | None) -> Any:
    try:
        return None if text is None else [float(number) for number in text.split(",")]
    except ValueError:
        raise click.BadParameter("give numbers such as 0.5,2.") from None


def _periods(_context: click.Context, _flag: click.Parameter, texts: tuple[str, ...]) -> Any:
    pairs = [
        pair.rpartition("=")
        for text in texts
        for pair in (text.split(",") if text.count("=") > 1 else [text])
    ]
    try:
        periods = {name.strip(): float(period) for name, _, period in pairs}
    except ValueError:
        periods = {"": 0.0}
    if "" in periods:
        raise click.BadParameter("give a column and its period, such as hour=24.")
    return periods


_COLUMNS = [
    click.Argument(["data"]),
    flag("--inputs", "A,B,...", "The columns to predict from. One of text is a category."),
    flag(
        "--categories", "A,B,...", "Further inputs that are categories, even if coded as numbers."
    ),
    flag(
        "--periodic",
        "COLUMN=PERIOD",
        "An input that comes round, such as hour=24. May be repeated.",
        multiple=True,
        callback=_periods,
    ),
    flag("--lat", "COLUMN", "Latitude. With neither this nor --inputs, it is found by name."),
    flag("--lon", "COLUMN", "Longitude."),
    flag("--target", "COLUMN", "The column to predict.", required=True),
    flag("--target-std", "COLUMN", "Each row's known standard deviation."),
    flag("--log", None, "Model the target's logarithm.", is_flag=True),
    flag("--keep-outliers", None, "Train on rows that are far out of line too.", is_flag=True),
]
_FITTING = [
    flag(
        "--kernel",
        "NAME",
        "exponential, matern32, matern52, squared_exponential, or a sum such as "
        "exponential+matern52.  [default: the most likely]",
    ),
    flag("--noise-variance", "V", "One row's noise.  [default: fitted]", type=float),
    flag(
        "--paper-lengths",
        "L,L,...",
        "Use the tree paper's kernel with these lengths, on inputs scaled to [0, 1].",
        callback=_numbers,
    ),
    flag("--grid-search", None, "Search the tree paper's grid for what is unset.", is_flag=True),
    flag("--seed random_state", "N", "Seed of random choices.  [default: 0]", type=int),
    flag("--jobs n_jobs", "N", "Cores to use.  [default: all]", type=int),
    flag("--scheduler", "ADDRESS", "A Dask scheduler for leaves, folds and the grid search."),
]
_EVALUATION = [
    flag("--folds", "K", "Number of folds.", type=int, default=5),
    flag("--blocks", "N", "Hold out whole blocks of space, N in all, not single rows.", type=int),
    flag(
        "--latest",
        "PERCENT",
        "Hold out this share of the rows, the latest, in place of folds. It shows drift.",
        type=click.FloatRange(0, 100, min_open=True, max_open=True),
    ),
    flag("--time", "COLUMN", "The time, for --latest.  [default: found by name]"),
    flag("--regions", "N", "Areas to report the error in.", type=int, default=8),
]


def _names(table: "Table", text: str | None) -> list[str]:
    names = [text] if text and text in table else (text or "").split(",")
    return [name.strip() for name in names if name.strip()]


def _prepare(
    name: str, options: "ReadOptions", arguments: Arguments
) -> tuple["Regressor", "Sample"]:
    """The table's rows, and an estimator with each argument that is one of its parameters."""
    from kriglet.trainer.tables import read_table
    from kriglet.trainer.tree.columns import in_time_order, read_sample

    table, inputs = read_table(arguments["data"], options), arguments["inputs"]
    if inputs is not None and not inputs.strip(", "):
        raise InputError("--inputs is empty. Name the columns to predict from, such as x,y.")
    periodic = {table.resolve(name): period for name, period in arguments["periodic"].items()}
    sample = read_sample(
        table,
        arguments["target"],
        _names(table, inputs),
        arguments["lat"],
        arguments["lon"],
        arguments["target_std"],
        _names(table, arguments["categories"]),
        list(periodic),
    )
    if arguments.get("latest"):
        sample = in_time_order(table, sample, arguments["time"])
    elif arguments.get("time"):
        raise InputError("--time orders the rows for --latest. Add --latest 20, or leave it out.")
    model: Regressor = resolve_name(f"kriglet.trainer.tree:{name}")()
    given = {**arguments, "categories": None, "periodic": periodic or None}
    model.set_params(**{k: given[k] for k in model.get_params() if given.get(k) is not None})
    if sample.has_position:
        model.set_params(latitude=sample.X.columns[0], longitude=sample.X.columns[1])
    return model, sample


def _search(model: "Regressor", sample: "Sample", arguments: Arguments) -> list[dict[str, Any]]:
    """If asked, set the model to the best of the paper's grid. Returns the five best."""
    if not arguments["grid_search"]:
        return []
    from kriglet.trainer.tree.evaluation import grid_search, paper_grid

    grid = paper_grid(model, list(sample.X.columns))
    grid = {name: values for name, values in grid.items() if arguments.get(name) is None}
    log.info("Trying %s settings, each on every fold.", f"{math.prod(map(len, grid.values())):,}")
    splitting = {name: arguments[name] for name in ("folds", "blocks") if name in arguments}
    rows = grid_search(
        model,
        sample.X,
        sample.y,
        sample.y_std,
        grid=grid,
        scheduler=arguments["scheduler"],
        **splitting,
    )
    model.set_params(**rows[0]["parameters"])
    log.info("The best is %s.", format_value(rows[0]["parameters"]) or "the one given")
    return rows[:5]


def _train(name: str, options: "ReadOptions", arguments: Arguments) -> "Regressor":
    model, sample = _prepare(name, options, arguments)
    if arguments["scheduler"] and not arguments["grid_search"] and not hasattr(model, "scheduler"):
        log.warning("--scheduler is not used: this model has no leaves to share out.")
    _search(model, sample, arguments)
    return model.fit(sample.X, sample.y, sample.y_std)


def _evaluate(name: str, options: "ReadOptions", arguments: Arguments) -> dict[str, Any]:
    from kriglet.trainer.tree import cross_validate

    model, sample = _prepare(name, options, arguments)
    if best := _search(model, sample, arguments):
        log.info("These folds also chose that setting, so its scores are a little flattering.")
    settings = {key: arguments[key] for key in ("folds", "blocks", "regions", "scheduler")}
    settings["latest"] = arguments["latest"] and arguments["latest"] / 100
    result = cross_validate(model, sample.X, sample.y, sample.y_std, **settings)
    return {"inputs": list(sample.X.columns), "target": sample.y.name, **result, "search": best}


def _family(name: str, help: str, *own: click.Option) -> Family:
    parameters = [*_COLUMNS, *own, *_FITTING]
    return Family(help, parameters, partial(_train, name), partial(_evaluate, name), _EVALUATION)


TREE = _family(
    "GaussianModelTree",
    "A Gaussian Model Tree: one small GP for each region. Start here.",
    flag(
        "--method",
        None,
        "Overlapping leaves, or the paper's disjoint ones.  [default: overlap]",
        type=click.Choice(["overlap", "paper"]),
    ),
    flag("--leaf-size", "N", "Points in a leaf; the paper's τ.  [default: to suit]", type=int),
    flag("--centres", "N", "Centres at each split; the paper's c.  [default: 50]", type=int),
    flag("--tune-regions", None, "Tune each region's own kernel.", is_flag=True),
)
GP = _family(
    "GaussianProcess",
    "One exact GP, on all rows or a random subset.",
    flag("--size", "N", "The most locations to use.  [default: 3000]", type=int),
)
IVM = _family(
    "InformativeVectorMachine",
    "An informative vector machine: one GP on greedily chosen rows.",
    flag("--size", "N", "Locations to choose.  [default: 300]", type=int),
)
POE = _family(
    "ProductOfExperts",
    "A product of experts: GPs on random subsets, combined.",
    flag("--experts", "N", "Number of experts.  [default: to cover the rows, up to 50]", type=int),
    flag("--size", "N", "Locations for each expert.  [default: 500]", type=int),
    flag(
        "--weights",
        None,
        "How experts are weighed.  [default: generalised]",
        type=click.Choice(["plain", "generalised", "robust"]),
    ),
)
