"""Laplace's approximation to the posterior of n sensors' log rates, given their counts.

Each day is a (T, n) matrix u with prior covariance R ⊗ K and counts ~ Poisson(rate · exp(u)). The
posterior precision is R⁻¹ ⊗ K⁻¹ + W, with W the diagonal of fitted rates. Those are close to a
sensor's level times a slot's, W ≈ a ⊗ b, and then one eigenbasis in each factor makes the precision
diagonal. That gives the covariance, and preconditions Newton's method, which uses the exact W.
"""

from typing import NamedTuple

import numpy as np

from kriglet.trainer.core.arrays import FloatArray

_MAX_RISE = 1.0  # of a log rate in one Newton step, which overshoots since exp is convex
_MAX_CG_ITERATIONS = 40  # A cap on the cost: the next Newton step corrects what is left.
_SCALINGS = 2  # rounds of iterative proportional fitting of a and b


class KroneckerNormal(NamedTuple):
    """For each day, u = mean + U (√D ∘ ε) Vᵀ, with ε standard normal."""

    mean: FloatArray  # (days, T, n)
    U: FloatArray  # (days, T, T)
    V: FloatArray  # (days, n, n)
    D: FloatArray  # (days, T, n)

    @property
    def variances(self) -> FloatArray:
        """(days, T, n) each log rate's variance."""
        return self.U**2 @ self.D @ (self.V**2).mT

    def scatter(self, A: FloatArray, C: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Σ E[e A eᵀ], (T, T), and Σ E[eᵀ C e], (n, n), over days; e = u − mean."""
        sensor_weights = np.sum(self.V * (A @ self.V), axis=1)
        slot_weights = np.sum(self.U * (C @ self.U), axis=1)
        U = self.U * (self.D @ sensor_weights[..., None]).mT
        V = self.V * (slot_weights[:, None] @ self.D)
        return (U @ self.U.mT).sum(axis=0), (V @ self.V.mT).sum(axis=0)


def approximate(
    counts: FloatArray,
    rates: FloatArray,
    spatial: FloatArray,
    temporal: FloatArray,
    start: FloatArray,
    *,
    corrected: bool,
    tolerance: float = 0.1,
) -> KroneckerNormal:
    """Newton's method from `start`, until no log rate moves by more than `tolerance`.

    counts, rates: (days, T, n), both 0 where there is no count.
    corrected: centre on the mean, to second order, by taking each rate as exp(u + variance / 2).
        Otherwise the centre is the mode, which lies well above the mean where counts are small.
    """
    prior = np.outer(np.diag(temporal), np.diag(spatial))
    a, b = _rank_one(rates * np.exp(start), prior)
    (U, slot_gains), (V, sensor_gains) = _eigenbasis(temporal, b), _eigenbasis(spatial, a)
    D = 1 / (1 + slot_gains[:, :, None] * sensor_gains[:, None])
    posterior = KroneckerNormal(start.copy(), U, V, D)
    if corrected:
        rates = rates * np.exp(posterior.variances / 2)
    # In the eigenbasis, u = U x Vᵀ, and the prior on x is standard normal.
    u, days = posterior.mean, np.arange(len(start))
    x = U.mT @ (np.linalg.inv(temporal) @ u @ np.linalg.inv(spatial)) @ V
    for _ in range(100):
        fitted = rates[days] * np.exp(u[days])
        gradient = U.mT @ (counts[days] - fitted) @ V - x
        step = _conjugate_gradients(U, V, D, fitted, gradient, tolerance)
        move = U @ step @ V.mT
        length = 1 / np.maximum(move.max(axis=(1, 2), keepdims=True) / _MAX_RISE, 1)
        u[days] += length * move
        active = np.abs(move).max(axis=(1, 2)) > tolerance
        if not active.any():
            break
        x = (x + length * step)[active]
        days, U, V, D = days[active], U[active], V[active], D[active]
    return posterior


def _rank_one(weights: FloatArray, prior: FloatArray) -> tuple[FloatArray, FloatArray]:
    """a (days, n) and b (days, T) with a ⊗ b ≈ the (days, T, n) weights w.

    A count removes the share w v / (1 + w v) of its prior variance v. The mean of that share is
    matched for each sensor and for each slot.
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


def _eigenbasis(covariance: FloatArray, weights: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For each day, V and g with V Vᵀ = covariance and Vᵀ diag(weights) V = diag(g)."""
    root = np.linalg.cholesky(covariance)
    gains, vectors = np.linalg.eigh((root.T * weights[:, None]) @ root)
    return root @ vectors, np.maximum(gains, 0)


def _conjugate_gradients(
    U: FloatArray,
    V: FloatArray,
    D: FloatArray,
    weights: FloatArray,
    target: FloatArray,
    tolerance: float,
) -> FloatArray:
    """x with x + Uᵀ (weights ∘ U x Vᵀ) V = target, for all days at once, preconditioned by D."""

    def dot(first: FloatArray, second: FloatArray) -> FloatArray:
        return np.asarray(np.einsum("dtn,dtn->d", first, second))[:, None, None]

    x, residual = np.zeros_like(target), target.copy()
    direction = D * residual
    size = first = dot(residual, direction)
    for _ in range(_MAX_CG_ITERATIONS):
        product = direction + U.mT @ (weights * (U @ direction @ V.mT)) @ V
        length = size / (dot(direction, product) + 1e-300)
        x += length * direction
        residual -= length * product
        preconditioned = D * residual
        before, size = size, dot(residual, preconditioned)
        if (size <= tolerance**2 * first).all():
            break
        direction = preconditioned + size / (before + 1e-300) * direction
    return x
