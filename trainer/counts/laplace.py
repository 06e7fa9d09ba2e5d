"""A normal approximation to the log rates of a group of sensors, given their counts.

Each day is a (T, n) matrix u with prior covariance R ⊗ K and counts ~ Poisson(rate · exp(u)). The
posterior precision is R⁻¹ ⊗ K⁻¹ + W, with W the diagonal of fitted rates. Fitted rates are close to
a sensor's level times a time of day's, W ≈ a ⊗ b, and then one eigenbasis in each factor makes the
precision diagonal. That gives the covariance, and preconditions the exact search for the centre.
"""

from typing import NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray

_MOST_RISE = 1.0  # of a log rate in one Newton step: exp outruns its tangent
_MOST_ITERATIONS = 40  # of conjugate gradients
_SCALINGS = 2


class Posterior(NamedTuple):
    """For each day, u = mean + across (√spread ∘ ε) amongᵀ, with ε standard normal.

    mean, spread: (days, T, n). across: (days, T, T). among: (days, n, n).
    """

    mean: FloatArray
    across: FloatArray
    among: FloatArray
    spread: FloatArray

    @property
    def variances(self) -> FloatArray:
        """(days, T, n)."""
        return self.across**2 @ self.spread @ (self.among**2).mT

    def scatter(self, by_sensor: FloatArray, by_slot: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Σ E[e by_sensor eᵀ], (T, T), and Σ E[eᵀ by_slot e], (n, n), over days; e = u − mean."""
        sensor_weights = np.sum(self.among * (by_sensor @ self.among), axis=1)
        slot_weights = np.sum(self.across * (by_slot @ self.across), axis=1)
        across = self.across * (self.spread @ sensor_weights[..., None]).mT
        among = self.among * (slot_weights[:, None] @ self.spread)
        return (across @ self.across.mT).sum(axis=0), (among @ self.among.mT).sum(axis=0)


def approximate(
    counts: FloatArray,
    rates: FloatArray,
    spatial: FloatArray,
    temporal: FloatArray,
    start: FloatArray,
    *,
    corrected: bool,
    tolerance: float = 0.1,
) -> Posterior:
    """Newton's method from `start`, until no log rate moves by more than `tolerance`.

    counts, rates: (days, T, n), both 0 where there is no count.
    corrected: centre on the mean, to second order, by taking each rate as exp(u + variance / 2).
        Otherwise the centre is the mode, which lies well above the mean where counts are small.
    """
    prior = np.outer(np.diag(temporal), np.diag(spatial))
    a, b = _levels(rates * np.exp(start), prior)
    (across, slot_gains), (among, sensor_gains) = _basis(temporal, b), _basis(spatial, a)
    spread = 1 / (1 + slot_gains[:, :, None] * sensor_gains[:, None])
    posterior = Posterior(start.copy(), across, among, spread)
    if corrected:
        rates = rates * np.exp(posterior.variances / 2)
    # In the eigenbasis, u = across x amongᵀ, and the prior on x is standard normal.
    u, days = posterior.mean, np.arange(len(start))
    x = across.mT @ (np.linalg.inv(temporal) @ u @ np.linalg.inv(spatial)) @ among
    for _ in range(100):
        fitted = rates[days] * np.exp(u[days])
        slope = across.mT @ (counts[days] - fitted) @ among - x
        step = _solve(across, among, spread, fitted, slope, tolerance)
        move = across @ step @ among.mT
        length = 1 / np.maximum(move.max(axis=(1, 2), keepdims=True) / _MOST_RISE, 1)
        u[days] += length * move
        going = np.abs(move).max(axis=(1, 2)) > tolerance
        if not going.any():
            break
        x = (x + length * step)[going]
        days, across, among, spread = days[going], across[going], among[going], spread[going]
    return posterior


def _levels(weights: FloatArray, prior: FloatArray) -> tuple[FloatArray, FloatArray]:
    """a (days, n) and b (days, T) such that a ⊗ b informs each sensor and slot as `weights` do.

    A count removes the share w v / (1 + w v) of its prior variance v. Those sums are matched.
    """

    def odds(gain: FloatArray, axis: int) -> FloatArray:
        left = np.mean(1 / (1 + gain), axis=axis)
        return np.asarray((1 - left) / left)

    a = weights.mean(axis=1)
    b = weights.sum(axis=2) / (a.sum(axis=1, keepdims=True) + 1e-300)
    wanted = [odds(weights * prior, axis) for axis in (1, 2)]
    for _ in range(_SCALINGS):
        a *= wanted[0] / (odds(b[:, :, None] * a[:, None] * prior, 1) + 1e-12)
        b *= wanted[1] / (odds(b[:, :, None] * a[:, None] * prior, 2) + 1e-12)
    return a, b


def _basis(covariance: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For each day, V and g with V Vᵀ = covariance and Vᵀ diag(weights) V = diag(g)."""
    root = np.linalg.cholesky(covariance)
    gains, turn = np.linalg.eigh((root.T * weights[:, None]) @ root)
    return root @ turn, np.maximum(gains, 0)


def _solve(
    across: FloatArray,
    among: FloatArray,
    spread: FloatArray,
    weights: FloatArray,
    target: FloatArray,
    tolerance: float,
) -> FloatArray:
    """x with x + acrossᵀ (weights ∘ across x amongᵀ) among = target, by conjugate gradients."""

    def dot(first: FloatArray, second: FloatArray) -> FloatArray:
        return np.asarray(np.einsum("dtn,dtn->d", first, second))[:, None, None]

    x, rest = np.zeros_like(target), target.copy()
    direction = spread * rest
    size = first = dot(rest, direction)
    for _ in range(_MOST_ITERATIONS):
        image = direction + across.mT @ (weights * (across @ direction @ among.mT)) @ among
        length = size / (dot(direction, image) + 1e-300)
        x += length * direction
        rest -= length * image
        eased = spread * rest
        before, size = size, dot(rest, eased)
        if (size <= tolerance**2 * first).all():
            break
        direction = eased + size / (before + 1e-300) * direction
    return x
