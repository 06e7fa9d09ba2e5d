"""Varga's predictor: a spatial GP for each step, a temporal GP for each sensor, a common noise.

"Gaussian Process-based Spatio-Temporal Predictor", Algorithms 1 and 2. Each GP here has the mean of
its own values, where the paper has 0; and its equations 12 and 13 are the textbook posterior.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.progress import progress
from kriglet.trainer.spacetime.batched_gps import GpFits, fit_many, fit_one, noise_losses, posterior
from kriglet.trainer.spacetime.recording import QueryPoints, Recording

RULES = ("validation", "likelihood")
MAX_SENSORS, MAX_CELLS, MAX_STEPS = 1000, 1_000_000, 20_000  # to bound the time of a fit
MAX_SERIES = 2000  # unmeasured places, or unmeasured times, in one call
_STRETCH, _NEAREST = 32, 96  # The queries in a stretch of steps use this many readings around it.


@dataclass(frozen=True, eq=False)
class VargaGPs:
    """spatial: one GP a step, over the sensors that have a position. common: shared noise, a_c."""

    recording: Recording
    spatial: GpFits
    temporal: GpFits
    common: float

    @staticmethod
    def can_fit(recording: Recording) -> bool:
        steps, sensors = recording.values.shape
        return sensors <= MAX_SENSORS and steps <= MAX_STEPS and steps * sensors <= MAX_CELLS

    @classmethod
    def fit(cls, recording: Recording, common: str | float = "validation") -> Self:
        """Algorithm 1. `common` is a_c, or the rule that chooses it.

        "likelihood" is equation 11, whose optimum is near 0 once each GP has its own noise.
        "validation" best predicts each sensor from the others.
        """
        if not cls.can_fit(recording) or recording.placed.sum() < 2:
            raise InputError(
                f"the paper's method takes 2 to {MAX_SENSORS:,} sensors with a position, "
                f"{MAX_STEPS:,} steps and {MAX_CELLS:,} readings at most. Pass --method separable."
            )
        placed, values = recording.placed, recording.values
        in_space = recording.points[placed], values[:, placed]
        in_time = np.arange(len(values), dtype=float)[:, None], values.T
        with progress("Fitting the paper's GPs", 2) as advance:
            spatial = fit_many(*in_space)
            advance(1)
            temporal = fit_many(*in_time)
        if isinstance(common, str):
            median = np.median((spatial.variance + spatial.noise)[~np.isnan(spatial.mean)])
            added = np.r_[0, median * np.geomspace(1e-4, 1, 17)]
            marginal, left_out = noise_losses(*in_space, spatial, added)
            if common == "likelihood":
                left_out = marginal + noise_losses(*in_time, temporal, added)[0]
            common = added[left_out.argmin()]
        return cls(recording, spatial, temporal, float(common))

    def predict(self, queries: QueryPoints, latent: bool) -> tuple[FloatArray, FloatArray]:
        """Algorithm 2: the mean and variance of each query.

        A known sensor uses its temporal GP. An unmeasured place, at a recorded step, gets a new
        temporal GP through the spatial GPs' predictions there, with their variances as noise. At
        any other time it gets a new spatial GP through the temporal GPs' predictions.
        """
        times, count = queries.times - self.recording.first, len(self.recording.values)
        mean, variance, noise = np.empty((3, len(times)))
        for sensor in np.unique(queries.sensors[queries.sensors >= 0]):
            rows = queries.sensors == sensor
            mean[rows], variance[rows], noise[rows] = self._sensor_gp(sensor, times[rows])
        measured = (times % 1 == 0) & (times >= 0) & (times < count)
        in_series = np.flatnonzero((queries.sensors < 0) & measured)
        in_maps = np.flatnonzero((queries.sensors < 0) & ~measured)
        points, place = np.unique(queries.points[in_series], axis=0, return_inverse=True)
        instants, instant = np.unique(times[in_maps], return_inverse=True)
        if max(len(points), len(instants)) > MAX_SERIES:
            raise InputError(
                f"the paper's method fits a GP for each new place or time, {MAX_SERIES:,} at most. "
                "Ask about fewer, or train with --method separable."
            )
        with progress("Predicting", len(points) + len(instants)) as advance:
            steps, *moments = self._spatial_predictions(points)
            for number, (values, noises) in enumerate(zip(*moments, strict=True)):
                rows = in_series[place == number]
                prior = fit_one(steps[:, None], values, noises)
                given = steps, values, noises, prior
                mean[rows], variance[rows] = _local_posterior(*given, times[rows])
                noise[rows] = np.interp(times[rows], steps, noises)
                advance(1)
            sites, *moments = self._temporal_predictions(instants)
            for number, (values, noises) in enumerate(zip(*moments, strict=True)):
                rows = in_maps[instant == number]
                given = sites, values, noises, fit_one(sites, values, noises)
                for part in np.array_split(rows, -(-len(rows) // 4096)):
                    mean[part], variance[part] = posterior(*given, queries.points[part])
                noise[rows] = noises.mean()
                advance(1)
        return mean, variance if latent else variance + noise

    def _sensor_gp(self, sensor: int, times: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """A temporal GP's mean, variance and noise."""
        values = self.recording.values[:, sensor]
        steps = np.flatnonzero(~np.isnan(values))
        *prior, noise = (float(part[sensor]) for part in self.temporal)
        noises = np.full(len(steps), noise + self.common)
        return *_local_posterior(steps, values[steps], noises, tuple(prior), times), noises[0]

    def _spatial_predictions(self, points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The steps that have readings, and equations 12 and 13 at them: (points, steps) each."""
        recording, steps = self.recording, np.flatnonzero(~np.isnan(self.spatial.mean))
        means, variances = np.empty((2, len(points), len(steps)))
        for column, step in enumerate(steps if len(points) else []):
            seen = recording.placed & ~np.isnan(recording.values[step])
            *prior, noise = (float(part[step]) for part in self.spatial)
            given = recording.points[seen], recording.values[step, seen], noise + self.common
            means[:, column], variance = posterior(*given, tuple(prior), points)
            variances[:, column] = variance + noise + self.common
        return steps.astype(float), means, variances

    def _temporal_predictions(self, times: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The sensors' points, and their temporal GPs at these times: (times, sensors) each."""
        sensors = np.flatnonzero(self.recording.placed)
        means, variances = np.empty((2, len(times), len(sensors)))
        for column, sensor in enumerate(sensors if len(times) else []):
            means[:, column], variance, noise = self._sensor_gp(int(sensor), times)
            variances[:, column] = variance + noise
        return self.recording.points[sensors], means, variances

    def to_record(self) -> Record:
        arrays = {"spatial": np.array(self.spatial), "temporal": np.array(self.temporal)}
        return Record({"common": self.common}, arrays)

    @classmethod
    def from_record(cls, record: Record, recording: Recording) -> Self:
        spatial, temporal = (GpFits(*record.arrays[name]) for name in ("spatial", "temporal"))
        common = float(record.values["common"])
        require(
            spatial.mean.shape + temporal.mean.shape == recording.values.shape,
            common >= 0,
            np.min(spatial[1:]) > 0,
            np.min(temporal[1:]) > 0,
        )
        return cls(recording, spatial, temporal, common)


def _local_posterior(
    steps: FloatArray | IntArray,
    values: FloatArray,
    noise: FloatArray,
    prior: tuple[float, ...],
    times: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """A temporal GP's posterior, from the readings around each time."""
    mean, variance = np.empty((2, len(times)))
    stretches = np.clip(times, steps[0], steps[-1]) // _STRETCH
    for stretch in np.unique(stretches):
        middle = np.searchsorted(steps, (stretch + 0.5) * _STRETCH)
        start = max(min(middle - _NEAREST // 2, len(steps) - _NEAREST), 0)
        near, rows = slice(start, start + _NEAREST), stretches == stretch
        given = steps[near, None].astype(float), values[near], noise[near]
        mean[rows], variance[rows] = posterior(*given, prior, times[rows, None])
    return mean, variance
