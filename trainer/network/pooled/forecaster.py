"""A fitted forecaster, and its forecasts for a table of readings."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.progress import progress
from kriglet.trainer.network.pooled import features
from kriglet.trainer.network.pooled.features import Ramps, Situation, Table
from kriglet.trainer.network.pooled.replay import VIEW, Asks, Neighbours, Replay, Trace
from kriglet.trainer.network.pooled.watch import HABIT, STUCK, SURGE, WILD, Rules
from kriglet.trainer.network.stats.ridge import gated_sum, hat_basis

UNTRAINED_DOUBT = 50.0
_BATCH = 50_000  # forecasts at once


class Course(NamedTuple):
    """Consecutive steps, from `slot` of a day of `period`. The arrays are (rows, sensors).

    values: NaN where there is no reading. usual, variance: what the profile expects of each.
    """

    values: FloatArray
    usual: FloatArray
    variance: FloatArray
    slot: int
    period: int

    def last(self, cells: int) -> slice:
        """The last rows with readings: about this many cells, but two days at least."""
        end = np.flatnonzero(~np.isnan(self.values).all(axis=1))[-1] + 1
        return slice(max(end - max(cells // self.values.shape[1], 2 * self.period, 48), 0), end)

    def take(self, rows: slice) -> "Course":
        arrays = self.values[rows], self.usual[rows], self.variance[rows]
        return Course(*arrays, (self.slot + rows.start) % self.period, self.period)


class Forecasts(NamedTuple):
    """What a working sensor would read; and `held`, the value of a stuck one, or else NaN."""

    mean: FloatArray
    variance: FloatArray
    held: FloatArray


@dataclass(frozen=True, eq=False)
class PooledForecaster:
    """habits: a HABIT for each sensor. horizons: (h,) the steps ahead of the tables' rows.

    ahead: for neighbours no newer than the sensor. beside: for neighbours at the target's step.
    lasting: (h,) how much of the neighbours' residual is left that many steps later.
    """

    rules: Rules
    habits: Any
    neighbours: Neighbours
    horizons: IntArray
    ramps: Ramps
    ahead: Table
    beside: Table
    lasting: FloatArray

    def run(self, course: Course, latest: IntArray) -> tuple[Forecasts, Trace, FloatArray]:
        """(rows, sensors) forecasts, each from the rows up to its `latest`; and their trust."""
        count, sensors = course.values.shape
        replay = Replay(self.rules, self.habits, *course[:2], *course[3:])
        found = np.empty((4, count, sensors))
        starts = range(0, count, max(_BATCH // sensors, 1))
        with progress("Forecasting", len(starts)) as advance:
            for start in starts:
                batch = slice(start, start + starts.step)
                rows, columns = np.indices(course.values[batch].shape).reshape(2, -1)
                rows += start
                views = replay.views(Asks(latest[rows], rows, columns), self.neighbours)
                given = self.habits[columns], course.usual[batch].ravel()
                situation = Situation(self.rules, views, *given, course.variance[batch].ravel())
                answers = *self._answer(situation, rows), situation.trust
                found[:, batch] = np.reshape(answers, (4, -1, sensors))
                advance(1)
        return Forecasts(*found[:3]), replay.finish(), found[3]

    def believed(self, course: Course, followed: bool = True) -> FloatArray:
        """The course's values, with NaN for those that are doubted."""
        given = self.rules, self.habits, *course[:2], *course[3:]
        verdicts = Replay(*given, figures=0, followed=followed).finish().verdicts
        return np.where(verdicts <= SURGE, course.values, np.nan)

    def unaided(self, sensors: IntArray, usual: FloatArray, variance: FloatArray) -> Forecasts:
        """(m,) forecasts before any reading."""
        habits, views = self.habits[sensors], np.zeros(len(sensors), VIEW)
        views["step"] = views["newest"] = -1
        views["level"], views["error"] = self.rules.proportional, habits["doubt"]
        return self._answer(Situation(self.rules, views, habits, usual, variance), 0 * sensors)

    def _answer(self, situation: Situation, rows: IntArray) -> Forecasts:
        views, rules, longest = situation.views, self.rules, self.horizons[-1]
        known, gates = views["step"] >= 0, situation.gates(self.ramps)
        steps = np.where(known, rows - views["step"], longest)
        share = hat_basis(self.horizons, steps)
        own = gated_sum(self.ahead.weights, share, gates, situation.features)
        own *= known * longest / np.maximum(steps, longest)
        # The tables know nothing of a residual beyond those of training, so it just carries on.
        novelty = np.clip(2.5 * (np.abs(views["means"][:, 2]) / rules.usual_residual - 1), 0, 1)
        novelty = np.where(steps > 0, novelty / np.maximum(steps, 1) ** 2, 1)
        own += novelty * (situation.carried - own)
        # Where the sensor is silent and its neighbours are not, they stand in for it.
        left = np.interp(rows - views["newest"], np.r_[0, self.horizons], np.r_[1, self.lasting])
        lent = (views["newest"] > views["step"]) * views["present"][:, 0] * left
        given = share * (lent > 0)[:, None], gates, situation.features
        total = own + lent * (gated_sum(self.beside.weights, *given) - own)
        mean = situation.within_range(situation.base + situation.reach(situation.base) * total)

        terms = situation.terms(mean)
        alone, helped = (np.sum(share @ t.spreads * terms, 1) for t in (self.ahead, self.beside))
        variance = alone + lent**2 * (helped - alone)
        # The next reading may confirm a wild one.
        variance += (views["verdict"] == WILD) * (views["last"] - mean) ** 2 / 4
        return Forecasts(mean, variance, np.where(views["verdict"] == STUCK, views["last"], np.nan))

    def with_newcomers(self, count: int) -> Self:
        """With further sensors, each like the typical one and with no neighbours."""
        sensors, weights = self.neighbours
        alone = Neighbours(
            np.pad(sensors, ((0, count), (0, 0)), constant_values=-1),
            np.pad(weights, ((0, count), (0, 0), (0, 0))),
        )
        habits = np.r_[self.habits, np.repeat(untrained_habit(self.habits), count)]
        return replace(self, habits=habits, neighbours=alone)

    def to_record(self) -> Record:
        arrays = {"habits": structured_to_unstructured(self.habits)}
        arrays |= {"horizons": self.horizons, "lasting": self.lasting}
        for name in _PARTS:
            arrays |= {f"{name}/{k}": v for k, v in getattr(self, name)._asdict().items()}
        return Record({"rules": self.rules._asdict()}, arrays, version=2)

    @classmethod
    def from_record(cls, record: Record) -> Self:
        arrays = record.arrays
        parts: dict[str, Any] = {
            name: kind(*(arrays[f"{name}/{field}"] for field in kind._fields))
            for name, kind in _PARTS.items()
        }
        found = cls(
            rules=Rules(**{name: float(value) for name, value in record.values["rules"].items()}),
            habits=unstructured_to_structured(arrays["habits"].astype(float), HABIT),
            horizons=arrays["horizons"],
            lasting=arrays["lasting"],
            **parts,
        )
        if not (all(np.isfinite(array).all() for array in arrays.values()) and found._is_whole()):
            raise ValueError("not a forecaster")
        return found

    def _is_whole(self) -> bool:
        """The compiled loops check no index."""
        (links, weights), ramps, count = self.neighbours, self.ramps, len(self.horizons)
        gates = (self.ahead, 1 + len(ramps.sources)), (self.beside, features.PLAIN_GATES)
        return bool(
            links.shape[:-1] == self.habits.shape == (len(links),)
            and links.dtype.kind == "i"
            and weights.shape == (*links.shape, 2)
            and np.isin(links, range(-1, len(links))).all()
            and self.lasting.shape == self.horizons.shape == (count,)
            and (np.diff(self.horizons, prepend=0) > 0).all()
            and ramps.sources.shape == ramps.starts.shape == ramps.slopes.shape
            and np.isin(ramps.sources, range(features.ERROR + 1)).all()
            and all(t.weights.shape == (count, n, features.FEATURES) for t, n in gates)
            and all(t.spreads.shape == (count, features.TERMS) for t, _ in gates)
            and min(self.habits["unit"].min(), self.habits["band"].min(), *self.rules[3:]) > 0
        )


_PARTS: dict[str, Any] = {"neighbours": Neighbours, "ramps": Ramps, "ahead": Table, "beside": Table}


def untrained_habit(habits: Any) -> Any:
    """(1,) the habit of a sensor that was never seen working: the typical one, in much doubt."""
    habit = np.zeros(1, HABIT)
    for name in HABIT.names or ():
        habit[name] = np.median(habits[name])
    habit["doubt"], habit["kinship"], habit["lead"] = UNTRAINED_DOUBT, 0, 0
    return habit
