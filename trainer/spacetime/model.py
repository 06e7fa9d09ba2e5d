"""`SpaceTimeModel`: from a table of readings to estimates at any place and time."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np

from kriglet.trainer.core import aliases
from kriglet.trainer.core.aliases import Converted, FormerKey, moved_to_class, root, squared
from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.errors import InputError, check_choice, check_range
from kriglet.trainer.core.model import Columns
from kriglet.trainer.network.data.places import Geography, Places
from kriglet.trainer.network.data.queries import read_queries
from kriglet.trainer.network.data.reader import Exposure
from kriglet.trainer.network.data.readings import ColumnRoles, Readings
from kriglet.trainer.network.evaluation import WORST
from kriglet.trainer.network.model import NetworkModel
from kriglet.trainer.network.pooled.forecaster import ProfiledReadings
from kriglet.trainer.spacetime.estimator import Estimator
from kriglet.trainer.spacetime.fitted import SpaceTimeNetwork
from kriglet.trainer.spacetime.imputation import Imputation
from kriglet.trainer.spacetime.kernel import SeparableKernel
from kriglet.trainer.spacetime.profile import MeanAndScale, fit_mean_and_scale, root_origin
from kriglet.trainer.spacetime.recording import QueryPoints, Recording
from kriglet.trainer.spacetime.separable import SeparableGP
from kriglet.trainer.spacetime.validation import compare
from kriglet.trainer.spacetime.varga import RULES, VargaGPs
from kriglet.trainer.tables import ReadOptions, Source, Table

METHODS = ("auto", "separable", "paper")
UNKNOWN_SCALE = 2.0**16  # the deviation of an untrained sensor's forecast before its first reading


@aliases.aliases(common_noise=Converted("common_noise_std", root, squared))
@dataclass(eq=False)
class SpaceTimeModel(NetworkModel):
    """Fills gaps in sensors' readings, estimates unmeasured places, and forecasts.

    Readings are a weekly profile plus a Gaussian process (GP) over places and time. Regressions on
    the recent readings make the forecasts.

    Parameters
    ----------
    method : {"auto", "separable", "paper"}
        One GP that is separable in space and time; Varga's GP for each step and each sensor; or
        whichever predicts held-out readings better.
    common_noise_std : {"validation", "likelihood"} or float
        For "paper", the noise that all its GPs share (the root of a_c), or what chooses it.
    forecaster : {"adaptive", "pooled"}
        One that keeps learning and raises alarms; or one with fixed weights, whose state fits an
        ESP8266's RTC memory.
    time, sensor, value : str, optional
        Columns of the readings; the last two for a table with one reading a row. Found by default.
    lat, lon : str, optional
        Columns of the sensors table.
    step : str or float, optional
        Merge readings into steps of this length, such as "1h". By default, the table's own.
    period : int, optional
        Steps in a day, if times are plain numbers. Found by default.
    day_types : str, optional
        Which weekdays are alike, from Monday, such as "1111123". Found by default.
    holidays : sequence of dates
        Days that are forecast as a day of rest.
    inputs : sequence of str
        Up to 8 columns that are known in advance, such as the weather, and are not sensors.
    false_alarm_every : str or float, optional
        The time between a healthy sensor's alarms; "30d" by default.
    keep_outliers : bool
        Take every reading as it stands, with no screening for glitches and stuck sensors.
    seed : int
        Of the random draws in fitting and evaluation.

    Attributes
    ----------
    sensors_ : list of str
        The sensors' ids.
    profile_ : ndarray of shape (days of the week, steps of the day, sensors)
        The expected reading, before any recent one is seen.
    method_ : str
        "separable" or "paper": what `predict` uses for unmeasured places.

    Examples
    --------
    >>> time = pd.date_range("2024-03-04", periods=24 * 7, freq="h")
    >>> celsius = 15 + 5 * np.sin(np.pi * time.hour / 12) + np.random.default_rng(0).random(168)
    >>> table = pd.DataFrame({"time": time, "garden": celsius}).drop(index=[53, 54, 55])
    >>> model = kriglet.SpaceTimeModel().fit(table)
    >>> int(model.predict({"time": ["2024-03-06 06:00"]})["mean"][0])  # in the gap
    20
    """

    kind = "spacetime"
    _counts = False

    method: str = "auto"
    _: KW_ONLY
    common_noise_std: str | float = "validation"

    @moved_to_class("time", "sensor", "value", "lat", "lon")
    def fit(
        self,
        readings: "Source | None" = None,
        sensors: "Source | None" = None,
        *,
        links: "Source | None" = None,
        distances: "Source | None" = None,
        untrained: Sequence[str] = (),
        options: ReadOptions | None = None,
    ) -> Self:
        """Fit to a table of readings, and return the model.

        Parameters
        ----------
        readings : path, data frame or dict of columns
            A time column, and a column for each sensor or one reading a row.
        sensors, links, distances : table, optional
            Each sensor's position; road links (source, target, length); or a square of distances.
            Several sensors need one of these.
        untrained : sequence of str
            In place of any table, the names of sensors that learn everything as they forecast.
        options : ReadOptions, optional
            How to read the files.
        """
        geography = Geography(sensors, links, distances)
        if untrained:
            self._start_untrained(untrained, readings, geography, options)
            return self._use_prior()
        return self._fit(*self._read(readings, geography, options))

    def evaluate(
        self,
        readings: Source,
        sensors: "Source | None" = None,
        *,
        links: "Source | None" = None,
        distances: "Source | None" = None,
        folds: int = 5,
        gap: int | None = None,
        worst: int = WORST,
        options: ReadOptions | None = None,
    ) -> dict[str, Any]:
        """Score forecasts, held-out sensors and gaps, beside simple baselines.

        Parameters
        ----------
        readings, sensors, links, distances, options
            As for `fit`.
        folds, worst : int
            The folds of cross-validation over sensors, and how many of the worst sensors to list.
        gap : int, optional
            The steps in each held-out gap; a quarter of a day by default.

        Returns
        -------
        dict
            What `kriglet evaluate --json` prints. This model is left as it was.
        """
        from kriglet.trainer.spacetime.evaluation import evaluate

        given = self._read(readings, Geography(sensors, links, distances), options)
        return evaluate(replace(self), *given, folds, gap, worst)

    @property
    def method_(self) -> str:
        """The method that `predict` uses, at least for unmeasured places."""
        return "separable" if self._estimator.paper is None else "paper"

    def _predict_table(self, table: Table, latent: bool) -> Columns:
        self._require_training()
        queries = read_queries(table, self._reader, self._places.in_degrees)
        points = np.full((len(queries.times), self._places.points.shape[1]), np.nan)
        if (new := queries.sensors < 0).any():
            points[new] = self._places.locate(queries.positions[new])
        where = QueryPoints(queries.times, queries.sensors, points)
        return queries.columns(*self.network().estimate(where, latent))

    def series(self, where: str | Sequence[float], *, latent: bool = False) -> Columns:
        """The columns time, mean and std at every step of the training record.

        `where` is a sensor's id or a position. With `latent`, std leaves out a reading's noise.
        """
        self._require_training()
        steps = self._estimator.separable.recording.steps
        sensor, point = self._places.find(where)
        place = np.full(len(steps), sensor), np.tile(point, (len(steps), 1))
        mean, std = self.network().estimate(QueryPoints(steps.astype(float), *place), latent)
        times = np.array(self._clock.times(steps).format(), object)
        return {"time": times, "mean": mean, "std": std}

    def map(self, time: object, size: int = 40, *, latent: bool = False) -> Columns:
        """Positions, mean and std at `time`, on a grid over the sensors.

        It has `size` points along its longer side. With `latent`, std leaves out the noise.
        """
        check_range("size", size, 2, 2000)
        positions = self._places.grid(size)
        names = ("latitude", "longitude") if self._places.in_degrees else ("x", "y")
        columns: Columns = dict(zip(names, positions.T, strict=True))
        return columns | self.predict(columns | {"time": [time] * len(positions)}, latent=latent)

    def summary(self) -> dict[str, Any]:
        summary = super().summary() | {"method": self.method_}
        summary["kernel"] = self._estimator.separable.kernel._asdict()
        common = self._estimator.paper and self._estimator.paper.common
        summary |= {"common_noise_std": root(common), FormerKey("common_noise"): common}
        summary["validation"] = [
            {"method": method, "rmse_sensors": scores["sensors"], "rmse_gaps": scores["gaps"]}
            for method, scores in self._validation.items()
        ]
        return summary

    def network(self) -> SpaceTimeNetwork:
        fields: Any = *self._fitted_fields(), self._estimator
        return SpaceTimeNetwork(*fields)

    def _check_readings(self, readings: Readings, geography: Geography) -> None:
        check_choice("a method", self.method, METHODS)
        noise = self.common_noise_std
        if not (noise in RULES if isinstance(noise, str) else 0 <= noise < 1e150):
            raise InputError("--common-noise-std is validation, likelihood, or a number from 0.")
        if len(readings.sensors) > 1 and not geography.given:
            raise InputError(
                "a spacetime model needs to know where the sensors are. "
                "Pass --sensors, --links or --distances."
            )
        if np.nanmax(np.abs(readings.values)) > 1e30:
            raise InputError(f"{readings.name} has readings beyond ±1e30. Pass those to --missing.")

    def _fit(self, readings: Readings, places: Places, roles: ColumnRoles) -> Self:
        """Screen for faults, choose the method, and fit the profile, the GPs and forecasters."""
        readings, screening = self._screen(readings, places, roles, Exposure())
        recording = Recording(self._clock, self._first, readings.dense()[1], places.points)
        common = squared(self.common_noise_std)
        self._validation: dict[str, dict[str, float]] = {}
        if self.method == "auto" and VargaGPs.can_fit(recording):
            self._validation = compare(recording, self._types, common, self.seed)
        products = {name: math.prod(scores.values()) for name, scores in self._validation.items()}
        profiles = fit_mean_and_scale(recording, self._types)
        chosen = min(products, key=products.__getitem__, default=self.method)
        paper = VargaGPs.fit(recording, common) if chosen == "paper" else None
        if self.method == "paper":
            self._estimator = Estimator(SeparableGP.fit(recording, profiles), paper=paper)
        else:
            self._estimator = replace(Estimator.fit(recording, profiles), paper=paper)
        self.profile_, clock = profiles.profile.mean, self._clock
        (profile, scale), slot = profiles.held_out, self._first % clock.period
        profiled = ProfiledReadings(recording.values, profile, scale**2, slot, clock.period)
        prior = self._estimator.separable.correlation_with_all
        origin = root_origin(recording.values, profiles)
        self._fit_forecasters(readings, screening, profiled, prior, profiles.proportional, origin)
        return self

    def _use_prior(self) -> Self:
        """An untrained model: a flat profile at 0, with the scale UNKNOWN_SCALE."""
        clock, sensors = self._clock, len(self.sensors_)
        self.profile_, self._validation = np.zeros((clock.week, clock.period, sensors)), {}
        nothing = np.full((1, sensors), np.nan)
        recording = Recording(clock, self._first, nothing, self._places.points)
        kernel = SeparableKernel("exponential", 0.25, 0.25, 0.25, 0.25, length=1.0, decay=1.0)
        profile = MeanAndScale(self.profile_, self.profile_ + UNKNOWN_SCALE)
        self._estimator = Estimator(SeparableGP(recording, profile, kernel, kernel))
        return self

    def _to_record(self) -> Record:
        record, fit = super()._to_record(), self._estimator
        record.values |= {"validation": self._validation, "paper": None}
        record.arrays["readings"] = fit.separable.recording.values
        return record.nest(separable=fit.separable, paper=fit.paper, filling=fit.imputation)

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        model, values = super()._from_record(record), record.arrays["readings"]
        require(values.shape == (model._last - model._first + 1, len(model.sensors_)))
        recording = Recording(model._clock, model._first, values, model._places.points)
        separable = SeparableGP.from_record(record.part("separable"), recording, model.profile_)
        paper = record.values["paper"] and VargaGPs.from_record(record.part("paper"), recording)
        imputation = record.optional("filling", Imputation.from_record, values.shape)
        model._estimator = Estimator(separable, imputation, paper)
        model._validation = {
            str(method): {task: float(scores[task]) for task in ("sensors", "gaps")}
            for method, scores in record.values["validation"].items()
        }
        return model
