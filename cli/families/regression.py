"""Flags and summaries of the Gaussian-process regressors: `tree`, an exact `gp`, an informative
vector machine (`ivm`) and a product of experts (`poe`). Each predicts one column from others."""

import logging
import math
from typing import TYPE_CHECKING, Any

import click

from kriglet.cli import flags
from kriglet.cli.console import format_value
from kriglet.cli.families import Arguments, Family
from kriglet.cli.flags import choice_flag, flag, switch
from kriglet.cli.headlines import Result, error_beside, first_method, rounded
from kriglet.cli.help import Section
from kriglet.trainer.core.text import counted
from kriglet.trainer.units.durations import parse_duration

if TYPE_CHECKING:
    from kriglet.trainer.core.model import Model
    from kriglet.trainer.tables import ReadOptions

log = logging.getLogger(__name__)


def _periods(_context: click.Context, _flag: click.Parameter, texts: tuple[str, ...]) -> Any:
    pairs = [
        pair.rpartition("=")
        for text in texts
        for pair in (text.split(",") if text.count("=") > 1 else [text])
    ]
    periods = {name.strip(): period.strip() for name, _, period in pairs}
    if "" in periods or any(math.isnan(parse_duration(p, True)[0]) for p in periods.values()):
        raise click.BadParameter("give a column and its period, such as hour=24 or date=365d.")
    return periods or None


_COLUMNS = [
    click.Argument(["data"]),
    flag("--target", "COLUMN", "The column to predict.", required=True),
    flag(
        "--inputs",
        "A,B,...",
        "The columns to predict from. One of text is a category.  [default: the position]",
    ),
    flag(
        "--categories", "A,B,...", "Further inputs that are categories, even if coded as numbers."
    ),
    flag(
        "--periodic",
        "COLUMN=PERIOD",
        "An input that comes round, such as hour=24 or date=365d. May be repeated.",
        multiple=True,
        callback=_periods,
    ),
    switch("--log", "Model the target's logarithm."),
    *Section.COLUMNS.of(
        *flags.position_flags(),
        flag(
            "--time",
            "COLUMN",
            "When each row was measured. It is no input: the model is chosen and judged by blocks "
            "of time.  [default: a column of dates]",
        ),
        flag(
            "--join",
            "TABLE",
            "A second table, such as the reference's log, matched by time. See --step.",
        ),
        flag("--join-shift", "LENGTH", "With --join: add this to its times, such as 1h or -1h."),
    ),
]
_FITTING = [
    *Section.TUNING.of(
        flag("--target-std", "COLUMN", "Each row's known standard deviation."),
        flag("--noise-std", "STD", "One row's noise.  [default: fitted]", type=float),
        flags.keep_outliers_flag("row"),
        flag(
            "--kernel",
            "NAME",
            "exponential, matern32, matern52, squared_exponential, or a sum such as "
            "exponential+matern52.  [default: the most likely]",
        ),
        flags.seed_flag(),
        flag("--jobs", "N", "Cores to use.  [default: all]", type=int),
        flag("--scheduler", "ADDRESS", "A Dask scheduler for leaves, folds and the grid search."),
    ),
    *Section.PAPERS.of(
        flag(
            "--paper-lengths",
            "L,L,...",
            "Use the tree paper's kernel with these lengths, on inputs scaled to [0, 1].",
            callback=flags.commas(float, "numbers such as 0.5,2"),
        ),
        switch("--grid-search", "Search the tree paper's grid for what is unset."),
    ),
    flags.former_flag("--noise-variance", type=float),
]
_EVALUATION = [
    flags.folds_flag("the rows"),
    flag("--blocks", "N", "Hold out whole blocks of space, N in all, not single rows.", type=int),
    flag(
        "--latest",
        "PERCENT",
        "Hold out this share of the rows, the latest, in place of folds. It shows drift.",
        type=float,
    ),
    flag("--regions", "N", "Areas to report the error in.", default=8),
]


class _RegressionFamily(Family):
    """A family that can join two tables, and search the tree paper's grid, before it fits."""

    def train(self, options: "ReadOptions", arguments: Arguments) -> "Model":
        model, table, _, _ = self._searched(options, arguments)
        if arguments["scheduler"] and not arguments["grid_search"] and model.kind != "tree":
            log.warning("--scheduler is not used: this model has no leaves to share out.")
        return model.fit(table)

    def evaluate(self, options: "ReadOptions", arguments: Arguments) -> dict[str, Any]:
        model, table, rest, best = self._searched(options, arguments)
        if best:
            log.info("These folds also chose that setting, so its scores are a little flattering.")
        return {**model.evaluate(table, **rest), "search": best}

    def _searched(self, options: "ReadOptions", arguments: Arguments) -> tuple[Any, ...]:
        """The model, its table, the arguments of `evaluate`, and a search's five best settings."""
        from kriglet.trainer.tree.evaluation import grid_search, paper_grid

        model, rest = self._prepare(arguments)
        join, shift = rest.pop("join", None), rest.pop("join_shift", None)
        table, model = model._joined(rest.pop("data"), join, None, shift, options)
        if not rest.pop("grid_search"):
            return model, table, rest, []
        named, sample = model._on_table(table)
        grid = paper_grid(named, list(sample.X.columns))
        grid = {name: values for name, values in grid.items() if arguments.get(name) is None}
        log.info(
            "Trying %s settings, each on every fold.", f"{math.prod(map(len, grid.values())):,}"
        )
        spread = {name: rest[name] for name in ("folds", "blocks", "scheduler") if name in rest}
        rows = grid_search(named, sample.X, sample.y, sample.y_std, grid=grid, **spread)
        log.info("The best is %s.", format_value(rows[0]["parameters"]) or "the one given")
        return model.set_params(**rows[0]["parameters"]), table, rest, rows[:5]


def _describe(summary: Result) -> list[str]:
    target, inputs = summary["target"], ", ".join(summary["inputs"])
    lines = [f"A model of {target} given {inputs}, from {counted(summary['rows'], 'row')}."]
    if own := summary.get("later"):  # the model's own scores on held-out blocks of time
        lines += error_beside(f"Later on, expect {target} to be", own, {})
        simple = {"a straight line": own["linear_rmse"], f"raw {own['raw_input']}": own["raw_rmse"]}
        beside = [
            f"{rounded(rmse)} for {name}" for name, rmse in simple.items() if rmse is not None
        ]
        lines[1] = f"{lines[1].removesuffix('.')}, against {' and '.join(beside)}."
        lines[2] = lines[2].replace("the values", "the values in held-out blocks of time")
    elif own := summary.get("leave_one_out"):
        simple = {"a linear fit": own["linear_rmse"], "the mean": own["mean_rmse"]}
        lines += error_beside(f"At a row that is left out, {target} is", own, simple)
    if own and "rmse_undoubted" in own:  # without the rows taken for outliers
        lines.append(f"  Without the doubted rows, it is off by {rounded(own['rmse_undoubted'])}.")
    return lines


def _judge(result: Result) -> list[str]:
    where = "In held-out blocks of time" if result.get("by_time") else "At held-out rows"
    return first_method(f"{where}, {result['target']} is", result["methods"])


def _family(name: str, help: str, *own: click.Parameter) -> Family:
    help += "\n\nDATA is a table with one observation in each row."
    return _RegressionFamily(
        name, help, [*_COLUMNS, *own, *_FITTING], _EVALUATION, _describe, _judge
    )


TREE = _family(
    "GaussianModelTree",
    "Predict a column from others: a map or a calibration. Start here.",
    *Section.TUNING.of(
        flag("--leaf-size", "N", "Points in a leaf; the paper's τ.  [default: to suit]", type=int),
        switch("--tune-regions", "Tune each region's own kernel."),
    ),
    *Section.PAPERS.of(
        choice_flag(
            "--method",
            "overlap paper",
            "Overlapping leaves, or the paper's disjoint ones.  [default: overlap]",
        ),
        flag("--centres", "N", "Centres at each split; the paper's c.  [default: 50]", type=int),
    ),
)
GP = _family(
    "GaussianProcess",
    "A baseline for tree: one exact GP, on all rows or a random subset.",
    flag("--size", "N", "The most locations to use.  [default: 3000]", type=int),
)
IVM = _family(
    "InformativeVectorMachine",
    "A baseline for tree: an informative vector machine, on chosen rows.",
    flag("--size", "N", "Locations to choose.  [default: 300]", type=int),
)
POE = _family(
    "ProductOfExperts",
    "A baseline for tree: a product of experts, on random subsets.",
    flag("--experts", "N", "Number of experts.  [default: to cover the rows, up to 50]", type=int),
    flag("--size", "N", "Locations for each expert.  [default: 500]", type=int),
    choice_flag(
        "--weights", "plain generalised robust", "How experts are weighed.  [default: generalised]"
    ),
)
