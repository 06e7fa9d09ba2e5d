"""What a model of a sensor network holds, whichever its family."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError, check_range
from kriglet.trainer.core.model import Columns, Model
from kriglet.trainer.network.adaptive.fitting import fit_forecaster
from kriglet.trainer.network.adaptive.forecaster import Course
from kriglet.trainer.network.adaptive.kin import Prior
from kriglet.trainer.network.clock import Clock
from kriglet.trainer.network.description import Learnt, Network
from kriglet.trainer.network.faults import Screening, screened
from kriglet.trainer.network.forecast import Outlook
from kriglet.trainer.network.places import Geography, Places, read_places
from kriglet.trainer.network.profile import type_names, with_calendar
from kriglet.trainer.network.reader import Exposure, Reader
from kriglet.trainer.network.readings import Layout, Readings, read_training
from kriglet.trainer.network.remarks import fault_rows, unseen_days, warn_of_faults
from kriglet.trainer.network.scorecard import Scorecard, usual_horizons
from kriglet.trainer.tables import ReadOptions, Source, read_table

_SCORED_CELLS, _MOST_FAULTS = 20_000, 20


@dataclass(eq=False, kw_only=True)
class NetworkModel(Model):
    """The settings that both families have. `fit` gives the rest.

    time, sensor, value: columns of the readings. lat, lon: columns of the sensors.
    step, period, day_types, holidays: the calendar; see docs/networks.md.
    profile_: (days of the week, steps of the day, sensors) the usual reading.
    """

    _counts: ClassVar[bool]

    time: str | None = None
    sensor: str | None = None
    value: str | None = None
    lat: str | None = None
    lon: str | None = None
    step: str | float | None = None
    period: int | None = None
    day_types: str | None = None
    holidays: Sequence[object] = ()
    seed: int = 0

    def __post_init__(self) -> None:
        # Set by fitting. They are declared here so as not to become arguments.
        self.profile_: FloatArray
        self._learnt: Learnt | None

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

    def forecast(
        self,
        readings: Source,
        *,
        ahead: int = 1,
        exposure: "Source | None" = None,
        time: str | None = None,
        sensor: str | None = None,
        value: str | None = None,
        options: ReadOptions | None = None,
    ) -> Columns:
        """time, sensor, mean, low, high: each step from the readings `ahead` or more steps before.

        The `ahead` steps after the last reading follow. The interval is of 95 %. Columns need
        naming only if they differ from those of training.
        """
        layout = Layout(time, sensor, value, exposure)
        return self.network().forecast(readings, options, layout, ahead)

    def summary(self) -> dict[str, Any]:
        clock = self._clock
        first, last = clock.times(np.array([self._first, self._last])).format()
        learnt = self._learnt
        faults = fault_rows(learnt.faults, self.sensors_, clock) if learnt else []
        unseen = learnt.unseen_days if learnt else []
        return {
            **self._places.summary(),
            "faulty_sensors": len({row["sensor"] for row in faults}) if learnt else None,
            "forecasts": learnt.scorecard.by_horizon(clock) if learnt else [],
            "faults": faults[:_MOST_FAULTS],
            "first": first,
            "last": last,
            "step": clock.step_text(),
            "steps_a_day": clock.period,
            "missing": self._missing,
            "day_types": type_names(clock, self._types, unseen) if clock.week > 1 else [],
            "unseen_days": [clock.day_names()[day] for day in unseen],
            "holidays": len(clock.holidays),
        }

    @abstractmethod
    def network(self) -> Network:
        """All that was fitted, for codegen and the figures."""

    @abstractmethod
    def _check_readings(self, readings: Readings, geography: Geography) -> None:
        """Refuse what the family cannot be fitted to."""

    def _read(
        self, source: Source, geography: Geography, options: ReadOptions | None, **counting: Any
    ) -> tuple[Readings, Places, Layout]:
        check_range("--seed", self.seed, 0, 2**63)
        layout = Layout(self.time, self.sensor, self.value, **counting)
        read = read_training(
            source, options, layout, counts=self._counts, step=self.step, period=self.period
        )
        self._check_readings(read, geography)
        geography = replace(geography, lat=self.lat, lon=self.lon)
        return read, read_places(read.sensors, geography, options, self.sensor), layout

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
            "learnt": self._learnt,
        }

    def _begin(
        self, readings: Readings, places: Places, layout: Layout, exposure: Exposure
    ) -> tuple[Readings, Screening]:
        """Keep what describes the table and find its calendar. Returns the believed readings."""
        given = [self.holidays] if isinstance(self.holidays, str) else self.holidays
        holidays, self._missing = (
            readings.clock.days_of(given),
            float(np.isnan(readings.values).mean()),
        )
        readings, screening = screened(
            replace(readings, clock=replace(readings.clock, holidays=holidays)), self._counts
        )
        warn_of_faults(readings, screening.faults, "Such readings are left out of training.")
        clock, self._types = with_calendar(
            readings.clock,
            readings.steps,
            readings.values / readings.exposure,
            self.day_types,
            holidays,
        )
        columns = replace(layout, exposure=None)
        self._kept_reader = Reader(clock, readings.sensors, self._counts, columns, exposure)
        self._places, self._learnt = places, None
        self._first, self._last = int(readings.steps.min()), int(readings.steps.max())
        seen = np.sum(~np.isnan(readings.values), axis=0) > 0
        self._spreads = np.zeros(len(seen))
        self._spreads[seen] = np.nanstd(readings.values[:, seen], axis=0)
        self._spreads[~seen] = np.median(self._spreads[seen])
        return replace(readings, clock=clock), screening

    def _learn(
        self,
        readings: Readings,
        screening: Screening,
        course: Course,
        prior: Prior,
        proportional: bool,
    ) -> None:
        """Fit the forecaster to the believed readings, and score it on the last days."""
        forecaster = fit_forecaster(course, screening, prior, proportional, self._counts)
        last, network = course.last(_SCORED_CELLS), self.network()

        def forecast(latest: IntArray) -> Outlook:
            return network.outlook(forecaster, forecaster.run(last, latest)[0])

        horizons = usual_horizons(self._clock, len(last.values))
        scorecard = Scorecard.of(
            forecast, last.values, last.usual, ~np.isnan(last.values), horizons
        )
        self._learnt = Learnt(
            forecaster, screening.faults, scorecard, unseen_days(readings, self._types)
        )

    def _to_record(self) -> Record:
        reader = self._reader.to_record()
        settings = {field.name: _plain(getattr(self, field.name)) for field in fields(self)}
        values = {"first": self._first, "last": self._last, "missing": self._missing}
        arrays = {"profile": self.profile_, "types": self._types, "spreads": self._spreads}
        record = Record(values | {"settings": settings}, arrays)
        record.put("reader", reader)
        record.put("places", self._places.to_record())
        if self._learnt:
            record.put("learnt", self._learnt.to_record())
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
        model._learnt = None
        if "learnt" in values:
            model._learnt = Learnt.from_record(record.part("learnt"), len(model.sensors_))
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


def _plain(setting: Any) -> Any:
    if setting is None or isinstance(setting, str | int | float):
        return setting
    return setting.item() if isinstance(setting, np.generic) else [str(item) for item in setting]
