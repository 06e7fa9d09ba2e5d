"""The forecaster's tables: one ridge regression for each horizon, pooled over all sensors."""

from typing import Any, NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.progress import progress
from kriglet.trainer.network.pooled import features as weighing
from kriglet.trainer.network.pooled.features import FEATURES, PLAIN_GATES, Ramps, Situation, Table
from kriglet.trainer.network.pooled.forecaster import Course, PooledForecaster
from kriglet.trainer.network.pooled.neighbours import Prior, find_neighbours
from kriglet.trainer.network.pooled.parameters import fit_habits
from kriglet.trainer.network.pooled.replay import Asks, Replay
from kriglet.trainer.network.pooled.watch import BELIEVED, SURGE
from kriglet.trainer.network.stats.faults import Screening
from kriglet.trainer.network.stats.ridge import GatedRidge, fit_variance, folds_of

_MOST_EXAMPLES, _MOST_BESIDE = 100_000, 20_000  # for one horizon
_FEWEST_EXAMPLES = 10
_KNOTS = {  # Gates open between these quantiles of their sources.
    weighing.PERSISTENCE: (0, 1),
    weighing.KINSHIP: (0, 1),
    weighing.STANDING: (0.005, 0.05, 0.15, 0.5, 0.97),
    weighing.EXPECTED: (0.01, 0.15, 0.9),
    weighing.LEADERS: (0.01, 0.12, 0.6),
    weighing.ERROR: (0.05, 0.7, 0.98),
}
# With no examples, a variance is the sensor's own surprise plus its scatter.
_PRIOR_SPREADS = np.array([1.0, 0.5, 0, 1, 0, 0, 0, 0, 0])


class _Examples(NamedTuple):
    situation: Situation
    truth: FloatArray
    folds: IntArray


def fit_forecaster(
    course: Course, screening: Screening, prior: Prior, proportional: bool, counts: bool
) -> PooledForecaster:
    """From believed readings, and a profile that was fitted without each day that it is used on."""
    rules, habits, trace = fit_habits(course, screening, proportional)
    neighbours, (habits["kinship"], habits["lead"]) = find_neighbours(trace, habits, prior)
    habits["kinship"][habits["doubt"] > 1] = habits["lead"][habits["doubt"] > 1] = 0
    believed, rng = np.isin(trace.verdicts, (BELIEVED, SURGE)), np.random.default_rng(0)
    del trace
    telling = np.ones(believed.shape, np.float32)
    if proportional:  # Where next to nothing is expected, a reading says next to nothing.
        telling[:] = 1e-3 + course.usual / (course.usual + habits["cushion"])

    def views(latest: IntArray, rows: IntArray, sensors: IntArray) -> Any:
        replay = Replay(rules, habits, *course[:2], *course[3:], figures=0)
        return replay.views(Asks(latest, rows, sensors), neighbours)

    def examples(ahead: int, most: int) -> tuple[_Examples, _Examples]:
        """With the neighbours as of the sensor's last reading, and as of the target's step."""
        pairs = np.flatnonzero(believed[ahead:] & believed[:-ahead])
        if len(pairs) > most:  # a draw without replacement, in proportion to `telling`
            keys = rng.exponential(size=len(pairs)) / telling[ahead:].ravel()[pairs]
            pairs = np.sort(pairs[np.argpartition(keys, most)[:most]])
        latest, sensors = np.divmod(pairs, len(habits))
        rows, before = latest + ahead, views(latest, latest + ahead, sensors)
        few = slice(None, None, len(pairs) // _MOST_BESIDE + 1)
        mixed, later = before[few].copy(), views(rows[few], rows[few], sensors[few])
        mixed["present"], mixed["others"] = later["present"], later["others"]

        def of(found: Any, at: tuple[IntArray, IntArray]) -> _Examples:
            given = habits[at[1]], course.usual[at], course.variance[at]
            folds = folds_of(at[0], course.period, len(believed))
            return _Examples(Situation(rules, found, *given), course.values[at], folds)

        return of(before, (rows, sensors)), of(mixed, (rows[few], sensors[few]))

    horizons = [1, 2, 3, 6, 12, 24]
    while horizons[-1] < min(course.period, 1500):
        horizons.append(3 * horizons[-1])
    ahead, beside, lasting = [], [], []
    with progress("Fitting the forecasts", len(horizons)) as advance:
        for steps in horizons:
            alone, helped = examples(steps, _MOST_EXAMPLES // (1 if steps <= 12 else 3))
            if steps == 1:
                ramps = _ramps(alone.situation)
            ahead.append(_fit_row(alone, ramps, counts))
            beside.append(_fit_row(helped, _plain(ramps), counts))
            lasting.append(_lasting(alone.situation, helped.situation))
            advance(1)
    tables = [Table(*map(np.array, zip(*rows, strict=True))) for rows in (ahead, beside)]
    return PooledForecaster(
        rules=rules,
        habits=habits,
        neighbours=neighbours,
        horizons=np.array(horizons),
        ramps=ramps,
        ahead=tables[0],
        beside=tables[1],
        lasting=np.array(lasting),
    )


def _plain(ramps: Ramps) -> Ramps:
    """Only the gates that are constants of a sensor."""
    first = slice(PLAIN_GATES - 1)
    return Ramps(ramps.sources[first], ramps.starts[first], ramps.slopes[first])


def _ramps(situation: Situation) -> Ramps:
    """The knots are quantiles by each example's weight in the regression."""
    rows, weights = [], (situation.reach(situation.base) / _scale(situation)) ** 2 + 1e-300
    for source, shares in _KNOTS.items():
        values = situation.sources[source]
        knots = np.zeros(len(shares))
        if len(values):
            knots = np.quantile(values, shares, weights=weights, method="inverted_cdf")
        for start, width in zip(knots, np.diff(knots), strict=False):
            rows.append((source, start, 1 / width if width > 0.02 else 0))
    sources, starts, slopes = np.transpose(rows)
    return Ramps(sources.astype(np.int64), starts, slopes)


def _fit_row(examples: _Examples, ramps: Ramps, counts: bool) -> tuple[FloatArray, FloatArray]:
    situation, truth, folds = examples
    gates, base = situation.gates(ramps), situation.base
    if len(truth) < _FEWEST_EXAMPLES:
        return np.zeros((gates.shape[1], FEATURES)), _PRIOR_SPREADS
    reach, scale = situation.reach(base), _scale(situation)
    scale = scale * (np.sqrt(np.mean((reach / scale) ** 2)) or 1.0)
    features = situation.features * (reach / scale)[:, None]
    ridge = GatedRidge(gates, features, (truth - base) / scale, folds, weighing.CARRYING)
    weights, optimism = ridge.solve()
    if gates.mean(axis=0) @ weights[:, weighing.SHAPES[0]] < 0:
        # Each day's profile was fitted to the days around it, so its errors mirror theirs. That
        # is no guide to new days.
        weights, optimism = ridge.solve(without=weighing.SHAPES)
    mean = situation.within_range(base + reach * np.sum(gates @ weights * situation.features, 1))
    given = situation.terms(mean), truth - mean, folds, _PRIOR_SPREADS, mean if counts else None
    return weights, optimism * fit_variance(*given)


def _scale(situation: Situation) -> FloatArray:
    """Of each error. For amounts it is near equal weights, which suit the RMSE."""
    habits, base = situation.habits, situation.base
    if not situation.rules.proportional:
        return np.asarray(habits["unit"])
    variance = habits["noise"] * base + habits["swing"] * situation.reach(base) ** 2
    return np.asarray((variance + 1e-300) ** 0.125)


def _lasting(alone: Situation, helped: Situation) -> float:
    """The slope of the neighbours' residual at the target's step on theirs at the origin."""
    few = slice(None, None, len(alone.views) // _MOST_BESIDE + 1)
    before, after = alone.views["others"][few, 0, 0], helped.views["others"][:, 0, 0]
    return float(np.clip(before @ after / (before @ before + 1e-9), 0, 1))
