"""Cross-validation of a regressor, and a search over its parameters."""

import logging
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid

from kriglet.trainer.core import scores
from kriglet.trainer.core.errors import InputError, check_range
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.tree.data import checks
from kriglet.trainer.tree.data.space import Space
from kriglet.trainer.tree.folds import Folds, HeldOutPrediction, areas
from kriglet.trainer.tree.leaves.partition import rows_of_each
from kriglet.trainer.tree.simple_predictors import SIMPLE_PREDICTORS, plain_columns

if TYPE_CHECKING:
    from kriglet.trainer.tree.regressor import Regressor

logger = logging.getLogger(__name__)

# No warning is given for a small shortfall, or on so few rows that chance explains it.
_LEAST_COVERAGE, _CLEARLY_BETTER, _ENOUGH_ROWS = 0.9, 0.96, 50
_PAPER_LENGTHS = (0.5, 1.0, 2.0, 5.0)  # table 1 of Buschjäger, Liebig and Morik (2019)
_NOT_IN_A_GRID = {"log", "lat", "lon", "latitude", "longitude", "categories", "periodic"}
_MOST_LENGTHS = 4  # inputs with a length each in the paper's grid, which make 4⁴ kernels
_MOST_REGIONS = 10_000  # Each is a row of the result.


def cross_validate(
    model: "Regressor",
    X: ArrayLike,
    y: ArrayLike,
    y_std: ArrayLike | None = None,
    *,
    folds: int = 5,
    blocks: int | None = None,
    latest: float | None = None,
    regions: int = 8,
    scheduler: str | None = None,
    times: ArrayLike | None = None,
) -> dict[str, Any]:
    """Score a regressor on held-out rows, beside nearest neighbours, least squares and the mean.

    Parameters
    ----------
    model : regressor
        It is cloned for each fold, and is not changed.
    X, y, y_std
        As for the regressor's `fit`.
    folds : int
        The number of folds.
    blocks : int, optional
        Hold out whole boxes of space, this many in all, in place of single rows.
    latest : float, optional
        Hold out this percentage of the rows, from the end, in place of folds.
    regions : int
        The number of areas for which the error is also given.
    scheduler : str, optional
        The address of a Dask scheduler on which to fit the folds.
    times : array of shape (n,), optional
        When each row was measured. The folds are then blocks of time.

    Returns
    -------
    dict
        "methods" has the scores of the model and then of each baseline; "regions" has the areas'.

    Examples
    --------
    >>> x = np.linspace(0, 6, 40)[:, None]
    >>> y = np.sin(x[:, 0]) + np.random.default_rng(0).normal(0, 0.05, 40)
    >>> result = kriglet.cross_validate(kriglet.GaussianProcess(), x, y, folds=2)
    >>> min(result["methods"], key=lambda row: row["rmse"])["method"]
    'gp'
    """
    if latest is not None and not 1 <= latest < 100:
        raise InputError(f"--latest is {latest:g}. Give a percentage from 1 to 99.")
    split = Folds.of(model, X, y, y_std, folds, blocks, latest and latest / 100, times)
    check_range("the number of regions", regions, 0, _MOST_REGIONS)

    def baseline(name: str, k: int) -> HeldOutPrediction:
        test, points = split.fold == k, split.rows.points
        train, asked = plain_columns(split.space, points[~test], split.values[~test], points[test])
        normal = SIMPLE_PREDICTORS[name](train, split.values[~test], asked)
        return HeldOutPrediction.of(normal, split.log)

    with _workers(model, scheduler) as workers:
        (ours,) = split.held_out([model], workers, "Cross-validating")
        forecasts = {model.kind: ours}
        for name in SIMPLE_PREDICTORS:
            each_fold = workers.map_here(partial(baseline, name), range(split.count))
            forecasts[name] = split.gather(list(each_fold))
    methods = [{"method": name, **_scores(split, each)} for name, each in forecasts.items()]
    # A held-out row is an outlier if the fit of another fold, which trained on it, found so.
    doubted = np.isin(split.rows.index, ours.doubted)[split.scored]
    for method, forecast in zip(methods, forecasts.values(), strict=True):
        method |= scores.without_outliers(split.rows.targets[split.scored], forecast.mean, ~doubted)
    _warn_of(methods, int(split.scored.sum()), bool(latest))
    return {
        "rows": len(split.rows),
        "folds": split.count,
        "blocks": blocks,
        **({"doubted": int(doubted.sum())} if doubted.any() else {}),
        **({"by_time": True} if times is not None and not (blocks or latest) else {}),
        **({"held_out": int(split.scored.sum())} if latest else {}),
        "methods": methods,
        "regions": _by_region(split, ours, regions) if regions else [],
    }


def _warn_of(methods: list[dict[str, Any]], rows: int, is_latest: bool) -> None:
    """Warn if coverage is significantly low and under 90 %, or a baseline has 4 % less error."""
    if rows < _ENOUGH_ROWS:
        return
    model, best = methods[0], min(methods[1:], key=lambda method: method["rmse"])
    if model["coverage"] < min(_LEAST_COVERAGE, 0.95 - 3 * np.sqrt(0.95 * 0.05 / rows)):
        logger.warning(
            "the 95 %% intervals hold only %.0f %% of these rows, so they differ from the training "
            "rows in a way that the inputs do not show. %s",
            100 * model["coverage"],
            "If the sensor drifts, train on recent rows, and do so again from time to time."
            if is_latest
            else "Do not rely on the intervals for such rows.",
        )
    if best["rmse"] < _CLEARLY_BETTER * model["rmse"]:
        logger.warning('on these rows, "%s" has less error than the model.', best["method"])


def grid_search(
    model: "Regressor",
    X: ArrayLike,
    y: ArrayLike,
    y_std: ArrayLike | None = None,
    *,
    grid: Mapping[str, Sequence[Any]] | None = None,
    folds: int = 5,
    blocks: int | None = None,
    scheduler: str | None = None,
) -> list[dict[str, Any]]:
    """Cross-validate every combination of some parameters.

    Parameters
    ----------
    model, X, y, y_std, folds, blocks, scheduler
        As for `cross_validate`.
    grid : dict, optional
        The values to try, by parameter. By default, table 1 of Buschjäger, Liebig and Morik (2019).

    Returns
    -------
    list of dict
        Each combination's "parameters" and scores, from the least squared error up.

    Examples
    --------
    >>> x = np.linspace(0, 6, 40)[:, None]
    >>> y = np.sin(x[:, 0]) + np.random.default_rng(0).normal(0, 0.05, 40)
    >>> rows = kriglet.grid_search(kriglet.GaussianProcess(), x, y, grid={"size": [3, 20]}, folds=2)
    >>> rows[0]["parameters"]
    {'size': 20}
    """
    split = Folds.of(model, X, y, y_std, folds, blocks)
    grid = paper_grid(model, split.names) if grid is None else grid
    if fixed := sorted(_NOT_IN_A_GRID & set(grid)):
        raise InputError(f"a grid cannot vary {fixed[0]}. Cross-validate each choice instead.")
    settings = list(ParameterGrid(dict(grid)))
    models = [clone(model).set_params(**setting) for setting in settings]
    with _workers(model, scheduler) as workers:
        rows = [_scores(split, guess) for guess in split.held_out(models, workers, "Searching")]
    rows = [{"parameters": setting, **row} for setting, row in zip(settings, rows, strict=True)]
    return sorted(rows, key=lambda row: row["log_smse" if split.log else "smse"])


def paper_grid(model: "Regressor", inputs: Sequence[str]) -> dict[str, list[Any]]:
    """Table 1 of the tree paper for this kind of model, given the names of its inputs.

    Lengths are searched only if the model's kernel is "auto" and it has none of its own.
    """
    grid: dict[str, list[Any]] = {name: list(values) for name, values in model.paper_sizes.items()}
    if model.kernel != "auto" or model.paper_lengths is not None:
        return grid
    position = checks.position_columns(model.lat, model.lon, list(inputs))
    groups = Space(len(inputs), position).groups
    if len(groups) > _MOST_LENGTHS:
        raise InputError(
            f"the paper's grid has {4 ** len(groups):,} kernels for {len(inputs)} inputs, and "
            f"suits at most {_MOST_LENGTHS}. Fix them with --paper-lengths or --kernel."
        )
    group_of = {axis: number for number, group in enumerate(groups) for axis in group}
    choices = product(_PAPER_LENGTHS, repeat=len(groups))
    lengths = [[choice[group_of[axis]] for axis in range(len(inputs))] for choice in choices]
    return {**grid, "paper_lengths": lengths}


def _workers(model: "Regressor", scheduler: str | None) -> Workers:
    return Workers(model.n_jobs, scheduler or model.get_params().get("scheduler"))


def _scores(split: Folds, forecast: HeldOutPrediction) -> dict[str, Any]:
    """One method's scores on the held-out rows. With `log`, the density is the log-normal's."""
    truth, values = split.rows.targets[split.scored], split.values[split.scored]
    with np.errstate(all="ignore"):  # A baseline can be certain, and wrong.
        density = scores.log_density(values, forecast.centre, forecast.width)
        return {
            "smse": split.smse(truth, forecast.mean),
            **({"log_smse": split.smse(values, forecast.centre)} if split.log else {}),
            "rmse": scores.rmse(truth, forecast.mean),
            "bias": float(np.mean(forecast.mean - truth)),
            "log_density": density - float(values.mean()) if split.log else density,
            "coverage": scores.interval_coverage(truth, forecast.low, forecast.high),
            "below": float(np.mean(truth < forecast.low)),
            "above": float(np.mean(truth > forecast.high)),
            "points": round(forecast.points),
            "bytes": round(forecast.size),
        }


def _by_region(split: Folds, forecast: HeldOutPrediction, count: int) -> list[dict[str, Any]]:
    """The model's scores in each of `count` areas, which hold equally many locations."""
    space, scored = split.space, split.rows[split.scored]
    area, truth = areas(space, scored.points, count), scored.targets
    points = space.flatten(scored.points)[0]
    numeric = sorted(set(range(space.inputs)) - set(space.levels))
    covered = (forecast.low <= truth) & (truth <= forecast.high)
    return [
        {
            "region": number,
            "centre": space.wrapped(np.median(points[inside], axis=0)[None])[0, numeric].tolist(),
            "rows": len(inside),
            "rmse": scores.rmse(truth[inside], forecast.mean[inside]),
            "bias": float((forecast.mean - truth)[inside].mean()),
            "coverage": float(covered[inside].mean()),
        }
        for number, inside in enumerate(rows_of_each(area, area.max() + 1), 1)
    ]
