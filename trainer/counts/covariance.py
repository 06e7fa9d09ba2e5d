"""The covariance R ⊗ K of Poisson counts' log rates, for J sensors and a day of T steps; its fit.

    R[j, k] = s[j] s[k] · (ρ σ[j, k] exp(−θ_y |y[j] − y[k]|²) + (1 − ρ) [j = k])
    K = BᵀB + τ τᵀ ∘ exp(−θ_t |t − t′|)

y is a sensor's position, and σ is 1 within a cluster and 0 between. B's rows are effects that last
the day, and τ scales an AR(1) process. With ρ = 1 and s and τ constant, this is the published form.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import FloatArray, IntArray

MAX_RANK = 3  # Two factors of 1 + 3 parts fill a device's filter.
GROUP_SIZE = 32  # Small clusters are batched up to this many sensors, for speed.
_MAX_SHARE = 0.98  # ρ < 1 keeps R invertible when two sensors share a position.
_MAX_ITERATIONS = 40  # of L-BFGS in one M-step, which the next one continues

# (a model covariance, a sample covariance) -> the loss, and its gradient in the first
Loss = Callable[[FloatArray, FloatArray], tuple[float, FloatArray]]


def frobenius(model: FloatArray, estimate: FloatArray) -> tuple[float, FloatArray]:
    """‖model − estimate‖², the published criterion. The estimate may be indefinite."""
    return float(np.sum((model - estimate) ** 2)), 2 * (model - estimate)


def deviance(model: FloatArray, estimate: FloatArray) -> tuple[float, FloatArray]:
    """log |model| + tr(model⁻¹ estimate): −2 × the normal log likelihood, less a constant."""
    inverse = np.linalg.inv(model)
    value = np.linalg.slogdet(model)[1] + np.sum(inverse * estimate)
    return float(value), inverse - inverse @ estimate @ inverse


@dataclass(frozen=True, eq=False)
class Covariance:
    """points y: (J, d). scales s, clusters: (J,). tau: (T,). basis B: (rank, T). share: ρ.

    K's diagonal averages 1, so s is the deviation of a sensor's log rate.
    dispersions: (J,) a count's variance over its rate, given that rate: 1 if it is Poisson, and
        more where arrivals bunch.
    """

    points: FloatArray
    scales: FloatArray
    clusters: IntArray
    share: float
    theta_y: float
    theta_t: float
    tau: FloatArray
    basis: FloatArray
    dispersions: FloatArray

    @cached_property
    def temporal(self) -> FloatArray:
        """K, (T, T)."""
        ar1 = np.exp(-self.theta_t * _lags(len(self.tau)))
        return self.basis.T @ self.basis + np.outer(self.tau, self.tau) * ar1

    @property
    def variances(self) -> FloatArray:
        """(T, J) the diagonal of the whole covariance."""
        return np.outer(np.diag(self.temporal), self.scales**2)

    @property
    def parts(self) -> FloatArray:
        """(T, 1 + rank) each slot's loading on the AR(1) process, then on each row of B."""
        return np.column_stack([self.tau, self.basis.T])

    @cached_property
    def groups(self) -> list[IntArray]:
        """The sensors in independent groups: a cluster each, with small ones packed together."""
        groups: list[IntArray] = []
        for cluster in np.argsort(-np.bincount(self.clusters), kind="stable"):
            members = self.members(cluster)
            if groups and len(groups[-1]) + len(members) <= GROUP_SIZE:
                members = np.r_[groups.pop(), members]
            groups.append(members)
        return groups

    def members(self, cluster: int) -> IntArray:
        return np.flatnonzero(self.clusters == cluster)

    def correlation(self, sensors: IntArray, others: IntArray | slice = slice(None)) -> FloatArray:
        """ρ σ exp(−θ_y distance²) from these sensors to others, by default all."""
        near = np.exp(-self.theta_y * squared_distances(self.points[sensors], self.points[others]))
        return self.share * near * (self.clusters[sensors, None] == self.clusters[others])

    def spatial(self, sensors: IntArray) -> FloatArray:
        """R among these sensors."""
        nugget, scales = (1 - self.share) * np.eye(len(sensors)), self.scales[sensors]
        return (self.correlation(sensors, sensors) + nugget) * np.outer(scales, scales)

    def draw(self, days: int, rng: np.random.Generator) -> FloatArray:
        """(days, T, J) independent days of log rates, with mean 0."""
        shape = (days, len(self.tau), len(self.scales))
        draws = np.linalg.cholesky(self.temporal) @ rng.standard_normal(shape)
        for group in self.groups:
            draws[..., group] = draws[..., group] @ np.linalg.cholesky(self.spatial(group)).T
        return draws

    def to_record(self) -> Record:
        arrays = ("points", "scales", "clusters", "tau", "basis", "dispersions")
        return Record(
            {name: getattr(self, name) for name in ("share", "theta_y", "theta_t")},
            {name: getattr(self, name) for name in arrays},
        )

    @classmethod
    def from_record(cls, record: Record) -> Self:
        parts: dict[str, Any] = {**record.values, **record.arrays}
        loaded = cls(**parts)
        count = len(loaded.points)
        if not (
            loaded.points.ndim == 2
            and loaded.scales.shape == loaded.clusters.shape == loaded.dispersions.shape == (count,)
            and loaded.basis.shape[1:] == loaded.tau.shape
            and len(loaded.basis) <= MAX_RANK
            and loaded.clusters.max() < count
            and np.bincount(loaded.clusters).all()
            and all(np.isfinite(array).all() for array in record.arrays.values())
            and 0 <= loaded.share < 1
            and loaded.theta_y >= 0
            and loaded.dispersions.min() >= 1
            and min(loaded.theta_t, loaded.scales.min(), loaded.tau.min()) > 0
        ):
            raise ValueError("not a covariance")
        return loaded


def squared_distances(a: FloatArray, b: FloatArray | None = None) -> FloatArray:
    return np.asarray(scipy.spatial.distance.cdist(a, a if b is None else b, "sqeuclidean"))


def temporal_loss(
    x: FloatArray, estimate: FloatArray, cosines: FloatArray, tau_terms: int, loss: Loss
) -> tuple[float, FloatArray]:
    """The loss of K and its gradient, at x = (log θ_t, the terms of log τ, the terms of B)."""
    theta, tau = np.exp(x[0]), np.exp(x[1 : 1 + tau_terms] @ cosines[:tau_terms])
    basis, lags = x[1 + tau_terms :].reshape(-1, len(cosines)) @ cosines, _lags(len(tau))
    ar1 = np.outer(tau, tau) * np.exp(-theta * lags)
    value, d_loss = loss(basis.T @ basis + ar1, estimate)
    d_theta = -theta * np.sum(d_loss * ar1 * lags)
    d_tau = cosines[:tau_terms] @ (2 * np.sum(d_loss * ar1, axis=1))
    return value, np.r_[d_theta, d_tau, (2 * basis @ d_loss @ cosines.T).ravel()]


def fit_temporal(start: Covariance, estimate: FloatArray, loss: Loss, n_cosines: int) -> Covariance:
    """K fitted to a (T, T) estimate, with a mean variance of 1. B and log τ are cosine series."""
    slots = len(estimate)
    cosines = cosine_basis(min(slots, max(n_cosines, len(start.basis))), slots)
    tau_terms = min(slots, n_cosines)
    to_terms = np.linalg.pinv(cosines)
    tau, basis = (np.log(start.tau) @ to_terms)[:tau_terms], (start.basis @ to_terms).ravel()
    bounds = [(np.log(1e-3), np.log(10)), (-3, 1), *[(-1, 1)] * (tau_terms - 1)]
    x = scipy.optimize.minimize(
        temporal_loss,
        np.r_[np.log(start.theta_t), tau, basis],
        (estimate / np.diag(estimate).mean(), cosines, tau_terms, loss),
        "L-BFGS-B",
        jac=True,
        bounds=bounds + [(-3, 3)] * len(basis),
        options={"maxiter": _MAX_ITERATIONS},
    ).x
    tau = np.exp(x[1 : 1 + tau_terms] @ cosines[:tau_terms])
    basis = x[1 + tau_terms :].reshape(-1, len(cosines)) @ cosines
    size = np.sqrt(np.mean(tau**2 + np.sum(basis**2, axis=0)))
    return replace(start, theta_t=float(np.exp(x[0])), tau=tau / size, basis=basis / size)


def spatial_loss(
    x: FloatArray, blocks: Sequence[tuple[FloatArray, FloatArray, FloatArray]], loss: Loss
) -> tuple[float, FloatArray]:
    """The loss of R's correlations and its gradient, at x = (ρ, log θ_y)."""
    share, theta, total, gradient = x[0], np.exp(x[1]), 0.0, np.zeros(2)
    for estimate, squares, same_cluster in blocks:  # a group's estimate, distances² and σ
        eye, shared = np.eye(len(estimate)), same_cluster * np.exp(-theta * squares)
        value, d_loss = loss(share * shared + (1 - share) * eye, estimate)
        total += value
        gradient[0] += np.sum(d_loss * (shared - eye))
        gradient[1] -= share * theta * np.sum(d_loss * shared * squares)
    return total, gradient


def fit_spatial(start: Covariance, estimate: FloatArray, loss: Loss) -> Covariance:
    """ρ and θ_y fitted to a (J, J) estimate of the correlations, for the clusters as they are."""
    blocks = []
    for group in start.groups:
        points, clusters = start.points[group], start.clusters[group]
        same_cluster = 1.0 * (clusters[:, None] == clusters)
        blocks.append((estimate[np.ix_(group, group)], squared_distances(points), same_cluster))
    extent = 2 * start.points.var(axis=0).sum() or 1.0
    share, log_theta = scipy.optimize.minimize(
        spatial_loss,
        [start.share, np.log(start.theta_y)],
        (blocks, loss),
        "L-BFGS-B",
        jac=True,
        bounds=[(0, _MAX_SHARE), (np.log(1e-3 / extent), np.log(1e5 / extent))],
        options={"maxiter": _MAX_ITERATIONS},
    ).x
    return replace(start, share=float(share), theta_y=float(np.exp(log_theta)))


def cosine_basis(count: int, slots: int) -> FloatArray:
    """(count, slots) the first functions of the discrete cosine transform."""
    return np.cos(np.pi * np.outer(np.arange(count), np.arange(slots) + 0.5) / slots)


def _lags(slots: int) -> IntArray:
    return np.abs(np.arange(slots)[:, None] - np.arange(slots))
