"""The base class of CountModel and SpaceTimeModel: the steps of fitting that they share.

`_read` reads the tables, and `_screen` finds the faults and the calendar. The family then fits its
weekly profile and its covariance, and `_fit_forecasters` fits and scores the forecasters.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError, check_choice, check_range
from kriglet.trainer.core.model import Columns, Model
from kriglet.trainer.network import diagnostics
from kriglet.trainer.network.data.clock import DAY, Clock, parse_length
from kriglet.trainer.network.data.places import Geography, Places, read_places
from kriglet.trainer.network.data.reader import Exposure, Reader
from kriglet.trainer.network.data.readings import ColumnRoles, Readings, read_training
from kriglet.trainer.network.data.schedule import Intervals, Schedule
from kriglet.trainer.network.fitted import FittedNetwork
from kriglet.trainer.network.forecasters import Forecasters, run_forecasters
from kriglet.trainer.network.learner.fitting import fit_learners, with_pooled_share
from kriglet.trainer.network.learner.layout import MAX_INPUTS, Shape
from kriglet.trainer.network.learner.learner import Learners, rest_days
from kriglet.trainer.network.missing import count_seen
from kriglet.trainer.network.pooled.fitting import fit_forecaster
from kriglet.trainer.network.pooled.forecaster import PooledForecaster, ProfiledReadings
from kriglet.trainer.network.pooled.neighbours import Prior
from kriglet.trainer.network.stats import profile
from kriglet.trainer.network.stats.faults import Screening, screened
from kriglet.trainer.network.stats.scorecard import Scorecard, usual_horizons
from kriglet.trainer.tables import ReadOptions, Source, Times, read_table

_SCORED_CELLS = 20_000  # `fit` scores only this many of the last readings, to bound its time.
_MAX_FAULTS = 20  # listed in a summary
_UNTRAINED_START = 946_857_600.0  # Monday 3 January 2000: any date would do
_NEWER_SETTINGS = ("forecaster", "inputs", "false_alarm_every", "keep_outliers")  # than format 2


@dataclass(eq=False, kw_only=True)
class NetworkModel(Model):
    """The settings and methods that CountModel and SpaceTimeModel share, and document."""

    _counts: ClassVar[bool]
    _forecaster_names: ClassVar[tuple[str, ...]] = ("adaptive", "pooled")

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
    inputs: Sequence[str] = ()
    forecaster: str = "adaptive"
    false_alarm_every: str | float | None = None
    keep_outliers: bool = False

    def __post_init__(self) -> None:
        # Set by fitting. They are declared here so as not to become arguments.
        self.profile_: FloatArray
        self._forecasters: Forecasters | None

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
        """Estimate readings from the training data alone. For recent readings, use `forecast`.

        Parameters
        ----------
        queries : path, data frame or dict of columns
            Each row has a time, and a sensor; or for a spacetime model, a position.
        latent : bool
            Leave a reading's own noise out of std.
        options : ReadOptions, optional
            How to read the files.

        Returns
        -------
        dict of arrays
            "mean" and "std", with a value for each row.
        """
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
        """Forecast each step of a table from the readings before it, and the steps that follow.

        Parameters
        ----------
        readings : path, data frame or dict of columns
            Recent readings, laid out as in training.
        ahead : int
            Each forecast uses the readings this many steps before, or more. So many steps past
            the last reading are forecast too, or as many as have inputs.
        exposure : str or table, optional
            For counts, as in `fit`.
        time, sensor, value : str, optional
            The columns, if their names differ from training's.
        options : ReadOptions, optional
            How to read the files.

        Returns
        -------
        dict of arrays
            "time", "sensor", "mean", and the 95 % interval's "low" and "high". The adaptive
            forecaster adds "alarm", which is true where a reading starts an unusual event.
        """
        roles = ColumnRoles(time, sensor, value, exposure)
        return self.network().forecast(readings, options, roles, ahead)

    def summary(self) -> dict[str, Any]:
        clock = self._clock
        first, last = clock.times(np.array([self._first, self._last])).format()
        fitted = self._forecasters
        faults = diagnostics.fault_rows(fitted.faults, self.sensors_, clock) if fitted else []
        unseen = fitted.unseen_days if fitted else []
        return {
            **self._places.summary(),
            "forecaster": self._forecaster_name,
            "inputs": list(self._reader.columns.inputs),
            "trained": self.network().is_trained,
            "faulty_sensors": len({row["sensor"] for row in faults}) if fitted else None,
            "forecasts": fitted.scorecard.by_horizon(clock) if fitted else [],
            "faults": faults[:_MAX_FAULTS],
            "first": first,
            "last": last,
            "step": clock.step_text(),
            "steps_a_day": clock.period,
            "missing": self._missing,
            "day_types": profile.type_names(clock, self._types, unseen) if clock.week > 1 else [],
            "unseen_days": [clock.day_names()[day] for day in unseen],
            "holidays": len(clock.holidays),
        }

    @property
    def _forecaster_name(self) -> str:
        fitted = self._forecasters
        if fitted and fitted.learners:
            return "adaptive"
        return "pooled" if fitted and fitted.pooled else "paper"

    def _require_training(self) -> None:
        if not self.network().is_trained:
            raise InputError(
                "this model is untrained, and knows only what it is told. Use `forecast`."
            )

    @abstractmethod
    def network(self) -> FittedNetwork:
        """All that was fitted, for codegen and the figures."""

    @abstractmethod
    def _check_readings(self, readings: Readings, geography: Geography) -> None:
        """Refuse what the family cannot be fitted to."""

    def _read(
        self,
        source: "Source | None",
        geography: Geography,
        options: ReadOptions | None,
        **counting: Any,
    ) -> tuple[Readings, Places, ColumnRoles]:
        if source is None:
            raise InputError("give a table of readings; or to train on none, --untrained NAME.")
        roles = self._roles(**counting)
        read = read_training(
            source, options, roles, counts=self._counts, step=self.step, period=self.period
        )
        self._check_readings(read, geography)
        geography = replace(geography, lat=self.lat, lon=self.lon)
        return read, read_places(read.sensors, geography, options, self.sensor), roles

    def _roles(self, **counting: Any) -> ColumnRoles:
        """The columns' roles, after a check of the settings that both families have."""
        check_range("--seed", self.seed, 0, 2**63)
        check_choice("a forecaster", self.forecaster, self._forecaster_names)
        inputs = _names(self.inputs)
        if len(inputs) > MAX_INPUTS:
            raise InputError(f"a forecaster takes {MAX_INPUTS} --inputs at most. Give fewer.")
        if self.forecaster != "adaptive" and (inputs or self.false_alarm_every is not None):
            raise InputError(
                "only the adaptive forecaster takes --inputs and raises alarms. "
                "Leave out --forecaster."
            )
        return ColumnRoles(self.time, self.sensor, self.value, inputs=inputs, **counting)

    def _start_untrained(
        self, names: Sequence[str], table: object, geography: Geography, options: ReadOptions | None
    ) -> None:
        """Keep what describes sensors of which nothing is known but their names."""
        sensors, roles = list(_names(names)), self._roles()
        if table is not None or geography.given or self.forecaster != "adaptive":
            raise InputError("--untrained takes no table, and no --forecaster. Leave out one.")
        if self.step is None or not sensors or set(sensors) & set(roles.inputs):
            raise InputError(
                "--untrained needs the sensors' names, which differ from any --inputs, and --step, "
                "such as --untrained door --step 1h."
            )
        start, zone = np.array([_UNTRAINED_START]), options.time_zone if options else None
        times = Times(start, start, True, zone)
        clock = Clock.of_dates(times, parse_length(self.step, True))
        clock = replace(clock, offset=None, rest_day=clock.week - 1)
        clock = replace(clock, holidays=clock.days_of(_listed(self.holidays)))
        if clock.week * clock.period * len(sensors) > profile.MAX_PROFILE_CELLS:
            raise InputError("a week of these sensors has too many steps. Use a longer --step.")
        self._kept_reader = Reader(clock, sensors, self._counts, roles, Exposure())
        self._places = read_places(sensors, geography, options, None)
        self._stds = np.ones(len(sensors))
        self._first = self._last = int(clock.position(times)[0] // 1)
        self._missing, self._types = 1.0, 1 * (np.arange(clock.week) >= 5)
        if self.day_types is not None:
            self._types = profile.labelled_types(clock, self.day_types)
        learners = self._blank_learners(rest_days(clock, self._types, True), self._counts)
        limits, card = (0 if self._counts else -np.inf, np.inf), Scorecard.empty(len(sensors))
        self._forecasters = Forecasters(None, [], card, [], learners, limits)

    def _blank_learners(self, resting: int, root: bool) -> Learners:
        """Untrained learners. resting: a bit for each day of rest. root: work on square roots."""
        clock, every = self._clock, self.false_alarm_every
        month = 30 * (DAY / clock.length if clock.is_date else max(clock.period, 24))
        steps = max(month, 100)  # With long steps, a month is too few of them.
        if every is not None:
            steps = parse_length(every, clock.is_date, "--false-alarm-every") / clock.length
        if steps < 24:
            raise InputError(f"--false-alarm-every is at least 24 steps of {clock.step_text()}.")
        inputs = len(self._reader.columns.inputs)
        shape = Shape(clock.period, clock.week, resting, int(root), inputs, rows=0)
        return Learners.untrained(shape, len(self.sensors_), steps, bool(self.keep_outliers))

    def _fitted_fields(self) -> Any:
        """The fields that every `FittedNetwork` has. It refuses a model that is not fitted."""
        table = self._reader, self._places, self._first, self._last, self._types, self._stds
        return *table, self.profile_, self._forecasters

    def _screen(
        self, readings: Readings, places: Places, roles: ColumnRoles, exposure: Exposure
    ) -> tuple[Readings, Screening]:
        """Keep what describes the table and find its calendar. Returns the screened readings."""
        holidays = readings.clock.days_of(_listed(self.holidays))
        self._missing = float(np.isnan(readings.values).mean())
        readings = replace(readings, clock=replace(readings.clock, holidays=holidays))
        readings, screening = screened(readings, self._counts, self.keep_outliers)
        diagnostics.remark_on_training(readings, screening)
        rates = readings.steps, readings.values / readings.exposure
        clock, self._types = profile.with_calendar(readings.clock, *rates, self.day_types, holidays)
        columns = replace(roles, exposure=None)
        self._kept_reader = Reader(clock, readings.sensors, self._counts, columns, exposure)
        self._places, self._forecasters = places, None
        self._first, self._last = int(readings.steps.min()), int(readings.steps.max())
        seen = count_seen(readings.values) > 0
        self._stds = np.zeros(len(seen))
        self._stds[seen] = np.nanstd(readings.values[:, seen], axis=0)
        self._stds[~seen] = np.median(self._stds[seen])
        return replace(readings, clock=clock), screening

    def _fit_forecasters(
        self,
        readings: Readings,
        screening: Screening,
        profiled: ProfiledReadings,
        prior: Prior,
        proportional: bool,
        origin: float | None,
    ) -> None:
        """Fit the forecasters to the screened readings, and score them on the last days.

        profiled: the readings, beside a profile that was fitted without each one's day.
        proportional: whether a level multiplies that profile. origin: as in `fit_learners`.
        """
        clock, unseen = self._clock, diagnostics.unseen_days(readings, self._types)
        steps, values, exposure = readings.dense()
        inputs = readings.inputs and readings.inputs.at(steps)
        exposure, latest = np.nan_to_num(exposure, nan=1), steps - steps[0] - 1
        whole = Schedule(steps, values, exposure, latest, inputs)
        pooled = learners = held_out = None
        # One sensor has no neighbours to pool, and its learner does as well at half the cost.
        if self.forecaster == "pooled" or (self.forecaster == "adaptive" and len(values[0]) > 1):
            pooled = fit_forecaster(profiled, screening, prior, proportional, self._counts)
        if self.forecaster == "adaptive":
            resting = rest_days(clock, self._types, not unseen)
            blank = self._blank_learners(resting, root=origin is not None)
            learners, held_out = fit_learners(blank, clock, self._types, whole, screening, origin)

        # The last days, in both tables. The profiled one may start earlier, with a day or a week.
        rows, skipped = profiled.last(_SCORED_CELLS), (steps[0] - profiled.slot) % profiled.period
        if clock.period == 1:
            firsts = [np.isnan(table).all(axis=1).argmin() for table in (profiled.values, values)]
            skipped = firsts[0] - firsts[1]
        rows = slice(max(rows.start, skipped), rows.stop)
        last = profiled.take(rows)
        recent = whole.take(slice(rows.start - skipped, rows.stop - skipped))
        horizons = usual_horizons(clock, len(last.values))
        if pooled and learners and held_out:
            share = _pooled_share(pooled, held_out, clock, recent, last, horizons)
            learners, held_out = (with_pooled_share(both, share) for both in (learners, held_out))
        limits, card = (screening.floor, screening.ceiling), Scorecard.empty(len(values[0]))
        self._forecasters = Forecasters(pooled, screening.faults, card, unseen, learners, limits)
        network = self.network()

        def forecast(schedule: Schedule) -> Intervals:
            if network.uses_kalman:
                return network.kalman_forecasts(schedule)
            return network.intervals(run_forecasters(pooled, held_out, clock, schedule, last))

        scored = ~np.isnan(last.values) & (np.arange(len(last.values)) >= horizons[-1])[:, None]
        forecasts = {ahead: forecast(recent.ahead(ahead)) for ahead in horizons}
        card = Scorecard.of(forecasts, last.values, last.profile, scored)
        diagnostics.warn_of_coverage(card, clock)
        diagnostics.warn_of_baselines(clock, forecasts, last.values, last.profile, scored)
        self._forecasters = self._forecasters._replace(scorecard=card)

    def _to_record(self) -> Record:
        reader = self._reader  # first, since it refuses a model that is not fitted
        settings = {field.name: _for_json(getattr(self, field.name)) for field in fields(self)}
        if self._forecaster_name != "adaptive":  # Release 0.2.0 can then read it.
            settings = {k: v for k, v in settings.items() if k not in _NEWER_SETTINGS}
        values = {"first": self._first, "last": self._last, "missing": self._missing}
        arrays = {"profile": self.profile_, "types": self._types, "spreads": self._stds}
        record = Record(values | {"settings": settings}, arrays)
        return record.nest(reader=reader, places=self._places, learnt=self._forecasters)

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        values, arrays = record.values, record.arrays
        model = cls(**values["settings"])
        model._kept_reader = Reader.from_record(record.part("reader"))
        model._places = Places.from_record(record.part("places"))
        model._first, model._last = int(values["first"]), int(values["last"])
        model._missing = float(values["missing"])
        model.profile_, model._types = arrays["profile"], arrays["types"]
        model._stds, clock = arrays["spreads"], model._clock
        fitted = record.optional("learnt", Forecasters.from_record, clock, len(model.sensors_))
        model._forecasters, learners = fitted, fitted.learners if fitted else None
        if fitted:
            model.forecaster = model._forecaster_name
            require((learners.shape.inputs if learners else 0) == len(model._reader.columns.inputs))
        require(
            model.profile_.shape == (clock.week, clock.period, len(model.sensors_)),
            np.isfinite(model.profile_).all(),
            model._places.ids == model.sensors_,
            model._stds.shape == (len(model.sensors_),),
            model._types.shape == (clock.week,),
            np.isin(model._types, range(7)).all(),
        )
        return model


def _pooled_share(
    forecaster: PooledForecaster,
    learners: Learners,
    clock: Clock,
    recent: Schedule,
    profiled: ProfiledReadings,
    horizons: list[int],
) -> float:
    """The pooled regression's least-squares share beside the learners, averaged over horizons."""
    shares = []
    for schedule in map(recent.ahead, horizons):
        pooled, _, factor = forecaster.run(profiled, schedule.latest)
        own = learners.run(clock, schedule, (pooled.mean, pooled.variance, factor))[0].mean
        gaps, errors = (pooled.mean - own) * factor, recent.values - own
        shares.append(np.nansum(gaps * errors) / (np.nansum((gaps + 0 * errors) ** 2) or 1))
    # The learners have seen these days, which flatters them. The scoreboard is level from 1.4 to
    # 1.6, and the larger factor follows a fall of the whole network better.
    return float(np.clip(1.6 * np.mean(shares), 0, 1))


def _listed(given: Sequence[object]) -> Sequence[object]:
    return [given] if isinstance(given, str) else given


def _names(given: Sequence[str]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(str(name) for name in _listed(given) if str(name)))


def _for_json(setting: Any) -> Any:
    if setting is None or isinstance(setting, str | int | float):
        return setting
    return setting.item() if isinstance(setting, np.generic) else [str(item) for item in setting]
