"""The separable GP: reading = profile + scale · (field + noise), for a `SeparableKernel`.

In time the field is Markov, so a Kalman smoother over a neighbourhood of sensors gives its exact
posterior there, holes and all. By separability, the field at any other place is a fixed blend of
the sensors' at the same time, plus a part that no reading sees.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.progress import progress
from kriglet.trainer.network.clock import Clock
from kriglet.trainer.network.forecast import Schedule
from kriglet.trainer.network.profile import look_up
from kriglet.trainer.spacetime.cells import around, split
from kriglet.trainer.spacetime.kernel import SeparableKernel
from kriglet.trainer.spacetime.recording import Asked, Recording
from kriglet.trainer.spacetime.usual import Usual, Usuals
from kriglet.trainer.statespace import System

NEIGHBOURHOOD = 24  # sensors in one smoother; with no more than this in all, it is exact
_CELL = 8  # of which this many take their answers from it
_WINDOW, _MOST_MARGIN = 4096, 2048  # steps
_BATCH = 2048
_COVERED = 10


class _Cell(NamedTuple):
    own: IntArray
    members: IntArray  # its own first


@dataclass(frozen=True, eq=False)
class Separable:
    """usual: each sensor's profile and scale. kernel: of the field. level_kernel: of profiles."""

    recording: Recording
    usual: Usual
    kernel: SeparableKernel
    level_kernel: SeparableKernel

    @classmethod
    def fit(cls, recording: Recording, usuals: Usuals) -> Self:
        usual = usuals.usual
        scale = look_up(usual.scale, recording.clock, recording.steps)
        residuals = (recording.values - usuals.unseen.mean) / scale
        placed = recording.placed if recording.placed.any() else ~recording.placed
        points = np.nan_to_num(recording.points[placed])
        profiles = usual.mean[..., placed].reshape(-1, len(points))
        levels = (profiles - profiles.mean(axis=1, keepdims=True)) / _spread(profiles)[:, None]
        if not recording.placed.any():  # Unrelated sensors share only their behaviour in time.
            residuals, points = residuals.T.reshape(-1, 1), points[:1]
            levels, placed = levels[:, :1], np.array([True])
        kernels = (
            SeparableKernel.fit(points, residuals[:, placed]),
            SeparableKernel.fit(points, levels, timed=False),
        )
        return cls(recording, usual, *kernels)

    def correlation_with_all(self, sensors: IntArray) -> FloatArray:
        """(m, n) between these sensors' residuals and each one's, by distance."""
        points, kernel = self.recording.points, self.kernel
        shared = kernel.between(*map(np.nan_to_num, (points[sensors], points)))
        placed = np.outer(self.recording.placed[sensors], self.recording.placed)
        return np.asarray(shared * placed / (kernel.variance + kernel.noise))

    def usual_at(self, points: FloatArray) -> tuple[Usual, FloatArray]:
        """The profile and scale at (m, d) unmeasured points, and that profile's variance.

        Profiles are kriged about their own mean, with a variance in proportion to their spread
        at each slot. Scales are averaged with the positive weights.
        """
        kernel, placed = self.level_kernel, self.recording.placed
        cross = kernel.between(self.recording.points[placed], points)
        weights = scipy.linalg.cho_solve(self._level_factor, cross)
        flat = scipy.linalg.cho_solve(self._level_factor, np.ones(len(cross)))
        rest = 1 - weights.sum(axis=0)
        left = (
            kernel.variance + kernel.noise - np.sum(cross * weights, axis=0) + rest**2 / flat.sum()
        )
        weights += np.outer(flat / flat.sum(), rest)
        blend = np.maximum(weights, 0) / np.maximum(weights, 0).sum(axis=0)
        profiles, scales = self.usual.mean[..., placed], self.usual.scale[..., placed]
        usual = Usual(profiles @ weights, np.sqrt(scales**2 @ blend))
        return usual, _spread(profiles)[..., None] ** 2 * np.maximum(left, 0)

    def predict(self, asked: Asked, latent: bool) -> tuple[FloatArray, FloatArray]:
        """The mean and variance of each query, given the whole recording."""
        field, variance = self._field(asked)
        variance += 0 if latent else self.kernel.noise
        clock, known = self.recording.clock, asked.sensors >= 0
        centre, scale, doubt = np.zeros((3, len(field)))
        for out, table in zip((centre, scale), self.usual, strict=True):
            out[known] = between(table, clock, asked.times[known], asked.sensors[known])
        points, which = asked.places
        batch = max(
            _BATCH * 1000 // max(self.usual.mean[..., 0].size, len(self.recording.points)), 1
        )
        for rows in _grouped(which // batch):
            start, rows_at = which[rows[0]] // batch * batch, np.flatnonzero(~known)[rows]
            usual, left = self.usual_at(points[start : start + batch])
            for out, table in zip((centre, scale, doubt), (*usual, left), strict=True):
                out[rows_at] = between(table, clock, asked.times[rows_at], which[rows] - start)
        return centre + scale * field, doubt + scale**2 * variance

    def forecast(self, schedule: Schedule) -> tuple[FloatArray, FloatArray]:
        """The mean and variance (steps, sensors) of each reading, from those before it."""
        centre, scale = (look_up(t, self.recording.clock, schedule.steps) for t in self.usual)
        residuals, kernel = (schedule.values - centre) / scale, self.kernel
        means, learnt = np.zeros((2, *residuals.shape))
        with progress("Forecasting", len(self._cells)) as advance:
            for own, members in self._cells:
                for start in range(0, len(residuals), _WINDOW):
                    begin = max(start - self._margin, 0)
                    states = self._system(members).filter(
                        residuals[begin : start + _WINDOW, members]
                    )
                    left = np.einsum("tii->ti", states.covariance)[start - begin :, : len(own)]
                    means[start : start + _WINDOW, own] = states.mean[start - begin :, : len(own)]
                    learnt[start : start + _WINDOW, own] = kernel.variance - left
                advance(1)
        latest = schedule.latest
        kept = (np.exp(-kernel.decay * (np.arange(len(latest)) - latest)) * (latest >= 0))[:, None]
        variance = kernel.variance + kernel.noise - kept**2 * learnt[latest]
        return centre + scale * kept * means[latest], scale**2 * variance

    def _field(self, asked: Asked) -> tuple[FloatArray, FloatArray]:
        """Between two steps, the field is a x[before] + b x[after] + a part that nothing sees."""
        recording, kernel, last = self.recording, self.kernel, len(self.recording.values) - 1
        times = asked.times - recording.first
        before = np.clip(np.floor(times), 0, last).astype(np.int64)
        gap, inside = np.abs(times - before), (times > before) & (times < last)
        step, near = np.exp(-kernel.decay), np.exp(-kernel.decay * gap)
        b = inside * (np.exp(-kernel.decay * np.abs(1 - gap)) - near * step) / (1 - step**2)
        a = near - b * step
        cells, unknown = self._cell_of[asked.sensors], asked.sensors < 0
        if unknown.any():
            points, which = asked.places
            cells[unknown] = self._cells_around(points)[which]
        mean, variance = np.empty((2, len(times)))
        groups = list(_grouped(cells * (last // _WINDOW + 1) + before // _WINDOW))
        with progress("Predicting", len(groups)) as advance:
            for group in groups:
                members = self._cells[cells[group[0]]].members
                begin = max(before[group].min() - self._margin, 0)
                seen = self._residuals[begin : before[group].max() + 2 + self._margin, members]
                system = self._system(members)
                states = system.smooth(seen, lagged=bool(inside[group].any()))
                learnt = system.covariance - states.covariance
                for rows in np.array_split(group, -(-len(group) // _BATCH)):
                    w = 1.0 * (asked.sensors[rows, None] == members)
                    if (new := unknown[rows]).any():
                        cross = kernel.between(recording.points[members], asked.points[rows[new]])
                        w[new] = np.linalg.solve(system.covariance, cross).T
                    at = before[rows] - begin
                    mean[rows] = a[rows] * np.sum(w * states.mean[at], axis=1)
                    variance[rows] = kernel.variance - a[rows] ** 2 * _form(w, learnt[at])
                    if (mid := inside[rows]).any():
                        rows, w, at = rows[mid], w[mid], at[mid]
                        mixed = _form(w, step * system.covariance - states.lagged[at])
                        mean[rows] += b[rows] * np.sum(w * states.mean[at + 1], axis=1)
                        variance[rows] -= b[rows] ** 2 * _form(w, learnt[at + 1])
                        variance[rows] -= 2 * a[rows] * b[rows] * mixed
                advance(1)
        return mean, np.maximum(variance, 0)

    def _system(self, members: IntArray) -> System:
        kernel, eye = self.kernel, np.eye(len(members))
        among, kept = kernel.among(self.recording.points[members]), np.exp(-kernel.decay)
        noise = np.full(len(members), kernel.noise)
        return System(0 * noise, among, kept * eye, (1 - kept**2) * among, eye, noise)

    @cached_property
    def _cells(self) -> list[_Cell]:
        placed = np.flatnonzero(self.recording.placed)
        points = self.recording.points[placed]
        groups = split(points, _CELL if len(points) > NEIGHBOURHOOD else NEIGHBOURHOOD)
        cells = [_Cell(placed[own], placed[around(points, own, NEIGHBOURHOOD)]) for own in groups]
        return cells + [_Cell(one, one) for one in np.argwhere(~self.recording.placed)]

    @cached_property
    def _cell_of(self) -> IntArray:
        numbers = np.empty(len(self.recording.points), np.int64)
        for number, cell in enumerate(self._cells):
            numbers[cell.own] = number
        return numbers

    def _cells_around(self, points: FloatArray) -> IntArray:
        """For each point, the neighbourhood that best covers its nearest sensors."""
        placed = np.flatnonzero(self.recording.placed)
        ranks = np.arange(1, min(_COVERED, len(placed)) + 1)
        nearest = placed[
            scipy.spatial.KDTree(self.recording.points[placed]).query(points, ranks)[1]
        ]
        holds = np.zeros((len(self._cells), len(self.recording.points)), bool)
        for row, cell in zip(holds, self._cells, strict=True):
            row[cell.members] = True
        candidates = self._cell_of[nearest]
        scores = [holds[column[:, None], nearest] @ (1 / ranks) for column in candidates.T]
        return candidates[np.arange(len(points)), np.argmax(scores, axis=0)]

    @cached_property
    def _residuals(self) -> FloatArray:
        centre, scale = (look_up(t, self.recording.clock, self.recording.steps) for t in self.usual)
        return (self.recording.values - centre) / scale

    @cached_property
    def _level_factor(self) -> tuple[FloatArray, bool]:
        among = self.level_kernel.among(self.recording.points[self.recording.placed])
        return scipy.linalg.cho_factor(among + self.level_kernel.noise * np.eye(len(among)))

    @property
    def _margin(self) -> int:
        """The steps after which a reading no longer matters."""
        return int(min(20 / self.kernel.decay, _MOST_MARGIN))

    def to_record(self) -> Record:
        """Everything but the recording and the profile, which the model keeps."""
        record = Record({}, {"scale": self.usual.scale})
        record.put("kernel", self.kernel.to_record())
        record.put("level_kernel", self.level_kernel.to_record())
        return record

    @classmethod
    def from_record(cls, record: Record, recording: Recording, profile: FloatArray) -> Self:
        scale = record.arrays["scale"]
        if scale.shape != profile.shape or not (scale > 0).all():
            raise ValueError("the scales do not fit the profile")
        kernels = (
            SeparableKernel.from_record(record.part(name)) for name in ("kernel", "level_kernel")
        )
        return cls(recording, Usual(profile, scale), *kernels)


def _spread(profiles: FloatArray) -> FloatArray:
    """The deviation over sensors at each slot, kept above 0."""
    spread = profiles.std(axis=-1)
    return np.asarray(np.maximum(spread, 1e-3 * spread.max() or 1e-30))


def between(table: FloatArray, clock: Clock, times: FloatArray, columns: IntArray) -> FloatArray:
    """A (week, period, n) table's columns at times in steps, interpolated linearly."""
    steps = np.floor(times).astype(np.int64)
    this, following = (
        table[clock.weekday(s), s % clock.period, columns] for s in (steps, steps + 1)
    )
    return this + (times - steps) * (following - this)


def _grouped(keys: IntArray) -> Iterator[IntArray]:
    """The indices that share each key."""
    order = np.argsort(keys, kind="stable")
    if len(order):
        yield from np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


def _form(w: FloatArray, matrices: FloatArray) -> FloatArray:
    """wᵀ M w for each row."""
    return np.asarray(np.sum(w * (matrices @ w[..., None])[..., 0], axis=1))
