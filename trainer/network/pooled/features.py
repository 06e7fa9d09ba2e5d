"""From what the watches hold to a forecast and its variance.

    mean = base + reach · Σ gate[g] · weight[horizon, g, f] · feature[f]
    variance = Σ spread[horizon, t] · term[t]

`base` is the profile at the sensor's level. A gate runs from 0 to 1 with the sensor's situation, so
a jam and free flow get different weights. Features are bounded and the level is not, so that a
forecast follows readings beyond any in training. kg_watch_forecast.c is the same in integers.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.pooled.watch import SURGE, Rules

FEATURES, TERMS = 17, 9
PERSISTENCE, KINSHIP, STANDING, EXPECTED, LEADERS, ERROR = range(6)  # what a gate may read
CARRYING, SHAPES = (0, 4, 5), (8, 9)  # features that carry the last reading on, and the day's shape
PLAIN_GATES = 3  # The first gate is always 1, and the next two are constants of the sensor.


class Ramps(NamedTuple):
    """Each gate but the first is (its source − start) · slope, held between 0 and 1."""

    sources: IntArray
    starts: FloatArray
    slopes: FloatArray


class Table(NamedTuple):
    """weights: (horizons, gates, FEATURES). spreads: (horizons, TERMS)."""

    weights: FloatArray
    spreads: FloatArray


@dataclass(frozen=True, eq=False)
class Situation:
    """m forecasts to make: a VIEW and a HABIT each, and the profile's mean and variance."""

    rules: Rules
    views: Any
    habits: Any
    usual: FloatArray
    usual_variance: FloatArray

    @cached_property
    def base(self) -> FloatArray:
        return self._at_level(self.usual)

    def reach(self, expected: FloatArray) -> FloatArray:
        """What one unit of a feature adds to a forecast."""
        return np.asarray(self.habits["unit"] * (expected if self.rules.proportional else 1))

    @cached_property
    def features(self) -> FloatArray:
        """(m, FEATURES)"""
        views, habits, rules = self.views, self.habits, self.rules
        means, level, stood = views["means"].T, views["level"], views["standing"]
        own = np.array([*means[:3], stood])
        like, leaders = (
            habits[strength] * (views["others"][:, group].T - views["present"][:, group] * own)
            for group, strength in enumerate(("kinship", "lead"))
        )
        # A level a little off the profile's tends to return to it. One far off has shifted.
        offset = (
            (level - rules.proportional) / habits["unit"] / (level if rules.proportional else 1)
        )
        pull = offset * self._familiarity
        led = habits["lead"] * (views["others"][:, 1, 0] - views["others"][:, 1, 1])
        columns = [*means, stood, self._expected_standing, np.ones(len(level)), pull]
        columns += [views["then"], views["now"], *like[:3]]
        columns += [led, leaders[0], leaders[3], views["change"]]
        return np.array(columns).T

    @property
    def carried(self) -> FloatArray:
        """The residual if the last reading lasts: its ratio to the profile, or else its value."""
        if self.rules.proportional:
            return np.asarray(self.views["means"][:, 0])
        return np.asarray(self.views["standing"] - self._expected_standing)

    @property
    def trust(self) -> FloatArray:
        """Near 1; a half at a level far from training's; 0 if the last reading was not believed."""
        return np.asarray((self.views["verdict"] <= SURGE) * (1 + self._familiarity) / 2)

    @cached_property
    def sources(self) -> FloatArray:
        """(6, m) in the order PERSISTENCE to ERROR."""
        habits, views, expected = self.habits, self.views, self._expected_standing
        if self.rules.proportional:
            expected = self.base / (self.base + 4 * habits["cushion"])
        leaders = views["others"][:, 1, 3] + (1 - views["present"][:, 1]) * views["standing"]
        constants = habits["persistence"], habits["kinship"]
        return np.array([*constants, views["standing"], expected, leaders, views["error"]])

    def gates(self, ramps: Ramps) -> FloatArray:
        """(m, gates)"""
        opened = (self.sources[ramps.sources].T - ramps.starts) * ramps.slopes
        return np.column_stack([np.ones(len(opened)), np.clip(opened, 0, 1)])

    def terms(self, mean: FloatArray) -> FloatArray:
        """(m, TERMS) the parts of the variance about `mean`."""
        habits, features, error = self.habits, self.features.T, self.views["error"]
        square = self.reach(mean) ** 2
        noise, swing = habits["noise"] * mean, habits["swing"] * square
        usual = self.usual_variance * (self.views["level"] ** 2 if self.rules.proportional else 1)
        sizes = features[0] - features[1], features[2], features[10], features[13]
        parts = [noise, swing, (noise + swing) * error, habits["scatter"] * square, usual]
        # At a level that training never saw, errors count sooner and there is more to doubt.
        usual_error = 1 + (self.rules.usual_error - 1) * self._familiarity
        widening = np.maximum(np.minimum((error / usual_error) ** 2, error), 1)
        widening *= 1 + (1 - self._familiarity) / 4
        return (np.array([*parts, *(square * size**2 for size in sizes)]) * widening).T

    def within_range(self, mean: FloatArray) -> FloatArray:
        """A bound that the last reading has crossed is no bound."""
        rules, last, heard = self.rules, self.views["last"], self.views["verdict"] > 0
        if rules.proportional:
            return np.clip(
                mean, self.base / 16, np.where(last > rules.ceiling, np.inf, rules.ceiling)
            )
        low = np.where(heard & (last < rules.floor), -np.inf, rules.floor)
        return np.clip(mean, low, np.where(heard & (last > rules.ceiling), np.inf, rules.ceiling))

    @cached_property
    def _familiarity(self) -> FloatArray:
        """Near 1 at a level like those of training, and near 0 at one far off."""
        far = departure(self.rules, self.habits, self.views["level"]) / self.rules.usual_level
        return np.asarray(1 / (1 + far**4))

    @cached_property
    def _expected_standing(self) -> FloatArray:
        centre, width = self._at_level(self.habits["centre"]), self.habits["unit"]
        if self.rules.proportional:
            width = width * ((self.base + centre) / 2 + self.habits["cushion"])
        return np.asarray((self.base - centre) / width)

    def _at_level(self, usual: FloatArray) -> FloatArray:
        level = self.views["level"]
        return np.asarray(usual * level if self.rules.proportional else usual + level)


def departure(rules: Rules, habits: Any, level: Any) -> Any:
    """How far a level is from the profile's: in units, or as the larger over the smaller less 1."""
    if rules.proportional:
        return np.abs(level - 1) / np.minimum(level, 1)
    return np.abs(level) / habits["unit"]
