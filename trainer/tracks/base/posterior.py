"""The Gaussian posterior of a traveller's position at any time, given GPS fixes and dead reckoning.

Every track method returns this form. Nodes are the times at which its smoother kept a state.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.jit import compiled
from kriglet.trainer.statespace import States
from kriglet.trainer.tracks.base.trip import Path

_HALVED_DETOUR = 0.4  # A detour of this share of the distance between its fixes is halved.


@dataclass(frozen=True)
class Posterior:
    """Along one axis, a share w of the way through a cell of length Δ between two nodes:

        position = (1 − w) z₀ + w z₁ + (z₂, z₃) · detail + N(0, rate · w (1 − w) Δ)

    The detail is the dead-reckoned path less its own straight line across the cell. So the
    smoother runs over the nodes alone, and each row of the path costs one such sum.

    nodes: (m + 1,). mean: (m, axes, 4) and covariance: (m, axes, 4, 4) of z. rate: (m, axes).
    """

    nodes: FloatArray
    mean: FloatArray
    covariance: FloatArray
    rate: FloatArray

    @classmethod
    def from_states(
        cls,
        nodes: FloatArray,
        states: States,
        position: FloatArray,
        gain: FloatArray,
        rate: FloatArray,
    ) -> Self:
        """From smoothed states x with their lags: the position is `position` · x, and the weights
        of the detail are the cell's mean of `gain` · x.

        position: (axes, d) or (m + 1, axes, d). gain: (axes, 2, d).
        """
        (cells, axes), size = rate.shape, states.mean.shape[1]
        position = np.broadcast_to(position, (cells + 1, axes, size))
        reading = np.zeros((cells, axes, 4, 2 * size))
        reading[:, :, 0, :size], reading[:, :, 1, size:] = position[:-1], position[1:]
        reading[:, :, 2:] = np.tile(gain / 2, 2)
        mean = np.hstack([states.mean[:-1], states.mean[1:]])[:, None, :, None]
        same, lagged = states.covariance, states.lagged
        joint = np.block([[same[:-1], lagged], [lagged.swapaxes(1, 2), same[1:]]])[:, None]
        return cls(nodes, (reading @ mean)[..., 0], reading @ joint @ reading.swapaxes(2, 3), rate)

    @classmethod
    def side_by_side(cls, axes: Sequence[Self]) -> Self:
        """East and north, which were estimated apart on the same nodes."""
        parts = zip(*((axis.mean, axis.covariance, axis.rate) for axis in axes), strict=True)
        return cls(axes[0].nodes, *(np.concatenate(part, axis=1) for part in parts))

    @classmethod
    def mixture(cls, weights: FloatArray, parts: Iterable[Self]) -> Self:
        """The mean and covariance of a mixture on the same nodes. The weights sum to 1."""
        rest = iter(parts)
        first = next(rest)
        shift, square, rate = 0 * first.mean, weights[0] * first.covariance, weights[0] * first.rate
        for weight, part in zip(weights[1:], rest, strict=True):
            offset = part.mean - first.mean
            shift += weight * offset
            square += weight * (part.covariance + offset[..., None] * offset[..., None, :])
            rate += weight * part.rate
        covariance = square - shift[..., None] * shift[..., None, :]
        return cls(first.nodes, first.mean + shift, covariance, rate)

    def without_loops(self, fixes: FloatArray) -> Self:
        """Momentum carries a mean track in a wide loop across a long wait that ends near its start.
        A pause is far likelier. So between two `fixes`, the detour from the straight line is
        divided by 1 + (its depth / (0.4 · the line's length))⁴."""
        mean, rows = self.mean.copy(), np.searchsorted(self.nodes, fixes)
        points = np.vstack([mean[:, :, 0], mean[-1:, :, 1]])
        inside = slice(rows[0], rows[-1])
        chords = [np.interp(self.nodes[inside], fixes, axis) for axis in points[rows].T]
        detours = points[inside] - np.transpose(chords)
        depths = np.maximum.reduceat(np.hypot(*detours.T), rows[:-1] - rows[0])
        lengths = np.hypot(*np.diff(points[rows], axis=0).T) + 1e-9
        kept = 1 / (1 + (depths / (_HALVED_DETOUR * lengths)) ** 4)
        points[inside] -= np.repeat(1 - kept, np.diff(rows))[:, None] * detours
        mean[:, :, 0], mean[:, :, 1] = points[:-1], points[1:]
        return replace(self, mean=mean)

    def at(self, times: FloatArray, path: Path) -> tuple[FloatArray, FloatArray]:
        """The mean and the variance of the position, each (n, 2), at times within the nodes."""
        cell = np.clip(np.searchsorted(self.nodes, times) - 1, 0, len(self.rate) - 1)
        used = slice(cell.min(initial=len(self.rate)), cell.max(initial=0) + 2)
        inputs = [array[used] for array in (self.nodes, self.mean, self.covariance, self.rate)]
        inputs += [times, path.at(times), path.at(inputs[0])]
        arrays = (np.require(array, float, ["C", "W"]) for array in inputs)
        return _moments_at(cell - used.start, *arrays)

    def to_record(self) -> Record:
        return Record({}, dict(vars(self)))

    @classmethod
    def from_record(cls, record: Record) -> Self:
        cells = len(record.arrays["nodes"]) - 1
        shapes = [(cells + 1,), (cells, 2, 4), (cells, 2, 4, 4), (cells, 2)]
        arrays = (np.asarray(record.arrays[each.name], float) for each in fields(cls))
        posterior = cls(*map(np.reshape, arrays, shapes))
        if cells < 1 or not (np.diff(posterior.nodes) > 0).all():
            raise ValueError("the nodes do not rise")
        return posterior


@compiled()
def _moments_at(
    cells: IntArray,
    nodes: FloatArray,
    mean: FloatArray,
    covariance: FloatArray,
    rate: FloatArray,
    times: FloatArray,
    path: FloatArray,
    path_at_nodes: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """The formula of `Posterior`, row by row."""
    shape = (len(times), rate.shape[1])
    position, variance, loading = np.zeros(shape), np.zeros(shape), np.zeros(4)
    for row in range(len(times)):
        k = cells[row]
        length = nodes[k + 1] - nodes[k]
        w = (times[row] - nodes[k]) / length
        loading[0], loading[1] = 1 - w, w
        for axis in range(2):
            line = (1 - w) * path_at_nodes[k, axis] + w * path_at_nodes[k + 1, axis]
            loading[2 + axis] = path[row, axis] - line
        for axis in range(shape[1]):
            total = rate[k, axis] * w * (1 - w) * length
            for i in range(4):
                position[row, axis] += loading[i] * mean[k, axis, i]
                for j in range(4):
                    total += loading[i] * covariance[k, axis, i, j] * loading[j]
            variance[row, axis] = max(total, 0.0)
    return position, variance
