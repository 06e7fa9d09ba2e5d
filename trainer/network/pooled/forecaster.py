"""Forecasts every sensor of a table by one regression that they share (a "pooled" one).

features.py gives the regression. Here its weights are interpolated between the fitted horizons.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.progress import progress
from kriglet.trainer.network.data.schedule import Forecasts
from kriglet.trainer.network.missing import end_of_seen
from kriglet.trainer.network.pooled import features, layout, replay
from kriglet.trainer.network.pooled.features import Coefficients, Covariates, Gates
from kriglet.trainer.network.pooled.layout import CORRELATED, MEDIUM, OUTLIER, PARAMS, STUCK, Rules
from kriglet.trainer.network.pooled.replay import Neighbours, Replay, Trace
from kriglet.trainer.network.stats.ridge import gated_sum, hat_basis

UNTRAINED_ERROR = 50.0  # the initial_error, which widens intervals, of a sensor never seen to work
_BATCH = 50_000  # forecasts at once, to bound the memory


class ProfiledReadings(NamedTuple):
    """Readings beside the profile, for consecutive steps from `slot` of a day of `period`.

    Each array is (rows, sensors). values: NaN where missing. profile, variance: the expected
    reading at that time of the week, and the variance about it.
    """

    values: FloatArray
    profile: FloatArray
    variance: FloatArray
    slot: int
    period: int

    def last(self, cells: int) -> slice:
        """The last rows with readings: about this many cells, but two days at least."""
        end = end_of_seen(self.values)
        return slice(max(end - max(cells // self.values.shape[1], 2 * self.period, 48), 0), end)

    def take(self, rows: slice) -> "ProfiledReadings":
        arrays = self.values[rows], self.profile[rows], self.variance[rows]
        return ProfiledReadings(*arrays, (self.slot + rows.start) % self.period, self.period)

    def replay(self, rules: Rules, params: Any, n_stats: int, tracks: bool = True) -> Replay:
        table = self.values, self.profile, self.slot, self.period
        return Replay(rules, params, *table, n_stats, tracks)


@dataclass(frozen=True, eq=False)
class PooledForecaster:
    """params: each sensor's PARAMS. horizons: (h,) the steps ahead that coefficients are for.

    main: for a sensor as recent as its neighbours. silent: for neighbours at the target's step.
    neighbour_decay: (h,) the share of the neighbours' residual that is left that many steps later.
    """

    rules: Rules
    params: Any
    neighbours: Neighbours
    horizons: IntArray
    gates: Gates
    main: Coefficients
    silent: Coefficients
    neighbour_decay: FloatArray

    def run(
        self, profiled: ProfiledReadings, latest: IntArray
    ) -> tuple[Forecasts, Trace, FloatArray]:
        """(rows, sensors) forecasts, each from the rows up to its `latest`; and blend factors."""
        count, sensors = profiled.values.shape
        states = profiled.replay(self.rules, self.params, n_stats=2)
        out = np.empty((4, count, sensors))
        starts = range(0, count, max(_BATCH // sensors, 1))
        with progress("Forecasting", len(starts)) as advance:
            for start in starts:
                batch = slice(start, start + starts.step)
                rows, columns = np.indices(profiled.values[batch].shape).reshape(2, -1)
                rows += start
                state = states.snapshots((latest[rows], rows, columns), self.neighbours)
                given = self.params[columns], profiled.profile[batch].ravel()
                covariates = Covariates(self.rules, state, *given, profiled.variance[batch].ravel())
                answers = *self._forecasts(covariates, rows), covariates.blend_factor
                out[:, batch] = np.reshape(answers, (4, -1, sensors))
                advance(1)
        return Forecasts(*out[:3]), states.finish(), out[3]

    def accepted(self, profiled: ProfiledReadings, tracks: bool = True) -> FloatArray:
        """The readings, with NaN for outliers and stuck readings."""
        verdicts = profiled.replay(self.rules, self.params, 0, tracks).finish().verdicts
        return np.where(verdicts <= layout.CONFIRMED, profiled.values, np.nan)

    def prior(self, sensors: IntArray, profile: FloatArray, variance: FloatArray) -> Forecasts:
        """(m,) forecasts before any reading."""
        params = self.params[sensors]
        state = layout.fresh_states(params, self.rules, replay.SNAPSHOT)
        state["newest"] = -1
        covariates = Covariates(self.rules, state, params, profile, variance)
        return self._forecasts(covariates, 0 * sensors)

    def _forecasts(self, covariates: Covariates, rows: IntArray) -> Forecasts:
        """Forecasts for these rows. Past the longest horizon, they fade to the baseline."""
        state, rules, longest = covariates.state, self.rules, self.horizons[-1]
        known, design = state["step"] >= 0, (covariates.gates(self.gates), covariates.features)
        steps = np.where(known, rows - state["step"], longest)
        share = hat_basis(self.horizons, steps)
        total = gated_sum(self.main.weights, share, *design)
        total *= known * longest / np.maximum(steps, longest)
        # A residual beyond any in training is not extrapolated: it is taken to persist.
        beyond = np.abs(state["means"][:, MEDIUM]) / rules.usual_residual
        novelty = np.clip(2.5 * (beyond - 1), 0, 1)
        novelty = np.where(steps > 0, novelty / np.maximum(steps, 1) ** 2, 1)
        total += novelty * (covariates.persistence - total)
        # Where the sensor is silent and its neighbours are not, the second regression takes over.
        decays = np.r_[0, self.horizons], np.r_[1, self.neighbour_decay]
        decay = np.interp(rows - state["newest"], *decays)
        silent_share = (state["newest"] > state["step"]) * state["present"][:, CORRELATED] * decay
        other = gated_sum(self.silent.weights, share * (silent_share > 0)[:, None], *design)
        total += silent_share * (other - total)
        baseline = covariates.baseline
        mean = covariates.within_range(baseline + covariates.feature_unit(baseline) * total)

        terms, both = covariates.terms(mean), (self.main, self.silent)
        main, silent = (np.sum(share @ one.variance_weights * terms, 1) for one in both)
        variance = main + silent_share**2 * (silent - main)
        # The next reading may confirm an outlier.
        variance += (state["verdict"] == OUTLIER) * (state["last"] - mean) ** 2 / 4
        return Forecasts(mean, variance, np.where(state["verdict"] == STUCK, state["last"], np.nan))

    def with_newcomers(self, count: int) -> Self:
        """With further sensors, each like the typical one and with no neighbours."""
        sensors = np.pad(self.neighbours.sensors, ((0, count), (0, 0)), constant_values=-1)
        weights = np.pad(self.neighbours.weights, ((0, count), (0, 0), (0, 0)))
        params = np.r_[self.params, np.repeat(untrained_params(self.params), count)]
        return replace(self, params=params, neighbours=Neighbours(sensors, weights))

    def to_record(self) -> Record:
        arrays = {"habits": structured_to_unstructured(self.params)}
        arrays |= {"horizons": self.horizons, "lasting": self.neighbour_decay}
        parts: Any = self.neighbours, self.gates, self.main, self.silent
        for key, part in zip(_STORED_PARTS, parts, strict=True):
            arrays |= {f"{key}/{_KEYS.get(k, k)}": array for k, array in part._asdict().items()}
        rules = {_KEYS.get(name, name): v for name, v in self.rules._asdict().items()}
        return Record({"rules": rules}, arrays, version=2)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        arrays, stored = record.arrays, record.values["rules"]
        rules = Rules(*(float(stored[_KEYS.get(name, name)]) for name in Rules._fields))
        params = unstructured_to_structured(arrays["habits"].astype(float), PARAMS)
        neighbours, gates, main, silent = (
            kind(*(arrays[f"{key}/{_KEYS.get(k, k)}"] for k in kind._fields))
            for key, kind in _STORED_PARTS.items()
        )
        horizons, decay = arrays["horizons"], arrays["lasting"]
        loaded = cls(rules, params, neighbours, horizons, gates, main, silent, decay)
        require(loaded._is_valid(), *(np.isfinite(array).all() for array in arrays.values()))
        return loaded

    def _is_valid(self) -> bool:
        """Whether the arrays fit each other, since the compiled loops check no index."""
        (links, weights), gates, count = self.neighbours, self.gates, len(self.horizons)
        tables = (self.main, 1 + len(gates.sources)), (self.silent, features.FIXED_GATES)
        return bool(
            links.shape[:-1] == self.params.shape == (len(links),)
            and links.dtype.kind == "i"
            and weights.shape == (*links.shape, 2)
            and np.isin(links, range(-1, len(links))).all()
            and self.neighbour_decay.shape == self.horizons.shape == (count,)
            and (np.diff(self.horizons, prepend=0) > 0).all()
            and gates.sources.shape == gates.starts.shape == gates.slopes.shape
            and np.isin(gates.sources, range(features.SOURCES)).all()
            and all(t.weights.shape == (count, n, features.FEATURES) for t, n in tables)
            and all(t.variance_weights.shape == (count, features.TERMS) for t, _ in tables)
            and min(*self.params["scale"], *self.params["slow_range"], *self.rules[3:]) > 0
        )


# The keys in a model file, where they differ from the names here.
_KEYS = {"outlier_threshold": "wild", "daily_gain": "shape_gain", "variance_weights": "spreads"}
_STORED_PARTS: Any = {"neighbours": Neighbours, "ramps": Gates}
_STORED_PARTS |= {"ahead": Coefficients, "beside": Coefficients}


def untrained_params(params: Any) -> Any:
    """(1,) for a sensor that training never saw work: the median's, with a wide interval."""
    median = np.array([tuple(np.median(params[name]) for name in layout.PARAM_NAMES)], PARAMS)
    median["initial_error"], median["correlated"], median["leading"] = UNTRAINED_ERROR, 0, 0
    return median
