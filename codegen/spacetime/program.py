"""Turn a trained `SpaceTimeModel` into a blob that estimates readings at a few sensors or places.

For each of those ("served"), the blob holds its profile (the mean by day and time of day), a Kalman
filter, and the trained model's estimates of the past (the series). If they fit, a regression pooled
over sensors and one that learns online (a learner) forecast the sensors, and only an unmeasured
place's filter has neighbours. A "tick" is the unit of any integer on the node.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np

from kriglet.codegen.blob import Blob
from kriglet.codegen.filter.core import MAX_SIZE
from kriglet.codegen.integers import halves
from kriglet.codegen.network import forecasters
from kriglet.codegen.network.budget import ADAPTIVE, FILTER, largest_within
from kriglet.codegen.network.checks import check
from kriglet.codegen.network.forecasters import ReducedPooled, listened_to, pack, served_learners
from kriglet.codegen.network.program import TOLERANCE, NetworkProgram
from kriglet.codegen.network.reduced import Links, ReducedNetwork, reals
from kriglet.codegen.network.timebase import Timebase
from kriglet.codegen.program import RESTART, Answer, Call, Check, Run, Target, Timing
from kriglet.codegen.spacetime.neighbours import choose_links, filter_field
from kriglet.codegen.spacetime.reference import ENGINE, SERIES, IntegerSpaceTime
from kriglet.codegen.spacetime.served import Served
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.model import Columns
from kriglet.trainer.network.data.queries import read_queries
from kriglet.trainer.network.data.schedule import Intervals, Schedule
from kriglet.trainer.network.fitted import with_profile
from kriglet.trainer.network.stats.profile import look_up
from kriglet.trainer.spacetime import SpaceTimeModel
from kriglet.trainer.spacetime.fitted import normal_intervals
from kriglet.trainer.tables import Table

log = logging.getLogger(__name__)


@dataclass
class SpaceTimeProgram(NetworkProgram):
    """A sensor's constant is its noise, 0 for a place; its tables are the profile and the scale.

    Tables and series are in ticks, and means are counted from `offset`.
    extra_variance: (week, period, served) the variance of the noise and of a place's profile.
    series: (served, steps, 2) means and deviations from step `first`.
    positions: (served, 2) as a query gives them; NaN for a sensor.
    """

    template = "spacetime"
    engine = IntegerSpaceTime
    observe_key = "per_reading"

    offset: int
    first: int
    in_degrees: bool | None
    extra_variance: FloatArray
    series: FloatArray
    positions: FloatArray

    @classmethod
    def lower(cls, model: SpaceTimeModel, target: Target) -> Self:
        """The largest program in the budget. `build`: one of a forecaster `kind`, `most` links."""
        trained = model.network()
        served, kernel = Served.of(trained, target.sensors, target.budget), trained.separable.kernel
        reader, n_served, count = trained.reader, len(served.labels), len(trained.sensors)
        time, parts = Timebase.of(reader.clock, trained.first), np.ones((reader.clock.period, 1))
        unit = 10.0**-served.decimals, served.offset

        @cache
        def links(own: int, most: int, factors: int) -> Links:
            return choose_links(kernel, served.points, own, count, most, factors)

        def build(most: int, kind: int) -> Any:
            # With a pooled regression, only a place needs a filter. Many must leave it room.
            learners, whole = None, trained.pooled if kind != FILTER else None
            measured = [own for own in served.sensors.tolist() if kind != FILTER and own < count]
            factors = MAX_SIZE if not whole or n_served <= 8 else MAX_SIZE - 3
            network, columns = ReducedNetwork.joining(
                [links(own, 1 if own in measured else most, factors) for own in served.sensors],
                *(parts, kernel.decay, served.noise, served.tables),
                listened_to(whole, measured, most) if whole else (),
            )
            columns = np.where(columns < count, columns, -1)
            pooled = ReducedPooled.of(whole, columns, n_served, *unit) if whole else None
            if trained.learners and kind == ADAPTIVE:
                learners = served_learners(trained.learners, columns[:n_served], *unit)
            learning = forecasters.learner_words(learners, time) if learners else []

            def packed(series: FloatArray) -> Blob:
                stored = series.shape[1]
                own = [*halves(served.offset), served.end - stored - time.base, stored]
                words = network.words(reader.clock, time, served.decimals, own)
                words += reals(served.extra_variance.transpose(2, 0, 1)) + reals(series)
                return pack(ENGINE, words, pooled, learning)

            # Neighbours must leave the series up to half the budget; it takes all that they leave.
            room = target.budget - len(packed(served.series[:, :0]).data)
            room = max(room, target.budget // 2 if most > 1 else 0)
            series = served.series[:, max(served.series.shape[1] - room // (8 * n_served), 0) :]
            return cls(
                blob=packed(series),
                network=network,
                reader=reader,
                time=time,
                labels=served.labels + [reader.sensors[c] for c in columns[n_served:]],
                columns=columns,
                decimals=served.decimals,
                last=trained.last,
                target_std=served.std,
                pooled=pooled,
                learners=learners,
                offset=served.offset,
                first=served.end - series.shape[1],
                in_degrees=trained.places.in_degrees,
                extra_variance=served.extra_variance,
                series=series,
                positions=served.positions,
            )

        program: Self = largest_within(target.budget, build, trained)
        if program.first > trained.first and trained.is_trained:
            stored = max(trained.last + 1 - program.first, 0)
            log.warning("The budget holds only the last %s steps of the series.", f"{stored:,}")
        return program

    def float_forecasts(self, schedule: Schedule) -> Intervals:
        """The mean, deviation and interval in floats, for each reading of a test `schedule`."""
        network, clock, pooled = self.network, self.reader.clock, self.pooled
        ticks = replace(schedule, values=np.rint(schedule.values / self._tick) - self.offset)
        profiled = with_profile(ticks, clock, network.tables[0], network.tables[1] ** 2)
        scale = np.sqrt(profiled.variance)
        extra_variance = look_up(self.extra_variance, clock, schedule.steps)
        values = pooled.forecaster.accepted(profiled, pooled.tracks) if pooled else profiled.values
        residuals, found = (values - profiled.profile) / scale, np.empty((2, *extra_variance.shape))
        for k, links in enumerate(network.filters):
            given = residuals[:, links.sensors], network.constants[links.sensors], network.decay
            mean, variance = filter_field(links, *given, schedule.latest)
            mean = profiled.profile[:, k] + scale[:, k] * mean
            found[0, :, k] = np.clip(mean, *self._bounds)
            found[1, :, k] = np.sqrt(extra_variance[:, k] + scale[:, k] ** 2 * variance)
        mean, std = (found[0] + self.offset) * self._tick, found[1] * self._tick
        intervals = np.array(self._normal(mean, std))
        if self.learners or (pooled and pooled.tracks):  # At sensors, these replace the filter.
            run = self._run_forecasters(ticks, profiled)
            measured = np.flatnonzero(self.columns[: len(self.served)] >= 0)
            mean, std, *_ = normal_intervals(run.forecasts, self._bounds)
            limits = [(end + self.offset) * self._tick for end in run.limits or self._bounds]
            own = self._normal((mean + self.offset) * self._tick, std * self._tick, limits)
            intervals[..., measured] = np.array(own)[..., measured]
        return Intervals(*intervals)

    def checks(self, count: int, seed: int, table: Table | None = None) -> list[Check]:
        """Adds a check of the stored series: at its steps, between them and beyond its ends."""
        rng, length = np.random.default_rng(seed), self.series.shape[1]
        live = super().checks(count, seed, table)
        count, quarter = count // 10 + 1, self.time.step // 4
        steps = self.first + rng.integers(-length // 10 - 2, length + length // 10 + 2, count)
        shares = rng.choice([0, 0, quarter, 3 * quarter], count) / self.time.step
        indices = rng.integers(len(self.served), size=count)
        this, following = (self._stored(s, indices) for s in (steps, steps + 1))
        expected = self._normal(*(this + shares[:, None] * (following - this)).T)
        calls = self._series_calls(steps + shares, indices)
        return [*live, check(self, "series", calls, 1 + np.arange(count), expected)]

    def timings(self, seed: int) -> dict[str, Timing]:
        calls = self._series_calls(self.last - np.arange(24, dtype=float), np.zeros(24, np.int64))
        return super().timings(seed) | {"per_series_query": Timing(calls, SERIES)}

    def predict_table(self, table: Table, run: Run) -> Columns:
        queries = read_queries(table, self.reader, self.in_degrees)
        indices = np.full(len(queries.times), -1)
        for k, position in enumerate(self.positions):
            here = np.isclose(queries.positions, position, rtol=1e-9).all(axis=1)
            indices[(queries.sensors == self.columns[k]) & (here | (queries.sensors >= 0))] = k
        kept = self._served_rows(table.name, indices)
        calls = self._series_calls(queries.times[kept], indices[kept])
        return self._predicted(queries, kept, calls, run)

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"series_steps": self.series.shape[1]}

    def template_values(self) -> dict[str, Any]:
        steps = np.r_[1.0 * self.last, self.first, self.first + self.series.shape[1] - 1]
        texts = self.reader.clock.times(steps).format()
        extra: dict[str, Any] = {"series_steps": self.series.shape[1]}
        extra |= {"recorded_time": self.time.ticks(steps[:1])[0]}
        extra |= zip(("recorded", "first", "last"), texts, strict=True)
        return super().template_values() | extra

    def to_record(self) -> Record:
        record = super().to_record()
        record.values |= {name: getattr(self, name) for name in ("offset", "first", "in_degrees")}
        record.arrays |= {name: getattr(self, name) for name in ("series", "positions")}
        record.arrays["further"] = self.extra_variance
        return record

    @classmethod
    def from_record(cls, record: Record, blob: Blob) -> Self:
        extra = {name: record.values[name] for name in ("offset", "first", "in_degrees")}
        extra |= {name: record.arrays[name] for name in ("series", "positions")}
        return cls(**cls._shared(record, blob), **extra, extra_variance=record.arrays["further"])

    @property
    def _tick(self) -> float:
        return float(10.0**-self.decimals)

    @property
    def tolerance(self) -> float:  # how far the node may be from the floats, in the readings' unit
        largest = np.abs(self.network.tables[..., : len(self.served)]).max()
        return float(max(TOLERANCE * self.target_std, self._tick * max(2, 1e-6 * largest)))

    @property
    def _bounds(self) -> tuple[float, float]:
        """The quantity's range, in ticks from the offset."""
        rules = self.pooled and self.pooled.forecaster.rules
        return (rules.floor, rules.ceiling) if rules else (-np.inf, np.inf)

    @property
    def range(self) -> list[float]:  # the quantity's floor and ceiling, in its own unit
        return [float((bound + self.offset) * self._tick) for bound in self._bounds]

    def _normal(self, mean: FloatArray, std: FloatArray, limits: Any = None) -> Intervals:
        floor, ceiling = self.range if limits is None else limits
        return Intervals.normal(mean, std).within(floor, ceiling, slack=self.tolerance)

    def _trained_forecasts(self, trained: Any, schedule: Schedule) -> Intervals:
        parts, new = np.array(super()._trained_forecasts(trained, schedule)), self.columns < 0
        if new.any():
            indices = np.flatnonzero(new)
            points = trained.places.locate(self.positions[indices])
            parts[..., indices] = trained.forecast_at(points, schedule)
        return Intervals(*parts)

    def _stored(self, steps: IntArray, indices: IntArray) -> FloatArray:
        """(n, 2) the stored series, and beyond it the profile."""
        clock, network, rows = self.reader.clock, self.network, steps - self.first
        at = (*clock.of_week(steps), indices)
        prior = np.sum(network.loadings[indices, 0] ** 2, axis=1) + network.unexplained[indices, 0]
        std = np.sqrt(self.extra_variance[at] + network.tables[1][at] ** 2 * prior)
        moments = np.column_stack([np.clip(network.tables[0][at], *self._bounds), std])
        stored = (rows >= 0) & (rows < self.series.shape[1])
        moments[stored] = self.series[indices[stored], rows[stored]]
        return (moments + np.array([self.offset, 0])) * self._tick

    def _series_calls(self, steps: FloatArray, indices: IntArray) -> list[Call]:
        asked = zip(self.time.ticks(steps), indices.tolist(), strict=True)
        return [Call(RESTART), *(Call(SERIES, values) for values in asked)]

    def simulate(self, steps: IntArray, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        profile, scale = (look_up(table, self.reader.clock, steps) for table in self.network.tables)
        if self.learners and not self.learners.shape.rows:  # Any smooth series will do.
            profile, scale = 1e6 * (20 + 3 * np.sin(steps / 4))[:, None], 0 * scale + 1e6
        residuals = 0.7 * (rng.standard_normal((len(steps), 1)) + rng.standard_normal(scale.shape))
        return np.rint(self.offset + profile + scale * residuals) * self._tick, np.ones(scale.shape)

    def observe_arguments(self, value: float, exposure: float) -> tuple[int, ...]:
        return (int(np.clip(np.rint(value / self._tick), -(2.0**62), 2.0**62)),)

    def ask_arguments(self, exposure: float) -> tuple[int, ...]:
        return ()

    def decode(self, answers: Sequence[Answer]) -> FloatArray:
        """(n, 4) mean, deviation, low and high; within an answer's limits, or else the range."""
        rows = np.tile([np.nan, np.nan, *self.range], (len(answers), 1))
        for row, answer in zip(rows, answers, strict=True):
            row[: len(answer.values)] = np.array(answer.values, float) / 10.0**self.decimals
        return np.column_stack(self._normal(rows[:, 0], rows[:, 1], rows.T[2:]))
