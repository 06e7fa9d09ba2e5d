"""What a model of a sensor network holds, whichever its family."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import fields, replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np

from kriglet.trainer.archive import Record
from kriglet.trainer.arrays import FloatArray
from kriglet.trainer.errors import InputError
from kriglet.trainer.model import Columns, Model
from kriglet.trainer.network.clock import Clock
from kriglet.trainer.network.description import Network
from kriglet.trainer.network.places import Places
from kriglet.trainer.network.profile import type_names, with_calendar
from kriglet.trainer.network.reader import Exposure, Reader
from kriglet.trainer.network.readings import Layout, Readings
from kriglet.trainer.tables import ReadOptions, Source, read_table


class NetworkModel(Model):
    """A dataclass of settings, which `fit` gives the rest.

    profile_: (days of the week, steps of the day, sensors) the usual reading.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    _counts: ClassVar[bool]

    day_types: str | None
    holidays: Sequence[object]
    profile_: FloatArray

    @property
    def sensors_(self) -> list[str]:
        """The sensors' ids."""
        return self._reader.sensors

    @property
    def _clock(self) -> Clock:
        return self._reader.clock

    @property
    def _reader(self) -> Reader:
        if not hasattr(self, "_kept_reader"):
            raise InputError(f"this {type(self).__name__} is not fitted. Call `fit` first.")
        return self._kept_reader

    def predict(
        self, queries: Source, *, latent: bool = False, options: ReadOptions | None = None
    ) -> Columns:
        """mean, std for each row of a table: a time, and a sensor or a position."""
        return self.predict_table(read_table(queries, options), latent=latent)

    def summary(self) -> dict[str, Any]:
        clock = self._clock
        first, last = clock.times(np.array([self._first, self._last])).format()
        return {
            **self._places.summary(),
            "first": first,
            "last": last,
            "step": clock.step_text(),
            "steps_a_day": clock.period,
            "missing": self._missing,
            "day_types": type_names(clock, self._types) if clock.week > 1 else [],
            "holidays": len(clock.holidays),
        }

    @abstractmethod
    def network(self) -> Network:
        """All that was fitted, for codegen and the figures."""

    def _described(self) -> dict[str, Any]:
        """The fields that every `Network` has."""
        return {
            "reader": self._reader,
            "places": self._places,
            "first": self._first,
            "last": self._last,
            "types": self._types,
            "spreads": self._spreads,
            "profile": self.profile_,
        }

    def _begin(
        self, readings: Readings, places: Places, layout: Layout, exposure: Exposure
    ) -> None:
        """Keep what describes the table, and find its calendar."""
        given = [self.holidays] if isinstance(self.holidays, str) else self.holidays
        holidays, rates = readings.clock.days_of(given), readings.values / readings.exposure
        clock, self._types = with_calendar(
            readings.clock, readings.steps, rates, self.day_types, holidays
        )
        columns = replace(layout, exposure=None)
        self._kept_reader = Reader(clock, readings.sensors, self._counts, columns, exposure)
        self._places = places
        self._first, self._last = int(readings.steps.min()), int(readings.steps.max())
        self._missing = float(np.isnan(readings.values).mean())
        self._spreads = np.sqrt(np.nanvar(readings.values, axis=0))

    def _to_record(self) -> Record:
        reader = self._reader.to_record()
        settings = {field.name: _plain(getattr(self, field.name)) for field in fields(self)}
        values = {"first": self._first, "last": self._last, "missing": self._missing}
        arrays = {"profile": self.profile_, "types": self._types, "spreads": self._spreads}
        record = Record(values | {"settings": settings}, arrays)
        record.put("reader", reader)
        record.put("places", self._places.to_record())
        return record

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        values, arrays = record.values, record.arrays
        model = cls(**values["settings"])
        model._kept_reader = Reader.from_record(record.part("reader"))
        model._places = Places.from_record(record.part("places"))
        model._first, model._last = int(values["first"]), int(values["last"])
        model._missing = float(values["missing"])
        model.profile_, model._types = arrays["profile"], arrays["types"]
        model._spreads, clock = arrays["spreads"], model._clock
        if (
            model.profile_.shape != (clock.week, clock.period, len(model.sensors_))
            or not np.isfinite(model.profile_).all()
            or model._places.ids != model.sensors_
            or model._spreads.shape != (len(model.sensors_),)
            or model._types.shape != (clock.week,)
            or not np.isin(model._types, range(7)).all()
        ):
            raise ValueError("the profile does not fit the sensors and the clock")
        return model


def check_range(name: str, value: object, low: int, high: int) -> None:
    """Refuse a setting that is not a whole number from `low` to `high`."""
    if not (isinstance(value, Integral) and low <= int(value) <= high):
        raise InputError(f"{name} is {value}. Give a whole number from {low:,} to {high:,}.")


def _plain(setting: Any) -> Any:
    if setting is None or isinstance(setting, str | int | float):
        return setting
    return setting.item() if isinstance(setting, np.generic) else [str(item) for item in setting]
