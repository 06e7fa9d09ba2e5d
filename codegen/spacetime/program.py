"""Turn a trained `SpaceTimeModel` into a blob that estimates readings at a few sensors or places.

For each of those ("served"), the blob holds its profile (the mean by day and time of day), a Kalman
filter, and the trained model's estimates of the past (the series). If they fit, a regression pooled
over sensors (`Watches`) and one that learns online (learners) forecast the sensors, and only a
place's filter has neighbours. A "tick" is the unit of any integer on the node.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from kriglet.codegen.blob import Blob
from kriglet.codegen.filter.core import MAX_SIZE
from kriglet.codegen.integers import halves
from kriglet.codegen.network.budget import ADAPTIVE, FILTER, largest_within
from kriglet.codegen.network.checks import Examiner
from kriglet.codegen.network.learners import learner_words, served_learners
from kriglet.codegen.network.program import TOLERANCE, NetworkProgram
from kriglet.codegen.network.reduced import Links, ReducedNetwork, reals
from kriglet.codegen.network.timebase import Timebase
from kriglet.codegen.network.watches import Watches, listened_to, pack
from kriglet.codegen.program import RESTART, Answer, Call, Check, Run, Target, Timing
from kriglet.codegen.spacetime.neighbours import choose_links, filter_field
from kriglet.codegen.spacetime.reference import ENGINE, SERIES, IntegerSpaceTime
from kriglet.codegen.spacetime.served import Served
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.model import Columns
from kriglet.trainer.network.data.queries import read_queries
from kriglet.trainer.network.data.schedule import Intervals, Schedule
from kriglet.trainer.network.fitted import course_of
from kriglet.trainer.network.stats.profile import look_up
from kriglet.trainer.spacetime import SpaceTimeModel
from kriglet.trainer.spacetime.fitted import reading_outlook

if TYPE_CHECKING:
    from kriglet.trainer.tables import Table

log = logging.getLogger(__name__)


@dataclass
class SpaceTimeProgram(NetworkProgram):
    """A sensor's constant is its noise, 0 for a place; its tables are the profile and the scale.

    Tables and series are in ticks, and means are counted from `offset`.
    further: (week, period, served) the variance of the noise and of a place's profile.
    series: (served, steps, 2) means and deviations from step `first`.
    positions: (served, 2) as a query gives them; NaN for a sensor.
    """

    template = "spacetime"
    observe_key = "per_reading"

    offset: int
    first: int
    in_degrees: bool | None
    further: FloatArray
    series: FloatArray
    positions: FloatArray

    @classmethod
    def lower(cls, model: SpaceTimeModel, target: Target) -> Self:
        """The largest program within the budget. `build` makes one with `most` neighbours."""
        trained = model.network()
        served, kernel = Served.of(trained, target.sensors, target.budget), trained.separable.kernel
        reader, units, count = trained.reader, len(served.labels), len(trained.sensors)
        time, parts = Timebase.of(reader.clock, trained.first), np.ones((reader.clock.period, 1))

        @cache
        def links(own: int, most: int, factors: int) -> Links:
            return choose_links(kernel, served.points, own, count, most, factors)

        def build(most: int, kind: int) -> Any:
            # With watches, only a place needs a filter. Many filters must leave them room.
            learnt, learners = trained.learnt, None
            whole = learnt.forecaster if learnt and kind != FILTER else None
            measured = [own for own in served.sensors.tolist() if kind != FILTER and own < count]
            factors = MAX_SIZE if not whole or units <= 8 else MAX_SIZE - 3
            network, columns = ReducedNetwork.joining(
                [links(own, 1 if own in measured else most, factors) for own in served.sensors],
                *(parts, kernel.decay, served.noise, served.tables),
                listened_to(whole, measured, most) if whole else (),
            )
            columns, tick = np.where(columns < count, columns, -1), 10.0**-served.decimals
            watches = Watches.of(whole, columns, units, tick, served.offset) if whole else None
            if learnt and learnt.learners and kind == ADAPTIVE:
                learners = served_learners(learnt.learners, columns[:units], tick, served.offset)
            learning = learner_words(learners, time) if learners else []

            def packed(series: FloatArray) -> Blob:
                stored = series.shape[1]
                own = [*halves(served.offset), served.end - stored - time.base, stored]
                words = network.words(reader.clock, time, served.decimals, own)
                words += reals(served.further.transpose(2, 0, 1)) + reals(series)
                return pack(ENGINE, words, watches, learning)

            # Neighbours must leave the series up to half the budget; it takes all that they leave.
            room = target.budget - len(packed(served.series[:, :0]).data)
            room = max(room, target.budget // 2 if most > 1 else 0)
            series = served.series[:, max(served.series.shape[1] - room // (8 * units), 0) :]
            return cls(
                blob=packed(series),
                network=network,
                reader=reader,
                time=time,
                labels=served.labels + [reader.sensors[c] for c in columns[units:]],
                columns=columns,
                decimals=served.decimals,
                last=trained.last,
                target_std=served.spread,
                watches=watches,
                learners=learners,
                offset=served.offset,
                first=served.end - series.shape[1],
                in_degrees=trained.places.in_degrees,
                further=served.further,
                series=series,
                positions=served.positions,
            )

        program: Self = largest_within(target.budget, build, trained.learnt)
        if program.first > trained.first and trained.is_trained:
            held = max(trained.last + 1 - program.first, 0)
            log.warning("The budget holds only the last %s steps of the series.", f"{held:,}")
        return program

    def reference(self, calls: Sequence[Call]) -> list[Answer]:
        return list(map(IntegerSpaceTime(self.blob).call, calls))

    def expect(self, schedule: Schedule) -> Intervals:
        """The mean, deviation and interval in floats, for each reading of a test `schedule`."""
        network, clock, watches = self.network, self.reader.clock, self.watches
        ticks = replace(schedule, values=np.rint(schedule.values / self._tick) - self.offset)
        course = course_of(ticks, clock, network.tables[0], network.tables[1] ** 2)
        scale, further = np.sqrt(course.variance), look_up(self.further, clock, schedule.steps)
        values = watches.forecaster.accepted(course, watches.tracks) if watches else course.values
        residuals, found = (values - course.usual) / scale, np.empty((2, *further.shape))
        for unit, links in enumerate(network.filters):
            given = residuals[:, links.sensors], network.constants[links.sensors], network.decay
            mean, variance = filter_field(links, *given, schedule.latest)
            mean = course.usual[:, unit] + scale[:, unit] * mean
            found[0, :, unit] = np.clip(mean, *self._bounds)
            found[1, :, unit] = np.sqrt(further[:, unit] + scale[:, unit] ** 2 * variance)
        mean, std = (found[0] + self.offset) * self._tick, found[1] * self._tick
        outlook = np.array(self._normal(mean, std))
        if self.learners or (watches and watches.tracks):
            run = self._adapted(ticks, course)
            measured = np.flatnonzero(self.columns[: len(self.served)] >= 0)
            mean, std, *_ = reading_outlook(run.forecasts, self._bounds)
            limits = [(end + self.offset) * self._tick for end in run.limits or self._bounds]
            own = self._normal((mean + self.offset) * self._tick, std * self._tick, limits)
            outlook[..., measured] = np.array(own)[..., measured]
        return Intervals(*outlook)

    def checks(self, count: int, seed: int, table: "Table | None" = None) -> list[Check]:
        rng, length = np.random.default_rng(seed), self.series.shape[1]
        live = super().checks(count, seed, table)
        count, quarter = count // 10 + 1, self.time.step // 4
        steps = self.first + rng.integers(-length // 10 - 2, length + length // 10 + 2, count)
        shares = rng.choice([0, 0, quarter, 3 * quarter], count) / self.time.step
        units = rng.integers(len(self.served), size=count)
        this, following = (self._stored(s, units) for s in (steps, steps + 1))
        expected = self._normal(*(this + shares[:, None] * (following - this)).T)
        calls = self._series_calls(steps + shares, units)
        return [*live, Examiner(self).check("series", calls, 1 + np.arange(count), expected)]

    def timings(self, seed: int) -> dict[str, Timing]:
        calls = self._series_calls(self.last - np.arange(24, dtype=float), np.zeros(24, np.int64))
        return super().timings(seed) | {"per_series_query": Timing(calls, SERIES)}

    def predict_table(self, table: "Table", run: Run) -> Columns:
        queries = read_queries(table, self.reader, self.in_degrees)
        units = np.full(len(queries.times), -1)
        for unit, position in enumerate(self.positions):
            here = np.isclose(queries.positions, position, rtol=1e-9).all(axis=1)
            units[(queries.sensors == self.columns[unit]) & (here | (queries.sensors >= 0))] = unit
        kept = self._served_rows(table.name, units)
        calls = self._series_calls(queries.times[kept], units[kept])
        return self._predicted(queries, kept, calls, run)

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"series_steps": self.series.shape[1]}

    def template_values(self) -> dict[str, Any]:
        steps = np.r_[1.0 * self.last, self.first, self.first + self.series.shape[1] - 1]
        texts = self.reader.clock.times(steps).format()
        own: dict[str, Any] = {"series_steps": self.series.shape[1]}
        own |= {"recorded_time": self.time.ticks(steps[:1])[0]}
        own |= zip(("recorded", "first", "last"), texts, strict=True)
        return super().template_values() | own

    def to_record(self) -> Record:
        record = super().to_record()
        record.values |= {name: getattr(self, name) for name in ("offset", "first", "in_degrees")}
        record.arrays |= {name: getattr(self, name) for name in ("further", "series", "positions")}
        return record

    @classmethod
    def from_record(cls, record: Record, blob: Blob) -> Self:
        own = {name: record.values[name] for name in ("offset", "first", "in_degrees")}
        own |= {name: record.arrays[name] for name in ("further", "series", "positions")}
        return cls(**cls._shared(record, blob), **own)

    @property
    def _tick(self) -> float:
        return float(10.0**-self.decimals)

    @property
    def tolerance(self) -> float:
        largest = np.abs(self.network.tables[..., : len(self.served)]).max()
        return float(max(TOLERANCE * self.target_std, self._tick * max(2, 1e-6 * largest)))

    @property
    def _bounds(self) -> tuple[float, float]:
        """The quantity's range, in ticks from the offset."""
        rules = self.watches and self.watches.forecaster.rules
        return (rules.floor, rules.ceiling) if rules else (-np.inf, np.inf)

    @property
    def range(self) -> list[float]:
        """The least and the most that the quantity can be, in its own unit."""
        return [float((bound + self.offset) * self._tick) for bound in self._bounds]

    def _normal(self, mean: FloatArray, std: FloatArray, limits: Any = None) -> Intervals:
        floor, ceiling = self.range if limits is None else limits
        return Intervals.normal(mean, std).within(floor, ceiling, slack=self.tolerance)

    def _trained(self, trained: Any, schedule: Schedule) -> Intervals:
        found, new = np.array(super()._trained(trained, schedule)), self.columns < 0
        if new.any():
            units = np.flatnonzero(new)
            points = trained.places.locate(self.positions[units])
            found[..., units] = trained.expect_at(points, schedule)
        return Intervals(*found)

    def _stored(self, steps: IntArray, units: IntArray) -> FloatArray:
        """(n, 2) the stored series, and beyond it the profile."""
        clock, network, rows = self.reader.clock, self.network, steps - self.first
        at = (clock.weekday(steps), steps % clock.period, units)
        prior = np.sum(network.loadings[units, 0] ** 2, axis=1) + network.unexplained[units, 0]
        std = np.sqrt(self.further[at] + network.tables[1][at] ** 2 * prior)
        found = np.column_stack([np.clip(network.tables[0][at], *self._bounds), std])
        held = (rows >= 0) & (rows < self.series.shape[1])
        found[held] = self.series[units[held], rows[held]]
        return (found + np.array([self.offset, 0])) * self._tick

    def _series_calls(self, steps: FloatArray, units: IntArray) -> list[Call]:
        asked = zip(self.time.ticks(steps), units.tolist(), strict=True)
        return [Call(RESTART), *(Call(SERIES, values) for values in asked)]

    def simulate(self, steps: IntArray, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        profile, scale = (look_up(table, self.reader.clock, steps) for table in self.network.tables)
        if self.learners and not self.learners.shape.rows:  # Any smooth series will do.
            profile, scale = 1e6 * (20 + 3 * np.sin(steps / 4))[:, None], 0 * scale + 1e6
        residuals = 0.7 * (rng.standard_normal((len(steps), 1)) + rng.standard_normal(scale.shape))
        return np.rint(self.offset + profile + scale * residuals) * self._tick, np.ones(scale.shape)

    def observed(self, value: float, exposure: float) -> tuple[int, ...]:
        return (int(np.clip(np.rint(value / self._tick), -(2.0**62), 2.0**62)),)

    def asked(self, exposure: float) -> tuple[int, ...]:
        return ()

    def decode(self, answers: Sequence[Answer]) -> FloatArray:
        """Without a learner's limits, an answer has the quantity's own."""
        rows = np.tile([np.nan, np.nan, *self.range], (len(answers), 1))
        for row, answer in zip(rows, answers, strict=True):
            row[: len(answer.values)] = np.array(answer.values, float) / 10.0**self.decimals
        return np.column_stack(self._normal(rows[:, 0], rows[:, 1], rows.T[2:]))
