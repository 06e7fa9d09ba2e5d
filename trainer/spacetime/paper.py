"""Varga's predictor: a spatial GP for each step, a temporal GP for each sensor, a common noise.

"Gaussian Process-based Spatio-Temporal Predictor", Algorithms 1 and 2. Each GP here has the mean of
its own values, where the paper has 0; and its equations 12 and 13 are the textbook posterior.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.progress import progress
from kriglet.trainer.spacetime.many import Fits, fit_many, fit_through, posterior, with_more_noise
from kriglet.trainer.spacetime.recording import Asked, Recording

RULES = ("validation", "likelihood")
MAX_SENSORS, MAX_CELLS, MAX_STEPS = 1000, 1_000_000, 20_000
MAX_SERIES = 2000  # unmeasured places, or unmeasured times, in one call
_STRETCH, _NEAREST = 32, 96  # The queries in a stretch of steps use this many readings around it.


@dataclass(frozen=True, eq=False)
class Paper:
    """spatial: one GP a step, over the sensors that have a position. common: the variance a_c."""

    recording: Recording
    spatial: Fits
    temporal: Fits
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
        across = recording.points[placed], values[:, placed]
        along = np.arange(len(values), dtype=float)[:, None], values.T
        with progress("Fitting the paper's GPs", 2) as advance:
            spatial = fit_many(*across)
            advance(1)
            temporal = fit_many(*along)
        if isinstance(common, str):
            usual = np.median((spatial.variance + spatial.noise)[~np.isnan(spatial.mean)])
            added = np.r_[0, usual * np.geomspace(1e-4, 1, 17)]
            marginal, left_out = with_more_noise(*across, spatial, added)
            if common == "likelihood":
                left_out = marginal + with_more_noise(*along, temporal, added)[0]
            common = added[left_out.argmin()]
        return cls(recording, spatial, temporal, float(common))

    def predict(self, asked: Asked, latent: bool) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of each query.

        A known sensor answers with its temporal GP. An unmeasured place answers with its series at
        a step of the record, and otherwise with the map of that time.
        """
        times, count = asked.times - self.recording.first, len(self.recording.values)
        mean, variance, noise = np.empty((3, len(times)))
        for sensor in np.unique(asked.sensors[asked.sensors >= 0]):
            rows = asked.sensors == sensor
            mean[rows], variance[rows], noise[rows] = self._of_sensor(sensor, times[rows])
        measured = (times % 1 == 0) & (times >= 0) & (times < count)
        in_series, in_maps = (
            np.flatnonzero((asked.sensors < 0) & m) for m in (measured, ~measured)
        )
        points, place = np.unique(asked.points[in_series], axis=0, return_inverse=True)
        instants, instant = np.unique(times[in_maps], return_inverse=True)
        if max(len(points), len(instants)) > MAX_SERIES:
            raise InputError(
                f"the paper's method fits a GP for each new place or time, {MAX_SERIES:,} at most. "
                "Ask about fewer, or train with --method separable."
            )
        with progress("Predicting", len(points) + len(instants)) as advance:
            steps, *knots = self._spatial_knots(points)
            for number, (values, doubts) in enumerate(zip(*knots, strict=True)):
                rows = in_series[place == number]
                prior = fit_through(steps[:, None], values, doubts)
                mean[rows], variance[rows] = _along(steps, values, doubts, prior, times[rows])
                noise[rows] = np.interp(times[rows], steps, doubts)
                advance(1)
            sites, *knots = self._temporal_knots(instants)
            for number, (values, doubts) in enumerate(zip(*knots, strict=True)):
                rows, prior = in_maps[instant == number], fit_through(sites, values, doubts)
                for part in np.array_split(rows, -(-len(rows) // 4096)):
                    mean[part], variance[part] = posterior(
                        sites, values, doubts, prior, asked.points[part]
                    )
                noise[rows] = doubts.mean()
                advance(1)
        return mean, variance if latent else variance + noise

    def _of_sensor(self, sensor: int, times: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """A temporal GP's mean, variance and noise."""
        values = self.recording.values[:, sensor]
        steps = np.flatnonzero(~np.isnan(values))
        *prior, noise = (float(part[sensor]) for part in self.temporal)
        doubts = np.full(len(steps), noise + self.common)
        return *_along(steps, values[steps], doubts, tuple(prior), times), noise + self.common

    def _spatial_knots(self, points: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The steps that have readings, and equations 12 and 13 at them: (points, steps) each."""
        recording, steps = self.recording, np.flatnonzero(~np.isnan(self.spatial.mean))
        means, variances = np.empty((2, len(points), len(steps)))
        for column, step in enumerate(steps if len(points) else []):
            seen = recording.placed & ~np.isnan(recording.values[step])
            *prior, noise = (float(part[step]) for part in self.spatial)
            given = recording.points[seen], recording.values[step, seen], noise + self.common
            means[:, column], left = posterior(*given, tuple(prior), points)
            variances[:, column] = left + noise + self.common
        return steps.astype(float), means, variances

    def _temporal_knots(self, times: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The sensors' points, and their temporal GPs at these times: (times, sensors) each."""
        sensors = np.flatnonzero(self.recording.placed)
        means, variances = np.empty((2, len(times), len(sensors)))
        for column, sensor in enumerate(sensors if len(times) else []):
            means[:, column], left, noise = self._of_sensor(int(sensor), times)
            variances[:, column] = left + noise
        return self.recording.points[sensors], means, variances

    def to_record(self) -> Record:
        arrays = {"spatial": np.array(self.spatial), "temporal": np.array(self.temporal)}
        return Record({"common": self.common}, arrays)

    @classmethod
    def from_record(cls, record: Record, recording: Recording) -> Self:
        spatial, temporal = (Fits(*record.arrays[name]) for name in ("spatial", "temporal"))
        common = float(record.values["common"])
        if spatial.mean.shape + temporal.mean.shape != recording.values.shape or not (
            common >= 0 and np.min(spatial[1:]) > 0 and np.min(temporal[1:]) > 0
        ):
            raise ValueError("the GPs do not fit the readings")
        return cls(recording, spatial, temporal, common)


def _along(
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
