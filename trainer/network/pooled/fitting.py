"""Fits the pooled forecaster: one ridge regression for each horizon, over all sensors.

An example is a sensor's covariates at one reading (features.py), and its reading so many steps on.
A second, "silent" regression is for a sensor whose neighbours have reported since it last did.
"""

from typing import Any, NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.progress import progress
from kriglet.trainer.network.pooled import features as f
from kriglet.trainer.network.pooled.features import Coefficients, Covariates, Gates
from kriglet.trainer.network.pooled.forecaster import PooledForecaster, ProfiledReadings
from kriglet.trainer.network.pooled.layout import ACCEPTED, CONFIRMED, CORRELATED, LAST
from kriglet.trainer.network.pooled.neighbours import Prior, find_neighbours
from kriglet.trainer.network.pooled.parameters import fit_parameters
from kriglet.trainer.network.stats.faults import Screening
from kriglet.trainer.network.stats.ridge import GatedRidge, fit_variance, folds_of

_MAX_EXAMPLES, _MAX_SILENT = 100_000, 20_000  # for each horizon's two regressions, to bound time
_MIN_EXAMPLES = 10  # two for each fold; with fewer, the forecast is the baseline
_KNOTS = {  # Gates open between these quantiles of their sources.
    f.BY_AUTOCORRELATION: (0, 1),
    f.BY_CORRELATED: (0, 1),
    f.BY_Z_SCORE: (0.005, 0.05, 0.15, 0.5, 0.97),
    f.BY_BASELINE: (0.01, 0.15, 0.9),
    f.BY_LEADING: (0.01, 0.12, 0.6),
    f.BY_ERROR: (0.05, 0.7, 0.98),
}
_UNSHRUNK = (LAST, f.Z_SCORE, f.BASELINE_Z)  # These carry the last reading on.
_DAILY = (f.DAILY_TARGET, f.DAILY_LAST)
# The terms' weights given no example: the innovation's variance and the residual's.
_PRIOR_VARIANCE = np.array([1.0, 0.5, 0, 1, 0, 0, 0, 0, 0])


class _Examples(NamedTuple):
    covariates: Covariates
    truth: FloatArray
    folds: IntArray


def fit_forecaster(
    profiled: ProfiledReadings, screening: Screening, prior: Prior, proportional: bool, counts: bool
) -> PooledForecaster:
    """Fit it to screened readings, beside a profile that was fitted without each one's day."""
    rules, params, trace = fit_parameters(profiled, screening, proportional)
    neighbours, strengths = find_neighbours(trace, params, prior)
    params["correlated"], params["leading"] = np.where(params["initial_error"] > 1, 0, strengths)
    accepted, rng = np.isin(trace.verdicts, (ACCEPTED, CONFIRMED)), np.random.default_rng(0)
    del trace
    importance = np.ones(accepted.shape, np.float32)
    if proportional:  # Where next to nothing is expected, a reading says next to nothing.
        importance[:] = 1e-3 + profiled.profile / (profiled.profile + params["count_offset"])

    def snapshots(*requests: IntArray) -> Any:
        return profiled.replay(rules, params, n_stats=0).snapshots(requests, neighbours)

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
            given = params[at[1]], profiled.profile[at], profiled.variance[at]
            folds = folds_of(at[0], profiled.period, len(accepted))
            return _Examples(Covariates(rules, found, *given), profiled.values[at], folds)

        return of(before, (rows, sensors)), of(mixed, (rows[few], sensors[few]))

    # Horizons thin out as the weights change more slowly, and go on until one covers a day.
    horizons = [1, 2, 3, 6, 12, 24]
    while horizons[-1] < min(profiled.period, 1500):
        horizons.append(3 * horizons[-1])
    main, silent, decays = [], [], []
    with progress("Fitting the forecasts", len(horizons)) as advance:
        for steps in horizons:
            at_origin, at_target = examples(steps, _MAX_EXAMPLES // (1 if steps <= 12 else 3))
            if steps == 1:
                gates = _fit_gates(at_origin.covariates)
                fixed = Gates._make(part[: f.FIXED_GATES - 1] for part in gates)
            main.append(_fit_horizon(at_origin, gates, counts))
            silent.append(_fit_horizon(at_target, fixed, counts))
            decays.append(_neighbour_decay(at_origin.covariates, at_target.covariates))
            advance(1)
    tables = [Coefficients(*map(np.array, zip(*rows, strict=True))) for rows in (main, silent)]
    fitted = np.array(horizons), gates, tables[0], tables[1], np.array(decays)
    return PooledForecaster(rules, params, neighbours, *fitted)


def _fit_gates(covariates: Covariates) -> Gates:
    """Each gate's ramp between two knots, which are quantiles by each example's weight."""
    unit = covariates.feature_unit(covariates.baseline)
    rows, weights = [], (unit / _error_scale(covariates)) ** 2 + 1e-300
    for source, shares in _KNOTS.items():
        values = covariates.sources[source]
        knots = np.zeros(len(shares))
        if len(values):
            knots = np.quantile(values, shares, weights=weights, method="inverted_cdf")
        for start, width in zip(knots, np.diff(knots), strict=False):
            rows.append((source, start, 1 / width if width > 0.02 else 0))
    sources, starts, slopes = np.transpose(rows)
    return Gates(sources.astype(np.int64), starts, slopes)


def _fit_horizon(examples: _Examples, ramps: Gates, counts: bool) -> tuple[FloatArray, FloatArray]:
    """The weights of the mean, (gates, FEATURES), and of the variance, (TERMS,)."""
    covariates, truth, folds = examples
    gates, baseline = covariates.gates(ramps), covariates.baseline
    if len(truth) < _MIN_EXAMPLES:
        return np.zeros((gates.shape[1], f.FEATURES)), _PRIOR_VARIANCE
    unit, scale = covariates.feature_unit(baseline), _error_scale(covariates)
    scale = scale * (np.sqrt(np.mean((unit / scale) ** 2)) or 1.0)
    features = covariates.features * (unit / scale)[:, None]
    ridge = GatedRidge(gates, features, (truth - baseline) / scale, folds, _UNSHRUNK)
    weights, optimism = ridge.solve()
    if gates.mean(axis=0) @ weights[:, f.DAILY_TARGET] < 0:
        # An artefact: each day's profile was fitted to the days around it, so its errors are
        # negatively correlated with theirs. New days' are not. Left in, it makes forecasts from
        # four days of simulated counts 9 % worse.
        weights, optimism = ridge.solve(without=_DAILY)
    residual = np.sum(gates @ weights * covariates.features, 1)
    mean = covariates.within_range(baseline + unit * residual)
    given = covariates.terms(mean), truth - mean, folds, _PRIOR_VARIANCE, mean if counts else None
    return weights, optimism * fit_variance(*given)


def _error_scale(covariates: Covariates) -> FloatArray:
    """What each error is divided by. For amounts it is nearly constant, which suits the RMSE."""
    p, baseline = covariates.params, covariates.baseline
    if not covariates.rules.proportional:
        return np.asarray(p["scale"])
    relative = p["relative_variance"] * covariates.feature_unit(baseline) ** 2
    return np.asarray((p["poisson_variance"] * baseline + relative + 1e-300) ** 0.125)


def _neighbour_decay(at_origin: Covariates, at_target: Covariates) -> float:
    """The slope of the neighbours' residual at the target's step on theirs at the origin."""
    few = slice(None, None, len(at_origin.state) // _MAX_SILENT + 1)
    before = at_origin.state["others"][few, CORRELATED, LAST]
    after = at_target.state["others"][:, CORRELATED, LAST]
    return float(np.clip(before @ after / (before @ before + 1e-9), 0, 1))
