"""Turn a trained `CountModel` into a blob that forecasts counts for a few sensors on one node.

The blob holds each sensor's profile (its mean count by day type and time of day), and the best
forecaster that fits the budget: one that learns online, the pooled regression, or the
Poisson log-normal model's Kalman filter. A "tick" is the unit of any integer on the node.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from kriglet.codegen.blob import Blob
from kriglet.codegen.counts.reference import COUNT_TICKS, ENGINE, IntegerCounts
from kriglet.codegen.filter.core import MAX_SIZE
from kriglet.codegen.network import forecasters
from kriglet.codegen.network.budget import ADAPTIVE, FILTER, check_served, largest_within
from kriglet.codegen.network.forecasters import ReducedPooled, listened_to, pack, served_learners
from kriglet.codegen.network.program import TOLERANCE, NetworkProgram
from kriglet.codegen.network.reduced import Links, ReducedNetwork, factorise, informative, reals
from kriglet.codegen.network.reference import ASK
from kriglet.codegen.network.timebase import Timebase
from kriglet.codegen.program import RESTART, Answer, Call, Run, Target
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.model import Columns
from kriglet.trainer.counts import CountModel
from kriglet.trainer.counts.filtering import CountFilter
from kriglet.trainer.counts.fitted import CountNetwork
from kriglet.trainer.counts.predictive import MIN_EXCESS, Calibration, NegBinomial, count_intervals
from kriglet.trainer.network.data.ids import match_sensors, split_sensors, unknown_sensor
from kriglet.trainer.network.data.queries import read_queries
from kriglet.trainer.network.data.schedule import Intervals, Schedule
from kriglet.trainer.network.fitted import with_profile
from kriglet.trainer.network.stats.profile import look_up
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import quoted

log = logging.getLogger(__name__)

_MAX_INFLATION = 4  # that of ρ = 0.6; the formula has no bound as ρ nears 1
_EXPOSURE_DIGITS = 6  # of a typical exposure, as an integer on the node


@dataclass
class CountProgram(NetworkProgram):
    """The blob, and the same forecasts in floats. `network.constants` are the dispersions."""

    template = "counts"
    engine = IntegerCounts
    observe_key = "per_count"

    calibration: Calibration

    @classmethod
    def lower(cls, model: CountModel, target: Target) -> Self:
        """The largest program in the budget. `build`: one of a forecaster `kind`, `most` links."""
        trained = model.network()
        covariance, reader = trained.covariance, trained.reader
        served, parts = _served(trained, target.sensors), covariance.parts[: reader.clock.period]
        time = Timebase.of(reader.clock, trained.first)
        typical, calibration = reader.exposure.typical or 1, trained.calibration
        decimals = _EXPOSURE_DIGITS - 1 - math.floor(math.log10(typical))
        tick = 10.0**-decimals
        noise = covariance.dispersions / np.maximum(trained.profile.mean(axis=(0, 1)), 1e-12)

        def links(sensor: int, most: int) -> Links:  # of its filter: the most informative sensors
            cluster = covariance.members(covariance.clusters[sensor])
            cluster = np.r_[sensor, cluster[cluster != sensor]]
            kept = cluster[informative(covariance.spatial(cluster), noise[cluster])[:most]]
            factors = MAX_SIZE // parts.shape[1]
            found = factorise(kept, covariance.spatial(kept), noise[kept], factors)
            return found._replace(unexplained=found.unexplained * _inflation(covariance.temporal))

        def build(most: int, kind: int) -> Any:
            learners, own, whole = None, calibration, trained.pooled if kind != FILTER else None
            if trained.learners and kind == ADAPTIVE:
                learners = served_learners(trained.learners, np.array(served))
                own = own._replace(widening=float(np.expm1(covariance.scales[0] ** 2)))
            unlinked = [Links(np.array([s]), np.zeros((1, 1)), np.zeros(1)) for s in served]
            network, columns = ReducedNetwork.joining(
                [links(sensor, most) for sensor in served] if kind == FILTER else unlinked,
                parts if kind == FILTER else parts[:, :1],
                *(covariance.theta_t, covariance.dispersions, trained.profile[None]),
                listened_to(whole, served, most) if whole else (),
            )
            pooled = ReducedPooled.of(whole, columns, len(served)) if whole else None
            constants = tick / typical, own.trust, own.widening, own.bunching + MIN_EXCESS
            words = network.words(reader.clock, time, decimals, reals(np.array(constants)))
            learning = forecasters.learner_words(learners, time) if learners else []
            return cls(
                blob=pack(ENGINE, words, pooled, learning),
                network=network,
                reader=reader,
                time=time,
                labels=[reader.sensors[c] for c in columns],
                columns=columns,
                decimals=decimals,
                last=trained.last,
                target_std=float(trained.stds[served].max()),
                pooled=pooled,
                learners=learners,
                calibration=own,
            )

        return largest_within(target.budget, build, trained)

    def float_forecasts(self, schedule: Schedule, stuck: bool = True) -> Intervals:
        """The mean, deviation and interval in floats, for each reading of a test `schedule`.

        Unless `stuck`, a stuck sensor is forecast as a working one.
        """
        network, answers = self.network, []
        exposure = np.rint(schedule.exposure * self._typical) / self._typical
        if self.pooled or self.learners:
            tables = network.tables[0], np.zeros(network.tables[0].shape)
            schedule = replace(schedule, exposure=exposure)
            profiled = with_profile(schedule, self.reader.clock, *tables)
            if not self.pooled:
                ratio = network.constants + self.calibration.widening * profiled.profile
                profiled = profiled._replace(variance=profiled.profile * ratio)
            run = self._run_forecasters(schedule, profiled)
            if stuck:
                return count_intervals(run.forecasts, run.limits)
            return NegBinomial.of(run.forecasts).intervals()
        means = look_up(network.tables[0], self.reader.clock, schedule.steps) * exposure
        for links in network.filters:
            order = np.argsort(links.sensors)  # in which the device is given them
            sensors, loadings, unexplained = Links._make(part[order] for part in links)
            dispersions, own = network.constants[sensors], order.argmin()
            spatial = (np.eye(loadings.shape[1]), loadings, unexplained, dispersions)
            one = CountFilter(*spatial, network.parts, network.decay, self.calibration.trust)
            given = schedule.steps[0], schedule.values[:, sensors], means[:, sensors]
            counts = self.calibration.predictive(*one.run(*given, schedule.latest), dispersions)
            answers.append([part[:, own] for part in counts.intervals()])
        return Intervals(*np.stack(answers, axis=2))

    def predict_table(self, table: Table, run: Run) -> Columns:
        queries = read_queries(table, self.reader, None)
        indices = np.full(len(self.reader.sensors), -1)
        indices[self.columns[: len(self.served)]] = range(len(self.served))
        kept = self._served_rows(table.name, indices := indices[queries.sensors])
        exposure = self.reader.exposure.of_rows(table)[queries.complete][kept]
        times = self.time.ticks(queries.times[kept])
        asked = zip(times, indices[kept].tolist(), exposure, strict=True)
        calls = [Call(RESTART), *(Call(ASK, (t, k, *self.ask_arguments(e))) for t, k, e in asked)]
        return self._predicted(queries, kept, calls, run)

    def template_values(self) -> dict[str, Any]:
        exposure = {"typical": round(self._typical), "exposed": bool(self.reader.exposure.typical)}
        return super().template_values() | exposure

    def to_record(self) -> Record:
        record = super().to_record()
        record.values["calibration"] = self.calibration._asdict()
        return record

    @classmethod
    def from_record(cls, record: Record, blob: Blob) -> Self:
        calibration = Calibration(**record.values["calibration"])
        return cls(**cls._shared(record, blob), calibration=calibration)

    @property
    def _typical(self) -> float:
        """The typical exposure, in ticks."""
        return float((self.reader.exposure.typical or 1) * 10.0**self.decimals)

    @property
    def tolerance(self) -> float:  # how far the node may be from the floats, in counts
        largest = self.network.tables[..., : len(self.served)].max()
        return float(max(TOLERANCE * self.target_std, 1e-5 * largest, 2 / COUNT_TICKS))

    def slack(self, schedule: Schedule) -> FloatArray:
        """How far an interval's ends may be off: 1 + σ (0.03 + 0.1 (σ/μ)²), for σ/μ up to 10.
        A node finds them from only three moments.
        """
        expected = self.float_forecasts(schedule, stuck=False)
        variation = np.minimum(expected.std / np.maximum(expected.mean, 1e-300), 10)
        return np.asarray(1 + expected.std * (0.03 + 0.1 * variation**2))

    def simulate(self, steps: IntArray, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """Poisson log-normal counts about the profile, and exposures: a quarter are not 1."""
        means = look_up(self.network.tables[0], self.reader.clock, steps)
        exposure = rng.choice([1, 1, 1, 1, 1, 1, 0.5, 1.25], means.shape)
        log_rates = 0.1 * (rng.standard_normal((len(steps), 1)) + rng.standard_normal(means.shape))
        return 1.0 * rng.poisson(means * exposure * np.exp(log_rates)), exposure

    def observe_arguments(self, value: float, exposure: float) -> tuple[int, ...]:
        return int(value), *self.ask_arguments(exposure)

    def ask_arguments(self, exposure: float) -> tuple[int, ...]:
        return (min(round(exposure * self._typical), 2**62),)

    def decode(self, answers: Sequence[Answer]) -> FloatArray:  # mean, std, low, high
        rows = [answer.values or (np.nan,) * 4 for answer in answers]
        return np.array(rows, float).reshape(-1, 4) / (COUNT_TICKS, COUNT_TICKS, 1, 1)


def _inflation(temporal: FloatArray) -> float:
    """(1 + ρ) / (1 − ρ), for the lag-1 autocorrelation ρ. A filter takes the variance that its
    factors leave as white noise. It is AR(1), so it must be inflated, or neighbours dominate.
    """
    rho = max(np.trace(temporal, 1) / np.trace(temporal), 0)
    return float(min((1 + rho) / (1 - rho), _MAX_INFLATION))


def _served(trained: CountNetwork, names: Sequence[str]) -> list[int]:
    """The sensors named, or else the busiest."""
    if not names and not trained.is_trained:
        return list(range(len(trained.sensors)))
    if not names:
        name = quoted(trained.sensors[trained.busiest])
        log.info("Serving the busiest sensor, %s. Choose others with --serve.", name)
        return [trained.busiest]
    names = [name for text in names for name in split_sensors(str(text), trained.sensors)]
    indices = match_sensors(names, trained.sensors)
    if (indices < 0).any():
        raise unknown_sensor("--serve", names[int(indices.argmin())], trained.sensors)
    served = list(dict.fromkeys(indices.tolist()))
    check_served(len(served))
    return served
