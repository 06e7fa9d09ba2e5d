"""Maximum-likelihood kernel lengths and variances for GP maps of traffic velocity (patterns).

They are needed before any frame (an interval of time) has a pattern. Velocities of one frame share
a pattern, and those of frames far apart may not. So

    cov(vᵢ, vⱼ) = k(xᵢ, xⱼ) · (shared + own · [same frame] + track · [same track]) + noise · [i = j]

holds whatever the patterns are. Its likelihood is summed over small groups of readings. The
variance that belongs to a vehicle, `track`, is then counted as noise.
"""

from typing import NamedTuple

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.flows.frames import Frames
from kriglet.trainer.gp.kernels import Kernel, Part

# These bound the time taken, whatever the size of the recording.
_GROUPS, _GROUP_SIZE, _MOST_OF_A_FRAME = 24, 64, 32
_MATCHED_FRAMES, _MATCHED_READINGS = 200, 500


class FieldPrior(NamedTuple):
    """A squared-exponential kernel of variance 1, and variances in the values' units."""

    kernel: Kernel
    shared: float
    own: float
    noise: float


def estimate_prior(
    frames: Frames, values: FloatArray, random: np.random.Generator, *, shared: bool
) -> FieldPrior:
    """The most likely prior for (n, d) zero-mean values. `shared=False` holds that term near 0."""
    rows, frame = _groups(frames, random)
    extent = np.ptp(np.quantile(frames.positions, [0.002, 0.998], axis=0), axis=0)
    extent = np.maximum(extent, 1e-3 * extent.max()) if extent.any() else np.ones(2)
    limit = np.quantile(np.abs(values[rows]), 0.995)  # outliers are winsorised
    y = np.clip(values[rows], -limit, limit)
    unit = float(np.mean(y**2)) or 1.0
    y /= np.sqrt(unit)
    x = np.moveaxis((frames.positions[rows] - frames.positions[0]) / extent, 2, 0)
    squares = (x[..., :, None] - x[..., None, :]) ** 2
    keys = np.array([np.zeros_like(frame), frame, frames.tracks[rows]])
    same = (keys[..., :, None] == keys[..., None, :]).astype(float)
    # The logarithms of two lengths over the extent, then of shared, own, track and noise.
    start = np.log([0.15, 0.15, 0.3 if shared else 1e-12, 0.3, 0.2, 0.2])

    def loss(logs: FloatArray) -> tuple[float, FloatArray]:
        value, gradient = _negative_log_likelihood(logs, squares, same, y)
        slope = (logs - start) / 2.0**2  # a weak prior, which decides what the data leave open
        return float(value + slope @ (logs - start) / 2) / len(rows), (gradient + slope) / len(rows)

    bounds = [(-5.5, 1.5)] * 2 + [(-9, 3) if shared else (start[2],) * 2, (-9, 3), (-9, 1), (-9, 1)]
    options = {"maxfun": 30, "ftol": 0, "gtol": 0.15}
    best = np.exp(scipy.optimize.minimize(loss, start, jac=True, bounds=bounds, options=options).x)
    kernel = Kernel((Part("squared_exponential", 1.0, 1.0),), tuple(best[:2] * extent))
    return FieldPrior(kernel, best[2] * unit, best[3] * unit, best[4:].sum() * unit)


def estimate_correlation(frames: Frames, kernel: Kernel, variance: float) -> float:
    """The correlation ρ of a velocity's components, by moments (arXiv:2102.07695, equation 42).

    E[vᵢ₁ vⱼ₂] = ρ · Kᵢⱼ with K = variance · kernel, so least squares gives
    ρ = Σ v₁ᵀ K v₂ / Σ |K|². Sums run over frames. Clipping keeps [[1, ρ], [ρ, 1]] invertible.
    """
    matched = size = 0.0
    for positions, velocities in list(frames)[:: -(-len(frames) // _MATCHED_FRAMES)]:
        points, (first, second) = positions[:_MATCHED_READINGS], velocities[:_MATCHED_READINGS].T
        covariance = variance * kernel(points, points)
        matched += first @ covariance @ second
        size += (covariance**2).sum()
    return float(np.clip(matched / size, -0.99, 0.99))


def _groups(frames: Frames, random: np.random.Generator) -> tuple[IntArray, IntArray]:
    """(groups, size) readings, and their frames. A group is a few frames taken at random."""
    starts, wanted = frames.starts, _GROUPS * _GROUP_SIZE
    chosen = random.permutation(len(frames))[:wanted]
    shuffled: dict[int, IntArray] = {}
    pieces: list[IntArray] = []
    count = 0
    for offset in range(0, wanted, _MOST_OF_A_FRAME):
        for t in chosen[frames.sizes[chosen] > offset].tolist():
            if count >= wanted:
                break
            if t not in shuffled:
                shuffled[t] = starts[t] + random.permutation(frames.sizes[t])
            pieces.append(shuffled[t][offset : offset + _MOST_OF_A_FRAME])
            count += len(pieces[-1])
    size = min(_GROUP_SIZE, count)
    rows = np.concatenate(pieces)[: count // size * size].reshape(-1, size)
    return rows, np.searchsorted(starts, rows, side="right")


def _negative_log_likelihood(
    logs: FloatArray, squares: FloatArray, same: FloatArray, y: FloatArray
) -> tuple[float, FloatArray]:
    """Σ (yᵀC⁻¹y + d · log|C|) / 2, and its gradient tr((d · C⁻¹ − aaᵀ) ∂C) / 2 with a = C⁻¹y.

    logs: of two lengths, then shared, own, track and noise. For g groups of s readings, y is
    (g, s, d), squares (2, g, s, s) holds squared differences and same (3, g, s, s) indicators.
    """
    variances, noise = np.exp(logs[2:5]), np.exp(logs[5])
    inverse_squares = np.exp(-2 * logs[:2])
    distance2 = np.minimum(np.tensordot(inverse_squares, squares, 1), 80)  # denormals are slow
    correlation, variance = np.exp(-distance2 / 2), np.tensordot(variances, same, 1)
    inverse = correlation * variance + noise * np.eye(y.shape[1])
    half_log_determinant = 0.0
    for matrix in inverse:
        factor = scipy.linalg.lapack.dpotrf(matrix, lower=True)[0]
        half_log_determinant += np.log(factor.diagonal()).sum()
        matrix[:] = scipy.linalg.lapack.dpotri(factor, lower=True)[0]
    inverse += np.tril(inverse, -1).mT
    a, d = inverse @ y, y.shape[2]
    weight = (d * inverse - a @ a.mT) * correlation / 2
    gradient = [
        *np.tensordot(squares, weight * variance, 3) * inverse_squares,
        *np.tensordot(same, weight, 3) * variances,
        noise * np.einsum("gii->", weight),
    ]
    return float(np.vdot(a, y) / 2 + d * half_log_determinant), np.array(gradient)
