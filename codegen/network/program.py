"""The base class of the counts and spacetime programs, each a blob with its model in floats.

It turns a table of readings into device calls (observe this, forecast that), and their answers into
forecasts. A node "serves" the sensors that it forecasts, and hears some more that inform those.
"""

import logging
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from random import Random
from typing import Any, ClassVar

import numpy as np

from kriglet.codegen.blob import Blob
from kriglet.codegen.loss import Comparison, Predictions, compare
from kriglet.codegen.names import member_names
from kriglet.codegen.network import checks, events
from kriglet.codegen.network.checks import simulated
from kriglet.codegen.network.forecasters import ReducedPooled
from kriglet.codegen.network.integer_learner import MISSING, state_words
from kriglet.codegen.network.reduced import ReducedNetwork
from kriglet.codegen.network.reference import ASK, INPUTS, OBSERVE, SAVE, SEAL, IntegerNetwork
from kriglet.codegen.network.timebase import Timebase
from kriglet.codegen.program import RESTART, Answer, Call, Check, Program, Run, Timing, Trial
from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.model import Columns
from kriglet.trainer.network.data.inputs import INPUT_ONE
from kriglet.trainer.network.data.queries import Queries
from kriglet.trainer.network.data.reader import Reader
from kriglet.trainer.network.data.readings import ColumnRoles, Readings
from kriglet.trainer.network.data.schedule import Intervals, Schedule, forecast_columns
from kriglet.trainer.network.diagnostics import warn_of_faults
from kriglet.trainer.network.fitted import FittedNetwork
from kriglet.trainer.network.forecasters import ForecastRun, run_forecasters
from kriglet.trainer.network.learner.layout import ALARM, CURVE, DOUBTED, KNOTS, STUCK
from kriglet.trainer.network.learner.learner import Learners, parts_of
from kriglet.trainer.network.pooled.forecaster import ProfiledReadings
from kriglet.trainer.network.stats.faults import list_faults
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import counted, listed

log = logging.getLogger(__name__)

TOLERANCE = 1e-3  # of the readings' deviation: how far a node may be from the model in floats
_MIN_STEPS = 24  # that the loss and the cost of a call are measured on
_VALUES = ("labels", "decimals", "last", "target_std")


@dataclass
class NetworkProgram(Program):
    """labels, columns: each device sensor's name, and its column in the readings or −1.

    decimals: of an exposure or of a reading. last: the training data's last step.
    network: weekly tables and Kalman filters. pooled: the regression that all sensors share (blob
    version 2). learners: each served sensor's online forecaster (version 3).
    """

    engine: ClassVar[type[IntegerNetwork]]
    observe_key: ClassVar[str]  # in `timings`
    bound = None
    # The seal is a checksum of the state, so it shows a wrong bit before any forecast does.
    readout = (Call(SEAL), Call(SAVE, (0,)))

    blob: Blob
    network: ReducedNetwork
    reader: Reader
    time: Timebase
    labels: list[str]
    columns: IntArray
    decimals: int
    last: int
    target_std: float
    pooled: ReducedPooled | None
    learners: Learners | None

    @property
    def state_words(self) -> int:  # of 64 bits each
        learning = state_words(self.learners.shape, len(self.served)) if self.learners else 0
        return self.network.state_words + learning + (self.pooled.state_words if self.pooled else 0)

    @property
    def inputs(self) -> tuple[str, ...]:  # the names of those that the node takes, such as rain
        return self.reader.columns.inputs if self.learners else ()

    @property
    def served(self) -> list[str]:
        return self.labels[: len(self.network.links)]

    @property
    def measured(self) -> list[int]:
        """The device's sensors that take readings, as an unmeasured place does not."""
        return np.flatnonzero(self.columns >= 0).tolist()

    @property
    def range(self) -> list[float]:
        """The least and the most that the quantity can be, in its own unit."""
        return [0.0, np.inf]

    @abstractmethod
    def float_forecasts(self, schedule: Schedule) -> Intervals:
        """(steps, served) forecasts in floats. Here and below, columns are the device's sensors."""

    @abstractmethod
    def simulate(self, steps: IntArray, rng: np.random.Generator) -> tuple[FloatArray, FloatArray]:
        """Likely values and their exposure, each (steps, sensors)."""

    @abstractmethod
    def observe_arguments(self, value: float, exposure: float) -> tuple[int, ...]:
        """What follows the time and the sensor in a call to observe."""

    @abstractmethod
    def ask_arguments(self, exposure: float) -> tuple[int, ...]:
        """What follows the time and the sensor in a call for a forecast."""

    @abstractmethod
    def decode(self, answers: Sequence[Answer]) -> FloatArray:
        """(n, 4) mean, deviation, low and high."""

    @property
    @abstractmethod
    def tolerance(self) -> float:
        """How far the device may be from the reduced float model."""

    def reference(self, calls: Sequence[Call]) -> list[Answer]:
        return list(map(self.engine(self.blob).call, calls))

    def calls(self, schedule: Schedule) -> tuple[list[Call], IntArray]:
        """A schedule's calls from a fresh start, and (steps, served) each forecast's index."""
        times, calls = self.time.ticks(schedule.steps.astype(float)), [Call(RESTART)]
        places, wanted = np.zeros((len(times), len(self.served)), np.int64), 0
        for row in range(-1, len(times)):
            if self.inputs and row >= 0:
                calls.append(self._inputs_call(schedule, row, times[row], ahead=0))
            values, exposure = schedule.values[row], schedule.exposure[row]
            for sensor in np.flatnonzero(~np.isnan(values) & (row >= 0)).tolist():
                given = self.observe_arguments(values[sensor], exposure[sensor])
                calls.append(Call(OBSERVE, (times[row], sensor, *given)))
            while wanted < len(times) and schedule.latest[wanted] <= row:
                if self.inputs:
                    calls.append(self._inputs_call(schedule, wanted, times[wanted], ahead=1))
                for sensor in range(places.shape[1]):
                    places[wanted, sensor] = len(calls)
                    given = self.ask_arguments(schedule.exposure[wanted, sensor])
                    calls.append(Call(ASK, (times[wanted], sensor, *given)))
                wanted += 1
        return calls, places

    def _inputs_call(self, schedule: Schedule, row: int, time: int, ahead: int) -> Call:
        values = [np.nan] * len(self.inputs) if schedule.inputs is None else schedule.inputs[row]
        ticks = (MISSING if np.isnan(value) else round(value * INPUT_ONE) for value in values)
        return Call(INPUTS, (time, ahead, *ticks))

    def likely_inputs(self, count: int, rng: np.random.Generator) -> FloatArray | None:
        """(count, inputs) that wander over the range of training and beyond it, with holes."""
        if not (self.inputs and self.learners):
            return None
        low, high = np.zeros(len(self.inputs)), np.full(len(self.inputs), 30)
        if self.learners.shape.rows:
            curves = parts_of(self.learners.shape, self.learners.constants)[0][0]
            low, high = curves[:: 2 * CURVE], curves[KNOTS - 1 :: 2 * CURVE]
        angles = np.cumsum(rng.normal(0.2, 0.3, (count, len(low))), axis=0)
        values = np.round(low + (high - low) * (0.5 + 0.6 * np.sin(angles)), 6)
        return np.where(rng.random(values.shape) < 0.1, np.nan, values)

    def _run_forecasters(self, schedule: Schedule, profiled: ProfiledReadings) -> ForecastRun:
        """The float forecasts of the served sensors, by the pooled regression and learners."""
        pooled = self.pooled.forecaster if self.pooled and self.pooled.tracks else None
        run = run_forecasters(pooled, self.learners, self.reader.clock, schedule, profiled)
        served = [part[:, : len(self.served)] for part in run.forecasts]
        return run._replace(forecasts=type(run.forecasts)(*served))

    def schedule(self, readings: Readings, ahead: int) -> Schedule:
        """The readings of the device's sensors, each step to be forecast from `ahead` before."""
        return self._taken(Schedule.of(readings, ahead))

    def _taken(self, whole: Schedule) -> Schedule:  # only the columns of the device's sensors
        values = np.where(self.columns >= 0, whole.values[:, self.columns], np.nan)
        return replace(whole, values=values, exposure=whole.exposure[:, self.columns])

    def forecast(self, readings: Readings, ahead: int, run: Run) -> Columns:
        """The columns of `kriglet forecast` for the served sensors, from a device's answers."""
        schedule = self.schedule(readings, ahead)
        calls, places = self.calls(schedule)
        answers = self._accepted(calls, run(calls))
        statuses = np.zeros(schedule.values.shape, np.int64)
        observed = (a.status for c, a in zip(calls, answers, strict=True) if c.operation == OBSERVE)
        statuses[~np.isnan(schedule.values)] = list(observed)
        stuck, doubted = statuses & STUCK > 0, statuses & DOUBTED > 0
        faults = list_faults(schedule.steps, schedule.values, stuck, doubted)
        named = replace(readings, sensors=self.labels)
        warn_of_faults(named, faults, "The node gave such readings little weight.")
        alarms = statuses[:, : len(self.served)] & ALARM > 0 if self.learners else None
        intervals = self.answered(places, answers)
        return forecast_columns(readings, schedule, self.served, intervals, alarms)

    def trial(self, model: Any, count: int, seed: int, table: Table | None = None) -> Trial:
        """Compare the node with the trained model, which hears every sensor that there is."""
        trained: FittedNetwork = model.network()
        columns = self.columns[: len(self.served)]
        if table is None:
            each = len(self.labels) + len(self.served)
            whole, truth = trained.sample_schedule(max(count // each, _MIN_STEPS), seed), None
            inputs = self.likely_inputs(len(whole.steps), np.random.default_rng(seed))
            whole = replace(whole, inputs=inputs)
        else:
            whole = Schedule.of(self.reader.read(table, None, ColumnRoles()), 1)
            truth = self._taken(whole).values[:, : len(columns)]
        if (columns < 0).all():  # A place is asked about the present, not the next step.
            whole = replace(whole, latest=np.arange(len(whole.steps)))
        calls, places = self.calls(self._taken(whole))
        expected = Predictions(*self._trained_forecasts(trained, whole))
        spread = np.where(columns >= 0, trained.stds[columns], self.target_std)

        def judge(answers: Sequence[Answer]) -> Comparison:
            node = Predictions(*self.answered(places, answers))
            return compare(expected, node, spread, truth, are_counts=self.template == "counts")

        return Trial(calls, judge)

    def remedy(self) -> str:
        return (
            f"The node listens to {counted(len(self.labels), 'sensor')}. Export it with more "
            "--flash, or --serve fewer sensors, so that it has room for more neighbours."
        )

    def checks(self, count: int, seed: int, table: Table | None = None) -> list[Check]:
        rng, each = np.random.default_rng(seed), len(self.labels) + len(self.served)
        found = [
            checks.run_check(self, "simulated steps", simulated(self, 0.7 * count / each, rng)),
            checks.sleep_check(self, simulated(self, min(0.1 * count / each, 200), rng)),
            checks.odd_check(self, min(count // 10 + 1, 2000), rng),
        ]
        if table is not None:
            readings = self.reader.read(table, None, ColumnRoles())
            found.append(checks.run_check(self, "your rows", self.schedule(readings, 1)))
        return found

    def rare_events(self, rng: Random) -> Iterator[list[Call]]:
        return events.rare_events(self, rng)

    def timings(self, seed: int) -> dict[str, Timing]:
        calls, _ = self.calls(simulated(self, _MIN_STEPS, np.random.default_rng(seed)))
        return {"per_query": Timing(calls, ASK), self.observe_key: Timing(calls, OBSERVE)}

    def describe(self, call: Call) -> str:
        if 1 <= call.operation <= 3 and len(call.values) >= 2:  # OBSERVE, ASK or SERIES
            ticks, sensor, *rest = call.values
            step = self.time.base + (ticks - self.time.origin) / self.time.step
            if 0 <= sensor < len(self.labels) and abs(step - self.last) < 1e6:
                time = self.reader.clock.times(np.array([step])).format()[0]
                verb = "observe" if call.operation == OBSERVE else "ask about"
                return f"{verb} {self.labels[sensor]} at {time}" + (f": {rest}" if rest else "")
        return f"operation {call.operation} with {list(call.values)}"

    def summary(self) -> dict[str, Any]:
        return {
            "served": self.served,
            "neighbours": len(self.labels) - len(self.served),
            "filter_size": self.network.loadings.shape[2] * self.network.parts.shape[1],
            "state_bytes": 8 * self.state_words,
            "judges_readings": bool(self.pooled or self.learners),
            "learns": self.learners is not None,
            "tolerance": self.tolerance,
        }

    def template_values(self) -> dict[str, Any]:
        clock = self.reader.clock
        # An example starts mid-morning, on the day after the training data.
        step = (self.last // clock.period + 1) * clock.period + clock.period // 3
        values, exposure = self.simulate(step + np.arange(3), np.random.default_rng(0))
        sensors = _macros("sensor", self.labels)
        return {
            "sensors": [s | {"place": c < 0} for s, c in zip(sensors, self.columns, strict=True)],
            "served": len(self.served),
            "state_words": self.state_words,
            "judges": bool(self.pooled or self.learners),
            "learns": self.learners is not None,
            "inputs": _macros("input", self.inputs),
            "decimals": self.decimals,
            "is_date": clock.is_date,
            "is_monthly": bool(clock.month_day),
            "time": self.time,
            "step_text": clock.step_text(),
            "example_time": self.time.ticks(np.array([1.0 * step]))[0],
            "example_time_text": clock.times(np.array([step])).format()[0],
            "example_values": values,
            "example_exposure": exposure,
        }

    def to_record(self) -> Record:
        values = {name: getattr(self, name) for name in _VALUES} | {"time": self.time._asdict()}
        record = Record(values, {"columns": self.columns})
        record.nest(network=self.network, reader=self.reader, watches=self.pooled)
        return record.nest(learners=self.learners)

    @staticmethod
    def _shared(record: Record, blob: Blob) -> dict[str, Any]:
        """This class's fields, from a record."""
        reader = Reader.from_record(record.part("reader"))
        network = ReducedNetwork.from_record(record.part("network"))
        sizes = reader.clock, len(network.links)
        return {
            "blob": blob,
            "network": network,
            "reader": reader,
            "learners": record.optional("learners", Learners.from_record, *sizes),
            "time": Timebase(**record.values["time"]),
            "pooled": record.optional("watches", ReducedPooled.from_record),
            "columns": record.arrays["columns"],
            **{name: record.values[name] for name in _VALUES},
        }

    def _accepted(self, calls: Sequence[Call], answers: list[Answer]) -> list[Answer]:
        """The answers, unless the device refused a call."""
        for call, answer in zip(calls, answers, strict=True):
            if answer.status < 0:
                raise InputError(
                    f"the device refused to {self.describe(call)}. Check the value and its unit."
                )
        return answers

    def _predicted(self, queries: Queries, kept: BoolArray, calls: list[Call], run: Run) -> Columns:
        """`predict`'s columns. calls: a restart, and one for each `kept` query, which is served."""
        moments = np.full((len(kept), 4), np.nan)
        moments[kept] = self.decode(self._accepted(calls, run(calls))[1:])
        return queries.columns(moments[:, 0], moments[:, 1])

    def _served_rows(self, name: str, indices: IntArray) -> BoolArray:
        """Which queries the device can answer, given the served sensor of each, or −1."""
        advice = f"The device serves {listed(self.served, 4)}; export with --serve for others."
        if len(indices) and (indices < 0).all():
            raise InputError(f"no row of {name} is about what the device serves. {advice}")
        if others := int((indices < 0).sum()):
            log.warning("%s: no answer for %s. %s", name, counted(others, "row"), advice)
        return indices >= 0

    def slack(self, schedule: Schedule) -> FloatArray | None:
        """How far the way in which a device finds an interval's ends may move them, if at all."""
        return None

    def answered(self, places: IntArray, answers: Sequence[Answer]) -> Intervals:
        """The answers at these places among the calls."""
        decoded = self.decode([answers[at] for at in places.ravel().tolist()])
        return Intervals(*decoded.T.reshape(4, *places.shape))

    def _trained_forecasts(self, trained: Any, schedule: Schedule) -> Intervals:
        """(steps, served) the trained model's forecasts, for a schedule of all its sensors."""
        columns = self.columns[: len(self.served)]
        return Intervals(*(part[:, columns] for part in trained.forecast_schedule(schedule)))


def _macros(kind: str, labels: Sequence[str]) -> list[dict[str, Any]]:
    members = member_names([f"{kind} {label}" for label in labels])
    return [{"label": a, "macro": b.upper()} for a, b in zip(labels, members, strict=True)]
