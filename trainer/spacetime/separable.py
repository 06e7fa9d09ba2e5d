"""A GP over sensors and time: reading = profile + scale · (field + noise).

The profile and the scale depend on the time of the week, and the field has a `SeparableKernel`.
In time the field is AR(1), so a Kalman smoother over a neighbourhood of sensors gives its exact
posterior there, with any readings missing. By separability, the field at another place is the
kriging estimate from the sensors' field at that time, plus a part independent of all readings.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.progress import progress
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.data.schedule import Schedule
from kriglet.trainer.network.stats.profile import look_up
from kriglet.trainer.spacetime.kernel import SeparableKernel
from kriglet.trainer.spacetime.partition import around, split
from kriglet.trainer.spacetime.profile import MeanAndScale, ProfileFit
from kriglet.trainer.spacetime.recording import QueryPoints, Recording
from kriglet.trainer.statespace import System

NEIGHBOURHOOD = 24  # sensors in one smoother; with no more than this in all, it is exact
_ANSWERED = 8  # of which this many take their answers from it
_WINDOW, _MAX_MARGIN = 4096, 2048  # steps in one run, and more to either side: for memory
_BATCH = 2048  # queries at once, to bound the memory
_NEAREST = 10  # the sensors by which an unmeasured place chooses its neighbourhood


@dataclass(frozen=True, eq=False)
class SeparableGP:
    """profile: each sensor's mean and scale. kernel: the field's. profile_kernel: the means'."""

    recording: Recording
    profile: MeanAndScale
    kernel: SeparableKernel
    profile_kernel: SeparableKernel

    @classmethod
    def fit(cls, recording: Recording, fitted: ProfileFit) -> Self:
        """Fit one kernel to the standardised residuals, and one to the sensors' profiles."""
        profile = fitted.profile
        scale = look_up(profile.scale, recording.clock, recording.steps)
        residuals = (recording.values - fitted.held_out.mean) / scale
        placed = recording.placed if recording.placed.any() else ~recording.placed
        points = np.nan_to_num(recording.points[placed])
        means = profile.mean[..., placed].reshape(-1, len(points))
        levels = (means - means.mean(axis=1, keepdims=True)) / _std_over_sensors(means)[:, None]
        if not recording.placed.any():  # Unrelated sensors share only their behaviour in time.
            residuals, points = residuals.T.reshape(-1, 1), points[:1]
            levels, placed = levels[:, :1], np.array([True])
        kernel = SeparableKernel.fit(points, residuals[:, placed])
        return cls(recording, profile, kernel, SeparableKernel.fit(points, levels, timed=False))

    def correlation_with_all(self, sensors: IntArray) -> FloatArray:
        """(m, n) the kernel's correlation of these sensors' readings with every sensor's."""
        points, kernel = self.recording.points, self.kernel
        shared = kernel.between(*map(np.nan_to_num, (points[sensors], points)))
        placed = np.outer(self.recording.placed[sensors], self.recording.placed)
        return np.asarray(shared * placed / (kernel.variance + kernel.noise))

    def profile_at(self, points: FloatArray) -> tuple[MeanAndScale, FloatArray]:
        """The profile and scale at (m, d) unmeasured points, and that profile's variance.

        The profile is by ordinary kriging, with a variance in proportion to the profiles' over the
        sensors at each slot. Squared scales are averaged with the positive kriging weights.
        """
        kernel, placed = self.profile_kernel, self.recording.placed
        cross = kernel.between(self.recording.points[placed], points)
        weights = scipy.linalg.cho_solve(self._profile_cholesky, cross)
        flat = scipy.linalg.cho_solve(self._profile_cholesky, np.ones(len(cross)))
        rest = 1 - weights.sum(axis=0)
        left = kernel.variance + kernel.noise - np.sum(cross * weights, axis=0)
        left += rest**2 / flat.sum()
        weights += np.outer(flat / flat.sum(), rest)
        blend = np.maximum(weights, 0) / np.maximum(weights, 0).sum(axis=0)
        profiles, scales = self.profile.mean[..., placed], self.profile.scale[..., placed]
        profile = MeanAndScale(profiles @ weights, np.sqrt(scales**2 @ blend))
        return profile, _std_over_sensors(profiles)[..., None] ** 2 * np.maximum(left, 0)

    def predict(self, queries: QueryPoints, latent: bool) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of each query, given the whole recording."""
        field, variance = self._field(queries)
        variance += 0 if latent else self.kernel.noise
        clock, known = self.recording.clock, queries.sensors >= 0
        centre, scale, profile_variance = np.zeros((3, len(field)))
        for out, table in zip((centre, scale), self.profile, strict=True):
            out[known] = at_times(table, clock, queries.times[known], queries.sensors[known])
        points, which = queries.places
        cells_a_point = max(self.profile.mean[..., 0].size, len(self.recording.points))
        batch = max(_BATCH * 1000 // cells_a_point, 1)
        for rows in _grouped(which // batch):
            start, rows_at = which[rows[0]] // batch * batch, np.flatnonzero(~known)[rows]
            profile, left = self.profile_at(points[start : start + batch])
            for out, table in zip((centre, scale, profile_variance), (*profile, left), strict=True):
                out[rows_at] = at_times(table, clock, queries.times[rows_at], which[rows] - start)
        return centre + scale * field, profile_variance + scale**2 * variance

    def forecast(self, schedule: Schedule) -> tuple[FloatArray, FloatArray]:
        """The mean and variance (steps, sensors) of each reading, from those before it."""
        centre, scale = (look_up(t, self.recording.clock, schedule.steps) for t in self.profile)
        residuals, kernel = (schedule.values - centre) / scale, self.kernel
        means, explained = np.zeros((2, *residuals.shape))
        with progress("Forecasting", len(self._neighbourhoods)) as advance:
            for own, members in self._neighbourhoods:  # own: those that it answers for
                for start in range(0, len(residuals), _WINDOW):
                    begin = max(start - self._margin, 0)
                    window = residuals[begin : start + _WINDOW, members]
                    states = self._system(members).filter(window)
                    left = np.einsum("tii->ti", states.covariance)[start - begin :, : len(own)]
                    means[start : start + _WINDOW, own] = states.mean[start - begin :, : len(own)]
                    explained[start : start + _WINDOW, own] = kernel.variance - left
                advance(1)
        latest = schedule.latest
        decay = (np.exp(-kernel.decay * (np.arange(len(latest)) - latest)) * (latest >= 0))[:, None]
        variance = kernel.variance + kernel.noise - decay**2 * explained[latest]
        return centre + scale * decay * means[latest], scale**2 * variance

    def _field(self, queries: QueryPoints) -> tuple[FloatArray, FloatArray]:
        """The field's posterior mean and variance at each query.

        With x the sensors' field and w the kriging weights (or an indicator, at a sensor), it is
        wᵀ (a x[before] + b x[before + 1]) plus an independent part. a, b: the AR(1) bridge's.
        """
        recording, kernel, last = self.recording, self.kernel, len(self.recording.values) - 1
        times = queries.times - recording.first
        before = np.clip(np.floor(times), 0, last).astype(np.int64)
        gap, inside = np.abs(times - before), (times > before) & (times < last)
        step, near = np.exp(-kernel.decay), np.exp(-kernel.decay * gap)
        b = inside * (np.exp(-kernel.decay * np.abs(1 - gap)) - near * step) / (1 - step**2)
        a = near - b * step
        cells, unknown = self._neighbourhood_of[queries.sensors], queries.sensors < 0
        if unknown.any():
            points, which = queries.places
            cells[unknown] = self._neighbourhoods_of(points)[which]
        mean, variance = np.empty((2, len(times)))
        groups = list(_grouped(cells * (last // _WINDOW + 1) + before // _WINDOW))
        with progress("Predicting", len(groups)) as advance:
            for group in groups:
                _, members = self._neighbourhoods[cells[group[0]]]
                begin = max(before[group].min() - self._margin, 0)
                seen = self._residuals[begin : before[group].max() + 2 + self._margin, members]
                system = self._system(members)
                states = system.smooth(seen, lagged=bool(inside[group].any()))
                explained = system.covariance - states.covariance
                for rows in np.array_split(group, -(-len(group) // _BATCH)):
                    w = 1.0 * (queries.sensors[rows, None] == members)
                    if (new := unknown[rows]).any():
                        cross = kernel.between(recording.points[members], queries.points[rows[new]])
                        w[new] = np.linalg.solve(system.covariance, cross).T
                    at = before[rows] - begin
                    mean[rows] = a[rows] * np.sum(w * states.mean[at], axis=1)
                    variance[rows] = kernel.variance - a[rows] ** 2 * _quadratic(w, explained[at])
                    if (mid := inside[rows]).any():
                        rows, w, at = rows[mid], w[mid], at[mid]
                        mixed = _quadratic(w, step * system.covariance - states.lagged[at])
                        mean[rows] += b[rows] * np.sum(w * states.mean[at + 1], axis=1)
                        variance[rows] -= b[rows] ** 2 * _quadratic(w, explained[at + 1])
                        variance[rows] -= 2 * a[rows] * b[rows] * mixed
                advance(1)
        return mean, np.maximum(variance, 0)

    def _system(self, members: IntArray) -> System:
        """These sensors' field as a state-space model."""
        kernel, eye = self.kernel, np.eye(len(members))
        covariance, decay = kernel.among(self.recording.points[members]), np.exp(-kernel.decay)
        noise = np.full(len(members), kernel.noise)
        return System(0 * noise, covariance, decay * eye, (1 - decay**2) * covariance, eye, noise)

    @cached_property
    def _neighbourhoods(self) -> list[tuple[IntArray, IntArray]]:
        """For each smoother: the sensors that it answers for; those, and then their neighbours."""
        placed = np.flatnonzero(self.recording.placed)
        points = self.recording.points[placed]
        groups = split(points, _ANSWERED if len(points) > NEIGHBOURHOOD else NEIGHBOURHOOD)
        cells = [(placed[own], placed[around(points, own, NEIGHBOURHOOD)]) for own in groups]
        return cells + [(one, one) for one in np.argwhere(~self.recording.placed)]

    @cached_property
    def _neighbourhood_of(self) -> IntArray:
        numbers = np.empty(len(self.recording.points), np.int64)
        for number, (own, _) in enumerate(self._neighbourhoods):
            numbers[own] = number
        return numbers

    def _neighbourhoods_of(self, points: FloatArray) -> IntArray:
        """For each point, the neighbourhood that best covers its nearest sensors."""
        placed = np.flatnonzero(self.recording.placed)
        ranks = np.arange(1, min(_NEAREST, len(placed)) + 1)
        tree = scipy.spatial.KDTree(self.recording.points[placed])
        nearest = placed[tree.query(points, ranks)[1]]
        holds = np.zeros((len(self._neighbourhoods), len(self.recording.points)), bool)
        for row, (_, members) in zip(holds, self._neighbourhoods, strict=True):
            row[members] = True
        candidates = self._neighbourhood_of[nearest]
        scores = [holds[column[:, None], nearest] @ (1 / ranks) for column in candidates.T]
        return candidates[np.arange(len(points)), np.argmax(scores, axis=0)]

    @cached_property
    def _residuals(self) -> FloatArray:
        recording = self.recording
        centre, scale = (look_up(t, recording.clock, recording.steps) for t in self.profile)
        return (recording.values - centre) / scale

    @cached_property
    def _profile_cholesky(self) -> tuple[FloatArray, bool]:
        K = self.profile_kernel.among(self.recording.points[self.recording.placed])
        return scipy.linalg.cho_factor(K + self.profile_kernel.noise * np.eye(len(K)))

    @property
    def _margin(self) -> int:
        """The steps in which the correlation falls to exp(−20), so that a reading is forgotten."""
        return int(min(20 / self.kernel.decay, _MAX_MARGIN))

    def to_record(self) -> Record:
        """Everything but the recording and the profile, which the model keeps."""
        record = Record({}, {"scale": self.profile.scale})
        return record.nest(kernel=self.kernel, level_kernel=self.profile_kernel)

    @classmethod
    def from_record(cls, record: Record, recording: Recording, profile: FloatArray) -> Self:
        scale = record.arrays["scale"]
        require(scale.shape == profile.shape, (scale > 0).all())
        kernels = (SeparableKernel.from_record(record.part(k)) for k in ("kernel", "level_kernel"))
        return cls(recording, MeanAndScale(profile, scale), *kernels)


def _std_over_sensors(profiles: FloatArray) -> FloatArray:
    """The deviation over sensors at each slot, kept above 0."""
    spread = profiles.std(axis=-1)
    return np.asarray(np.maximum(spread, 1e-3 * spread.max() or 1e-30))


def at_times(table: FloatArray, clock: Clock, times: FloatArray, columns: IntArray) -> FloatArray:
    """A (week, period, n) table's columns at times in steps, interpolated linearly."""
    steps = np.floor(times).astype(np.int64)
    now, then = (table[*clock.of_week(s), columns] for s in (steps, steps + 1))
    return now + (times - steps) * (then - now)


def _grouped(keys: IntArray) -> Iterator[IntArray]:
    """The indices that share each key."""
    order = np.argsort(keys, kind="stable")
    if len(order):
        yield from np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _quadratic(w: FloatArray, matrices: FloatArray) -> FloatArray:
    """wᵀ M w for each row."""
    return np.asarray(np.sum(w * (matrices @ w[..., None])[..., 0], axis=1))
