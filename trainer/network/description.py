"""A fitted model as codegen and the figures see it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from kriglet.trainer.arrays import FloatArray, IntArray
from kriglet.trainer.model import Columns
from kriglet.trainer.network.clock import Clock
from kriglet.trainer.network.forecast import Outlook, Schedule, forecast_columns
from kriglet.trainer.network.places import Places
from kriglet.trainer.network.reader import Reader
from kriglet.trainer.network.readings import Readings


@dataclass(frozen=True, eq=False)
class Network(ABC):
    """first, last: the training table's steps. types: (week,) each weekday's type.

    spreads: (sensors,) the deviation of each one's readings. profile: (week, period, sensors).
    """

    reader: Reader
    places: Places
    first: int
    last: int
    types: IntArray
    spreads: FloatArray
    profile: FloatArray

    @property
    def clock(self) -> Clock:
        return self.reader.clock

    @property
    def sensors(self) -> list[str]:
        return self.reader.sensors

    def forecast(self, readings: Readings, ahead: int) -> Columns:
        """The columns of `kriglet forecast`."""
        schedule = Schedule.of(readings, ahead)
        return forecast_columns(readings, schedule, readings.sensors, self.expect(schedule))

    @abstractmethod
    def expect(self, schedule: Schedule) -> Outlook:
        """Every sensor's forecast for each step, from the rows that the step may use."""

    @abstractmethod
    def typical(self, steps: int, seed: int) -> Schedule:
        """Up to `steps` steps of readings like the real ones, each forecast from those before."""
