"""Split a regressor's rows into folds for cross-validation, and predict each from the others."""

import logging
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import check_X_y

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.errors import InputError, check_range
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.core.progress import progress, showing
from kriglet.trainer.core.scores import smse
from kriglet.trainer.gp.fitting import spread_of
from kriglet.trainer.surfaces.intervals import interval_ends
from kriglet.trainer.tree.data import checks, encoding
from kriglet.trainer.tree.data.rows import Rows
from kriglet.trainer.tree.data.space import Space
from kriglet.trainer.tree.fitted import posterior
from kriglet.trainer.tree.fitted.backtest import block_numbers
from kriglet.trainer.tree.leaves.partition import equal_cells
from kriglet.trainer.tree.simple_predictors import NormalPrediction
from kriglet.trainer.tree.training.duplicates import reading_numbers

if TYPE_CHECKING:
    from kriglet.trainer.tree.regressor import Regressor

_MOST_FOLDS = 1000  # Each is a whole fit.
_ENOUGH_FOR_VARIANCE = 20  # rows in a fold. With fewer, its variance is off by a third.
_LOGGERS = "kriglet.trainer.tree", "kriglet.trainer.surfaces.levels"  # to which a fit writes


class HeldOutPrediction(NamedTuple):
    """Predictions in the target's units, and the size of what made them.

    centre, width: the normal distribution by which a density is scored: of the logarithm if that is
        modelled, and else with the same mean and deviation.
    points, size: the stored points of a region, and the bytes of the model's arrays.
    doubted: the training rows that the model took for outliers, by their place in the table.
    """

    mean: FloatArray
    low: FloatArray
    high: FloatArray
    centre: FloatArray
    width: FloatArray
    points: float
    size: float
    doubted: IntArray = np.empty(0, np.int64)

    @classmethod
    def of(cls, guess: NormalPrediction, log: bool) -> Self:
        """From a normal distribution of the target or its logarithm."""
        centre, width = guess.mean, np.full(len(guess.mean), np.sqrt(guess.variance))
        with np.errstate(over="ignore"):
            ends = np.array(interval_ends(None, centre, width))
            stats = np.exp([centre + width**2 / 2, *ends]) if log else [centre, *ends]
        return cls(stats[0], stats[1], stats[2], centre, width, guess.points, guess.size)


@dataclass(frozen=True)
class Folds:
    """Rows, and the fold that holds each one out: −1 for a row that is only ever trained on."""

    space: Space
    names: tuple[str, ...]
    rows: Rows
    log: bool
    fold: IntArray

    @classmethod
    def of(
        cls,
        model: "Regressor",
        X: Any,
        y: Any,
        y_std: Any,
        count: int,
        blocks: int | None,
        latest: float | None = None,
        times: Any = None,
    ) -> Self:
        """Random folds of rows, or of `blocks` boxes of space, from the model's seed; or blocks of
        time, if there are `times`; or one fold of the `latest` share of the rows."""
        levels = encoding.find_levels(X, model.categories)
        numbers = encoding.encoded(X, levels, remark=False)
        points, values = check_X_y(numbers, y, dtype=np.float64, y_numeric=True)
        names, target = encoding.names_of(X, points.shape[1]), str(getattr(y, "name", None) or "y")
        rows = checks.rows_of(points, values, y_std, [*names, target], bool(model.log), times)
        space, units = encoding.space_of(model, names, levels), np.arange(len(rows))
        if len(rows) < 4:
            raise InputError("cross-validation needs at least 4 rows. Add more.")
        with_folds = partial(cls, space, names, rows, bool(model.log))
        if latest is not None:
            if blocks is not None or not 2 <= len(rows) * latest <= len(rows) - 2:
                raise InputError(
                    "the latest rows to hold out are a share that leaves at least two rows on each "
                    "side, and go without blocks."
                )
            return with_folds(np.where(units < len(rows) * (1 - latest), -1, 0))
        most = min(len(rows), _MOST_FOLDS)
        check_range(f"with {len(rows):,} rows, the number of folds", count, 2, most)
        if blocks is None and rows.times is not None and np.ptp(rows.times) > 0:
            ranks = np.argsort(np.argsort(rows.times, kind="stable"))
            return with_folds(block_numbers(len(rows), count)[ranks])
        if blocks is not None:
            units = areas(space, points, check_range("the blocks", blocks, count, 10**6))
            if units.max() + 1 < blocks:
                raise InputError(
                    f"{blocks:,} blocks need as many locations, and there are "
                    f"{units.max() + 1:,}. Ask for fewer."
                )
        elif (readings := reading_numbers(rows)).max() + 1 >= count:
            units = readings  # A row is not to be predicted from its own copy.
        shuffled = checks.generator(model.random_state).permutation(units.max() + 1)
        return with_folds(shuffled[units] % count)

    @property
    def count(self) -> int:
        return int(self.fold.max()) + 1

    @property
    def values(self) -> FloatArray:
        """The targets, or their logarithms if `log`."""
        return np.log(self.rows.targets) if self.log else self.rows.targets

    @property
    def scored(self) -> BoolArray:
        return self.fold >= 0

    def smse(self, truth: FloatArray, mean: FloatArray) -> float:
        """The standardised mean squared error: averaged over folds, or pooled if one is small."""
        fold = self.fold[self.scored]
        each = [smse(truth[fold == k], mean[fold == k]) for k in range(self.count)]
        if np.bincount(fold).min() < _ENOUGH_FOR_VARIANCE or np.isnan(each).any():
            return smse(truth, mean)
        return float(np.mean(each))

    def gather(self, forecasts: Sequence[HeldOutPrediction]) -> HeldOutPrediction:
        """The folds' predictions, put together in the order of the scored rows."""
        fold = self.fold[self.scored]
        mean, low, high, centre, width = columns = np.empty((5, len(fold)))
        for k, forecast in enumerate(forecasts):
            columns[:, fold == k] = forecast[: len(columns)]
        points, size = np.mean([(each.points, each.size) for each in forecasts], axis=0)
        doubted = np.concatenate([each.doubted for each in forecasts])
        return HeldOutPrediction(mean, low, high, centre, width, points, size, doubted)

    def held_out(
        self, models: Sequence["Regressor"], workers: Workers, label: str
    ) -> Iterator[HeldOutPrediction]:
        """Each model's predictions of the scored rows, from the other folds."""
        total = len(models) * self.count
        jobs = 1 if workers.scheduler else max(1, workers.jobs // total)
        north, east = self.space.position or (None, None)
        plain: dict[str, Any] = {"n_jobs": jobs, "latitude": north, "longitude": east}
        plain |= {"categories": list(self.space.levels), "periodic": self.space.periods}

        def tasks() -> Iterator[tuple["Regressor", Folds, int]]:
            for model in models:
                local = {"scheduler": None} if "scheduler" in model.get_params() else {}
                for k in range(self.count):
                    yield clone(model).set_params(**plain, **local), self, k

        with progress(label, total) as advance:
            done = []
            for forecast in workers.map(_predict_fold, tasks()):
                done.append(forecast)
                advance(1)
                if len(done) == self.count:
                    yield self.gather(done)
                    done = []


def areas(space: Space, points: FloatArray, count: int) -> IntArray:
    """The box that each row lies in, of at most `count` with equally many locations.

    Only a position counts, if there is one. Otherwise all numeric inputs do, standardised.
    """
    coordinates = space.coordinates(points)[:, : space.numeric]
    coordinates = (coordinates - coordinates[0]) / spread_of(coordinates, space.groups)
    if space.position is not None:
        coordinates = coordinates[:, space.groups[0]]
    locations, location = np.unique(coordinates, axis=0, return_inverse=True)
    area = np.empty(len(locations), np.int64)
    for number, cell in enumerate(equal_cells(locations, min(count, len(locations)))):
        area[cell] = number
    return area[location.ravel()]


def _predict_fold(task: tuple["Regressor", Folds, int]) -> HeldOutPrediction:
    """Fit the model without fold k, and predict that fold."""
    model, folds, k = task
    train, test = folds.rows[folds.fold != k], folds.rows[folds.fold == k]
    with showing(None), _quietly():
        X, queries = (folds.space.labelled(rows.points) for rows in (train, test))
        y_std = None if train.known is None else np.sqrt(train.known)
        model.fit(pd.DataFrame(X, columns=folds.names), train.targets, y_std, times=train.times)
        fitted, points = model._state(), model._checked(queries)
        gp = posterior.moments_at(fitted, points, model.n_jobs)
    transform = fitted.problem.transform
    if test.known is not None:  # These rows' own noise is known, so it replaces the typical one.
        known = np.asarray(transform.forward(points, test.targets, test.known)[1])
        change = transform.scaling_at(points).width ** 2 * (known - fitted.problem.typical_known)
        gp = gp._replace(noise=np.maximum(gp.noise + change, 0))
    raw = fitted.in_target_units(gp)
    centre, width = mean, std = posterior.postprocessed(fitted, points, *raw)
    if folds.log:  # Score the GP's normal; where postprocessed, the matching log-normal instead.
        is_same = (np.array(raw) == (mean, std)).all(0)
        width = np.sqrt(np.log1p((std / mean) ** 2))
        centre = np.where(is_same, gp.mean, np.log(mean) - width**2 / 2)
        width = np.where(is_same, np.sqrt(gp.variance + gp.noise), width)
    stored = fitted.experts.sizes.sum() / len(fitted.partition.leaf_centres)
    size = sum(array.nbytes for array in fitted.to_record().arrays.values())
    ends, doubted = posterior.interval(fitted, mean, std), train.index[model.outliers_]
    return HeldOutPrediction(mean, *ends, centre, width, stored, size, doubted)


@contextmanager
def _quietly() -> Iterator[None]:
    """Silence this thread's remarks, which would repeat for each fold or concern only one."""
    thread = threading.get_ident()

    def is_another(record: logging.LogRecord) -> bool:
        return record.thread != thread

    with ExitStack() as filters:
        for logger in map(logging.getLogger, _LOGGERS):
            logger.addFilter(is_another)
            filters.callback(logger.removeFilter, is_another)
        yield
