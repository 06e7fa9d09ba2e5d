"""The covariates of a regression that forecasts a sensor from its own and its neighbours' past.

    mean = baseline + feature unit · Σ gate[g] · weight[horizon, g, f] · feature[f]
    variance = Σ variance weight[horizon, t] · term[t]

The baseline is the profile (the usual reading at that time) at the sensor's present level. Features
are mostly running means of the residual about it. They are bounded and the level is not, so a
forecast follows readings beyond any in training. A gate is a ramp from 0 to 1 in one statistic, so
that a traffic jam and free flow get different weights. layout.py defines the statistics, and
kg_pooled_features.c and kg_pooled_forecast.c are the same in integers.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.pooled import layout as at
from kriglet.trainer.network.pooled.layout import GROUP_Z, LAST, LEADING, MEDIUM, QUICK, Rules

FEATURES, TERMS = 17, 9  # of the mean and of the variance
# The features, after the sensor's four running means. A neighbours' feature is their statistic less
# the sensor's own; but LEADING_CHANGE is their last mean less their quick one.
Z_SCORE, BASELINE_Z, CONSTANT, LEVEL_OFFSET, DAILY_TARGET, DAILY_LAST = range(4, 10)
CORRELATED_MEANS = 10  # LAST, QUICK and MEDIUM
LEADING_CHANGE, LEADING_LAST, LEADING_Z, Z_CHANGE = range(13, FEATURES)  # after those three
# The statistic that a gate reads.
BY_AUTOCORRELATION, BY_CORRELATED, BY_Z_SCORE, BY_BASELINE, BY_LEADING, BY_ERROR, SOURCES = range(7)
FIXED_GATES = 3  # The first gate is always 1, and the next two are constants of the sensor.


class Gates(NamedTuple):
    """Each gate but the first is clip((its source − start) · slope, 0, 1)."""

    sources: IntArray
    starts: FloatArray
    slopes: FloatArray


class Coefficients(NamedTuple):
    """weights: (horizons, gates, FEATURES). variance_weights: (horizons, TERMS)."""

    weights: FloatArray
    variance_weights: FloatArray


@dataclass(frozen=True, eq=False)
class Covariates:
    """The covariates of m forecasts. state: replay.py's SNAPSHOT. params: layout.py's PARAMS."""

    rules: Rules
    state: Any
    params: Any
    profile: FloatArray
    profile_variance: FloatArray

    @cached_property
    def baseline(self) -> FloatArray:
        return self._at_level(self.profile)

    def feature_unit(self, expected: FloatArray) -> FloatArray:
        """What one unit of a feature adds to a forecast."""
        return np.asarray(self.params["scale"] * (expected if self.rules.proportional else 1))

    @cached_property
    def features(self) -> FloatArray:
        """(m, FEATURES) in the order of the constants above."""
        state, params, proportional = self.state, self.params, self.rules.proportional
        means, level, others = state["means"].T, state["level"], state["others"]
        own = np.array([*means[:GROUP_Z], state["z_score"]])
        correlated, leading = (
            params[strength] * (others[:, group].T - state["present"][:, group] * own)
            for group, strength in enumerate(("correlated", "leading"))
        )
        # A level a little off the profile's tends to return to it. One far off has shifted.
        offset = (level - proportional) / params["scale"] / (level if proportional else 1)
        change = params["leading"] * (others[:, LEADING, LAST] - others[:, LEADING, QUICK])
        columns = [*means, state["z_score"], self._baseline_z, np.ones(len(level))]
        columns += [offset * self._familiarity, state["daily_target"], state["daily_last"]]
        columns += [*correlated[:GROUP_Z], change, leading[LAST], leading[GROUP_Z]]
        return np.array([*columns, state["z_change"]]).T

    @property
    def persistence(self) -> FloatArray:
        """The residual if the last reading lasts: its ratio to the profile, or else its value."""
        if self.rules.proportional:
            return np.asarray(self.state["means"][:, LAST])
        return np.asarray(self.state["z_score"] - self._baseline_z)

    @property
    def blend_factor(self) -> FloatArray:
        """A factor on the blend's share: 1; ½ at a level unlike training's; 0 after an outlier."""
        return np.asarray((self.state["verdict"] <= at.CONFIRMED) * (1 + self._familiarity) / 2)

    @cached_property
    def sources(self) -> FloatArray:
        """(SOURCES, m) the statistics that gates read."""
        params, state, baseline = self.params, self.state, self._baseline_z
        if self.rules.proportional:
            baseline = self.baseline / (self.baseline + 4 * params["count_offset"])
        absent = (1 - state["present"][:, LEADING]) * state["z_score"]
        leading = state["others"][:, LEADING, GROUP_Z] + absent
        constants = params["autocorrelation"], params["correlated"]
        return np.array([*constants, state["z_score"], baseline, leading, state["error"]])

    def gates(self, gates: Gates) -> FloatArray:
        """(m, gates) each gate's value, from 0 to 1."""
        ramps = (self.sources[gates.sources].T - gates.starts) * gates.slopes
        return np.column_stack([np.ones(len(ramps)), np.clip(ramps, 0, 1)])

    def terms(self, mean: FloatArray) -> FloatArray:
        """(m, TERMS) the parts of the variance about `mean`."""
        params, x, error = self.params, self.features.T, self.state["error"]
        square = self.feature_unit(mean) ** 2
        poisson, relative = params["poisson_variance"] * mean, params["relative_variance"] * square
        level = self.state["level"] if self.rules.proportional else 1
        scaled = self.profile_variance * level**2
        sizes = x[LAST] - x[QUICK], x[MEDIUM], x[CORRELATED_MEANS], x[LEADING_CHANGE]
        parts = [poisson, relative, (poisson + relative) * error]
        parts += [params["residual_variance"] * square, scaled, *(square * s**2 for s in sizes)]
        # Large recent errors widen the interval, and do so sooner at a level unlike training's.
        usual_error = 1 + (self.rules.usual_error - 1) * self._familiarity
        widening = np.maximum(np.minimum((error / usual_error) ** 2, error), 1)
        widening *= 1 + (1 - self._familiarity) / 4
        return (np.array(parts) * widening).T

    def within_range(self, mean: FloatArray) -> FloatArray:
        """Clipped to the floor and the ceiling, unless the last reading has crossed that one."""
        rules, last, heard = self.rules, self.state["last"], self.state["verdict"] != at.NO_READING
        if rules.proportional:
            high = np.where(last > rules.ceiling, np.inf, rules.ceiling)
            return np.clip(mean, self.baseline / 16, high)
        low = np.where(heard & (last < rules.floor), -np.inf, rules.floor)
        return np.clip(mean, low, np.where(heard & (last > rules.ceiling), np.inf, rules.ceiling))

    @cached_property
    def _familiarity(self) -> FloatArray:
        """1 / (1 + (the level's shift / training's largest)⁴): near 0 at a level unlike those."""
        far = level_shift(self.rules, self.params, self.state["level"]) / self.rules.usual_level
        return np.asarray(1 / (1 + far**4))

    @cached_property
    def _baseline_z(self) -> FloatArray:
        """The z-score that a reading at the baseline would have."""
        typical, unit = self._at_level(self.params["typical"]), self.params["scale"]
        if self.rules.proportional:
            unit = unit * ((self.baseline + typical) / 2 + self.params["count_offset"])
        return np.asarray((self.baseline - typical) / unit)

    def _at_level(self, profile: FloatArray) -> FloatArray:
        level = self.state["level"]
        return np.asarray(profile * level if self.rules.proportional else profile + level)


def level_shift(rules: Rules, params: Any, level: Any) -> Any:
    """A level's distance from the profile's: in scales, or as the larger / the smaller − 1."""
    if rules.proportional:
        return np.abs(level - 1) / np.minimum(level, 1)
    return np.abs(level) / params["scale"]
