"""`CountModel`: fits a weekly mean and a covariance of log rates to counts, and forecasts them."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np

from kriglet.trainer.core.aliases import moved_to_class
from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError, check_choice, check_range
from kriglet.trainer.core.model import Columns
from kriglet.trainer.counts.covariance import MAX_RANK, Covariance
from kriglet.trainer.counts.em import EmSettings, fit_covariance
from kriglet.trainer.counts.fitted import CountNetwork
from kriglet.trainer.counts.predictive import Calibration, NegBinomial, count_variances
from kriglet.trainer.network.data.places import Geography, Places
from kriglet.trainer.network.data.queries import read_queries
from kriglet.trainer.network.data.reader import Exposure
from kriglet.trainer.network.data.readings import MAX_CELLS, ColumnRoles, Readings
from kriglet.trainer.network.data.schedule import Schedule
from kriglet.trainer.network.evaluation import WORST
from kriglet.trainer.network.missing import end_of_seen
from kriglet.trainer.network.model import NetworkModel
from kriglet.trainer.network.pooled.forecaster import ProfiledReadings
from kriglet.trainer.network.stats.faults import COUNT_OFFSET
from kriglet.trainer.network.stats.profile import fit_profile
from kriglet.trainer.tables import ReadOptions, Source, Table

METHODS = ("laplace", "mcem")
MAX_SLOTS, MAX_CLUSTER_SIZE = 288, 128  # EM's cost is cubic in each. 288 steps are 5 minutes apart.
_SENSOR_DAYS_A_TERM = 20  # sensor-days needed for each row of B, and for each cosine
_MAX_COSINES = 12  # The last has a period of over four hours.
_SHOWN_STEPS = 60  # the fewest in the report's plot
UNKNOWN_RATE = 128.0  # an untrained sensor's forecast before its first count


@dataclass(eq=False)
class CountModel(NetworkModel):
    """Forecasts counts, such as passengers or vehicles, at one sensor or a network of them.

    Counts are Poisson given their log rates, which are jointly normal within each day (the
    multivariate Poisson log-normal model). Unless `forecaster` is "paper", that model only
    suggests neighbours, and regressions on the recent counts make the forecasts.

    Parameters
    ----------
    method : {"laplace", "mcem"}
        Fit the covariance by Laplace EM, or by the slower Monte Carlo EM.
    iterations, samples : int
        Steps of EM, and the draws in each step of Monte Carlo EM.
    cluster_size : int
        The most sensors in one correlated cluster.
    rank : int, optional
        Basis functions of the day, 0 to 3. By default, as many as the data allow.
    absent_zero : bool
        A count that the table lacks is 0, not unknown.
    forecaster : {"adaptive", "pooled", "paper"}
        One that keeps learning and raises alarms; one with fixed weights, whose state fits an
        ESP8266's RTC memory; or the Poisson log-normal model, conditioned on the day so far.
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
    clusters_ : list of list of str
        The ids in each cluster.

    Examples
    --------
    >>> time = pd.date_range("2024-03-04", periods=24 * 7, freq="h")
    >>> rate = np.where(time.hour < 12, 10, 100)
    >>> table = pd.DataFrame({"time": time, "door": np.random.default_rng(0).poisson(rate)})
    >>> model = kriglet.CountModel().fit(table)
    >>> midnight = pd.DataFrame(model.forecast(table)).iloc[-1]
    >>> bool(midnight.low < 10 < midnight.high < 50)
    True
    """

    kind = "counts"
    _counts = True
    _forecaster_names = ("adaptive", "pooled", "paper")

    method: str = "laplace"
    _: KW_ONLY
    iterations: int = 6
    samples: int = 100
    cluster_size: int = 32
    rank: int | None = None
    absent_zero: bool = False

    @moved_to_class("time", "sensor", "value", "lat", "lon", "absent_zero")
    def fit(
        self,
        readings: "Source | None" = None,
        sensors: "Source | None" = None,
        *,
        links: "Source | None" = None,
        distances: "Source | None" = None,
        exposure: "Source | None" = None,
        untrained: Sequence[str] = (),
        options: ReadOptions | None = None,
    ) -> Self:
        """Fit to a table of counts, and return the model.

        Parameters
        ----------
        readings : path, data frame or dict of columns
            A time column, and a column for each sensor or one reading a row.
        sensors, links, distances : table, optional
            Each sensor's position; road links (source, target, length); or a square of distances.
        exposure : str or table, optional
            How long each count was counted for: a column of the readings, or a table like them.
        untrained : sequence of str
            In place of any table, the names of sensors that learn everything as they forecast.
        options : ReadOptions, optional
            How to read the files.
        """
        geography = Geography(sensors, links, distances)
        if untrained:
            self._start_untrained(
                untrained, exposure if readings is None else readings, geography, options
            )
            return self._use_prior()
        return self._fit(*self._read_counts(readings, geography, exposure, options))

    def evaluate(
        self,
        readings: Source,
        sensors: "Source | None" = None,
        *,
        links: "Source | None" = None,
        distances: "Source | None" = None,
        exposure: "Source | None" = None,
        test_days: int | None = None,
        ahead: int = 1,
        worst: int = WORST,
        options: ReadOptions | None = None,
    ) -> dict[str, Any]:
        """Forecast the last days from a fit to the others, beside simple baselines.

        Parameters
        ----------
        readings, sensors, links, distances, exposure, options
            As for `fit`.
        test_days : int, optional
            The days to hold out; 30 % of all by default.
        ahead, worst : int
            The steps ahead to forecast, and how many of the worst sensors to list.

        Returns
        -------
        dict
            What `kriglet evaluate --json` prints. This model is left as it was.
        """
        from kriglet.trainer.counts.evaluation import evaluate

        given = self._read_counts(readings, Geography(sensors, links, distances), exposure, options)
        return evaluate(replace(self), *given, test_days, ahead, worst)

    def simulate(self, days: int, *, seed: int = 0) -> Columns:
        """Draw counts, with this `seed`, for `days` days after the training data.

        Returns the columns of a table: "time", and one for each sensor.
        """
        self._require_training()
        clock = self._clock
        check_range("days", days, 1, MAX_CELLS // (clock.period * len(self.sensors_)))
        steps, counts = self.network().draw(days * clock.period, seed)
        times = np.array(clock.times(steps).format(), object)
        return {"time": times, **dict(zip(self.sensors_, counts.T, strict=True))}

    @property
    def clusters_(self) -> list[list[str]]:
        """The ids in each cluster."""
        clusters = range(self._covariance.clusters.max() + 1)
        return [[self.sensors_[j] for j in self._covariance.members(c)] for c in clusters]

    def _predict_table(self, table: Table, latent: bool) -> Columns:
        self._require_training()
        queries = read_queries(table, self._reader, None)
        steps, sensors = np.floor(queries.times).astype(np.int64), queries.sensors
        means = self.profile_[*self._clock.of_week(steps), sensors]
        means = means * self._reader.exposure.of_rows(table)[queries.complete]
        variances = self._covariance.variances[steps % len(self._covariance.tau), sensors]
        dispersions = self._covariance.dispersions[sensors]
        stds = self._calibration.predictive(means, variances, dispersions).std
        if pooled := self.network().pooled:
            stds = NegBinomial.of(pooled.prior(sensors, means, 0 * means)).std
        elif self.network().learners:
            stds = np.sqrt(count_variances(means, dispersions, self._covariance.scales[sensors]))
        if latent:
            stds = means * np.sqrt(self._calibration.widening * np.expm1(variances))
        return queries.columns(means, stds)

    def summary(self) -> dict[str, Any]:
        shared, covariance = super().summary(), self._covariance
        sizes = np.bincount(covariance.clusters)
        return {
            **shared,
            "method": self.method,
            "clusters": int((sizes > 1).sum()),
            "largest_cluster": int(sizes.max()),
            "rank": len(covariance.basis),
            "shared_variance": covariance.share if sizes.max() > 1 else 0.0,
            "theta_y": covariance.theta_y,
            "theta_t": covariance.theta_t,
            "log_rate_std": float(np.median(covariance.scales)),
            "dispersion": float(np.median(covariance.dispersions)),
            "calibration": self._calibration._asdict(),
            "typical_exposure": self._reader.exposure.typical,
            "acceptance": self._acceptance,
        }

    def network(self) -> CountNetwork:
        fields: Any = *self._fitted_fields(), self._covariance, self._calibration, self._shown
        return CountNetwork(*fields)

    def _read_counts(
        self,
        source: "Source | None",
        geography: Geography,
        exposure: Any,
        options: ReadOptions | None,
    ) -> tuple[Readings, Places, ColumnRoles]:
        check_choice("a method", self.method, METHODS)
        check_range("--iterations", self.iterations, 0, 1000)
        check_range("--samples", self.samples, 1, 100_000)
        check_range("--cluster-size", self.cluster_size, 1, MAX_CLUSTER_SIZE)
        check_range("--rank", self.rank or 0, 0, MAX_RANK)
        absent_zero = bool(self.absent_zero)
        return self._read(source, geography, options, exposure=exposure, absent_zero=absent_zero)

    def _check_readings(self, readings: Readings, geography: Geography) -> None:
        if readings.clock.period > MAX_SLOTS:
            raise InputError(
                f"{readings.name} has {readings.clock.period:,} steps in a day, and the limit is "
                f"{MAX_SLOTS}. Sum them with --step, such as --step 15min."
            )

    def _fit(self, readings: Readings, places: Places, roles: ColumnRoles) -> Self:
        """Screen for faults; fit the weekly profile, the covariance by EM, and the forecasters."""
        typical = float(np.median(readings.exposure[~np.isnan(readings.values)]))
        exposure = Exposure(None if roles.exposure is None else typical, readings.exposure_column)
        readings = replace(readings, exposure=readings.exposure / (exposure.typical or 1))
        readings, screening = self._screen(readings, places, roles, exposure)
        clock = self._clock
        daily = clock.period > 1
        slots = clock.period if daily else 7  # With one step a day, θ_t is learnt within weeks.
        steps, counts, exposures = readings.dense(slots)
        profile = fit_profile(clock, self._types, steps, counts, exposures, saturation=COUNT_OFFSET)
        means = profile.held_out(steps) * np.nan_to_num(exposures, nan=1)
        series = int(np.sum(counts >= 0)) // slots  # sensor-days of counts
        rank = min(series // _SENSOR_DAYS_A_TERM, MAX_RANK) if self.rank is None else self.rank
        # Sensor-days, with small counts discounted for their Poisson noise.
        informative = int(np.sum((means / (means + 10))[counts >= 0] ** 2)) // slots
        settings = EmSettings(
            rank=min(rank, slots // 4) if daily else 0,
            cluster_size=self.cluster_size,
            iterations=self.iterations,
            samples=self.samples if self.method == "mcem" else 0,
            seed=self.seed,
            n_cosines=min(1 + informative // _SENSOR_DAYS_A_TERM, _MAX_COSINES) if daily else 1,
        )
        shape = (-1, slots, len(places.ids))
        days = counts.reshape(shape), means.reshape(shape)
        self.profile_ = profile.table
        self._covariance, self._acceptance = fit_covariance(*days, places.points, settings)
        profiled = ProfiledReadings(counts, means, np.zeros(means.shape), 0, clock.period)
        self._calibration, self._shown = Calibration(), np.empty((5, 0))
        if len(places.ids) == 1 and self.forecaster == "adaptive":
            given = means, self._covariance.dispersions, self._covariance.scales
            profiled = profiled._replace(variance=count_variances(*given))
        self._fit_forecasters(readings, screening, profiled, self._covariance.correlation, True, 0)
        self._shown = self._recent(readings)
        return self

    def _use_prior(self) -> Self:
        """An untrained model: a flat profile at UNKNOWN_RATE, whose deviation is as large."""
        clock, ones = self._clock, np.ones(len(self.sensors_))
        if clock.period > MAX_SLOTS:
            raise InputError(
                f"a day has {MAX_SLOTS} steps at most for counts. Use a longer --step."
            )
        self.profile_ = np.full((clock.week, clock.period, len(ones)), UNKNOWN_RATE)
        slots = clock.period if clock.period > 1 else 7
        self._covariance = Covariance(
            points=np.zeros((len(ones), 1)),
            scales=ones * np.sqrt(np.log(2)),
            clusters=np.arange(len(ones)),
            share=0.0,
            theta_y=1.0,
            theta_t=1.0,
            tau=np.ones(slots),
            basis=np.zeros((0, slots)),
            dispersions=ones,
        )
        self._calibration, self._acceptance, self._shown = Calibration(), None, np.empty((5, 0))
        return self

    def _recent(self, readings: Readings) -> FloatArray:
        """For the report: the busiest sensor's last steps, counts, forecasts, lows and highs."""
        network, whole = self.network(), Schedule.of(readings, 1)
        end = end_of_seen(whole.values)
        last = whole.take(slice(max(end - max(3 * self._clock.period, _SHOWN_STEPS), 0), end))
        mean, _, low, high = (part[:, network.busiest] for part in network.forecast_schedule(last))
        return np.array([last.steps, last.values[:, network.busiest], mean, low, high])

    def _to_record(self) -> Record:
        record = super()._to_record()
        record.values.update(calibration=self._calibration._asdict(), acceptance=self._acceptance)
        record.arrays["shown"] = self._shown
        return record.nest(covariance=self._covariance)

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        model = super()._from_record(record)
        model._covariance = Covariance.from_record(record.part("covariance"))
        model._calibration = Calibration(**record.values["calibration"])
        model._acceptance, model._shown = record.values["acceptance"], record.arrays["shown"]
        require(
            len(model._covariance.scales) == len(model.sensors_),
            model._shown.shape[:-1] == (5,),
            model._clock.period in (1, len(model._covariance.tau)),
            min(model.profile_.min(), *model._calibration) >= 0,
        )
        return model
