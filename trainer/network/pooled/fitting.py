"""Fits the pooled forecaster: one gated ridge regression for each horizon, over all sensors."""

from typing import Any, NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.progress import progress
from kriglet.trainer.network.pooled import features as weighing
from kriglet.trainer.network.pooled.features import Coefficients, Gates, Situation
from kriglet.trainer.network.pooled.forecaster import Course, PooledForecaster
from kriglet.trainer.network.pooled.neighbours import Prior, find_neighbours
from kriglet.trainer.network.pooled.parameters import fit_parameters
from kriglet.trainer.network.pooled.watch import ACCEPTED, CONFIRMED, CORRELATED, LAST
from kriglet.trainer.network.stats.faults import Screening
from kriglet.trainer.network.stats.ridge import GatedRidge, fit_variance, folds_of

_MAX_EXAMPLES, _MAX_SILENT = 100_000, 20_000  # for each horizon's two regressions, to bound time
_MIN_EXAMPLES = 10
_KNOTS = {  # Gates open between these quantiles of their sources.
    weighing.BY_AUTOCORRELATION: (0, 1),
    weighing.BY_CORRELATED: (0, 1),
    weighing.BY_Z_SCORE: (0.005, 0.05, 0.15, 0.5, 0.97),
    weighing.BY_BASELINE: (0.01, 0.15, 0.9),
    weighing.BY_LEADING: (0.01, 0.12, 0.6),
    weighing.BY_ERROR: (0.05, 0.7, 0.98),
}
_UNSHRUNK = (LAST, weighing.Z_SCORE, weighing.BASELINE_Z)  # These carry the last reading on.
_DAILY = (weighing.DAILY_TARGET, weighing.DAILY_LAST)
# The terms' weights given no example: the innovation's variance and the residual's.
_PRIOR_VARIANCE = np.array([1.0, 0.5, 0, 1, 0, 0, 0, 0, 0])


class _Examples(NamedTuple):
    situation: Situation
    truth: FloatArray
    folds: IntArray


def fit_forecaster(
    course: Course, screening: Screening, prior: Prior, proportional: bool, counts: bool
) -> PooledForecaster:
    """course: the screened readings, with a profile that was fitted without each one's day."""
    rules, params, trace = fit_parameters(course, screening, proportional)
    neighbours, strengths = find_neighbours(trace, params, prior)
    params["correlated"], params["leading"] = np.where(params["initial_error"] > 1, 0, strengths)
    accepted, rng = np.isin(trace.verdicts, (ACCEPTED, CONFIRMED)), np.random.default_rng(0)
    del trace
    importance = np.ones(accepted.shape, np.float32)
    if proportional:  # Where next to nothing is expected, a reading says next to nothing.
        importance[:] = 1e-3 + course.usual / (course.usual + params["count_offset"])

    def snapshots(*requests: IntArray) -> Any:
        return course.replay(rules, params, n_stats=0).snapshots(requests, neighbours)

    def examples(ahead: int, most: int) -> tuple[_Examples, _Examples]:
        """With the neighbours as of the sensor's last reading, and as of the target's step."""
        pairs = np.flatnonzero(accepted[ahead:] & accepted[:-ahead])
        if len(pairs) > most:  # a draw without replacement, in proportion to `importance`
            keys = rng.exponential(size=len(pairs)) / importance[ahead:].ravel()[pairs]
            pairs = np.sort(pairs[np.argpartition(keys, most)[:most]])
        latest, sensors = np.divmod(pairs, len(params))
        rows, before = latest + ahead, snapshots(latest, latest + ahead, sensors)
        few = slice(None, None, len(pairs) // _MAX_SILENT + 1)
        mixed, later = before[few].copy(), snapshots(rows[few], rows[few], sensors[few])
        mixed["present"], mixed["others"] = later["present"], later["others"]

        def of(found: Any, at: tuple[IntArray, IntArray]) -> _Examples:
            given = params[at[1]], course.usual[at], course.variance[at]
            folds = folds_of(at[0], course.period, len(accepted))
            return _Examples(Situation(rules, found, *given), course.values[at], folds)

        return of(before, (rows, sensors)), of(mixed, (rows[few], sensors[few]))

    horizons = [1, 2, 3, 6, 12, 24]
    while horizons[-1] < min(course.period, 1500):
        horizons.append(3 * horizons[-1])
    main, silent, decays = [], [], []
    with progress("Fitting the forecasts", len(horizons)) as advance:
        for steps in horizons:
            alone, helped = examples(steps, _MAX_EXAMPLES // (1 if steps <= 12 else 3))
            if steps == 1:
                gates = _fit_gates(alone.situation)
                fixed = Gates._make(part[: weighing.FIXED_GATES - 1] for part in gates)
            main.append(_fit_horizon(alone, gates, counts))
            silent.append(_fit_horizon(helped, fixed, counts))
            decays.append(_neighbour_decay(alone.situation, helped.situation))
            advance(1)
    tables = [Coefficients(*map(np.array, zip(*rows, strict=True))) for rows in (main, silent)]
    fitted = np.array(horizons), gates, tables[0], tables[1], np.array(decays)
    return PooledForecaster(rules, params, neighbours, *fitted)


def _fit_gates(situation: Situation) -> Gates:
    """The knots are quantiles by each example's weight in the regression."""
    unit = situation.feature_unit(situation.baseline)
    rows, weights = [], (unit / _error_scale(situation)) ** 2 + 1e-300
    for source, shares in _KNOTS.items():
        values = situation.sources[source]
        knots = np.zeros(len(shares))
        if len(values):
            knots = np.quantile(values, shares, weights=weights, method="inverted_cdf")
        for start, width in zip(knots, np.diff(knots), strict=False):
            rows.append((source, start, 1 / width if width > 0.02 else 0))
    sources, starts, slopes = np.transpose(rows)
    return Gates(sources.astype(np.int64), starts, slopes)


def _fit_horizon(examples: _Examples, ramps: Gates, counts: bool) -> tuple[FloatArray, FloatArray]:
    """The weights of the mean, (gates, FEATURES), and of the variance, (TERMS,)."""
    situation, truth, folds = examples
    gates, baseline = situation.gates(ramps), situation.baseline
    if len(truth) < _MIN_EXAMPLES:
        return np.zeros((gates.shape[1], weighing.FEATURES)), _PRIOR_VARIANCE
    unit, scale = situation.feature_unit(baseline), _error_scale(situation)
    scale = scale * (np.sqrt(np.mean((unit / scale) ** 2)) or 1.0)
    features = situation.features * (unit / scale)[:, None]
    ridge = GatedRidge(gates, features, (truth - baseline) / scale, folds, _UNSHRUNK)
    weights, optimism = ridge.solve()
    if gates.mean(axis=0) @ weights[:, weighing.DAILY_TARGET] < 0:
        # An artefact: each day's profile was fitted to the days around it, so its errors are
        # negatively correlated with theirs. New days' are not.
        weights, optimism = ridge.solve(without=_DAILY)
    mean = situation.within_range(baseline + unit * np.sum(gates @ weights * situation.features, 1))
    given = situation.terms(mean), truth - mean, folds, _PRIOR_VARIANCE, mean if counts else None
    return weights, optimism * fit_variance(*given)


def _error_scale(situation: Situation) -> FloatArray:
    """What each error is divided by. For amounts it is nearly constant, which suits the RMSE."""
    p, baseline = situation.params, situation.baseline
    if not situation.rules.proportional:
        return np.asarray(p["scale"])
    relative = p["relative_variance"] * situation.feature_unit(baseline) ** 2
    return np.asarray((p["poisson_variance"] * baseline + relative + 1e-300) ** 0.125)


def _neighbour_decay(alone: Situation, helped: Situation) -> float:
    """The slope of the neighbours' residual at the target's step on theirs at the origin."""
    few = slice(None, None, len(alone.state) // _MAX_SILENT + 1)
    before = alone.state["others"][few, CORRELATED, LAST]
    after = helped.state["others"][:, CORRELATED, LAST]
    return float(np.clip(before @ after / (before @ before + 1e-9), 0, 1))
