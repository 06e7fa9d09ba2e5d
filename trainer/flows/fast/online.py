"""Recursive Bayesian linear regression of velocity on basis functions Φ, for k traffic patterns.

It scores a frame (one interval's readings) under each pattern, and then adds it to the chosen one.
"""

from dataclasses import replace

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.flows.fast.fields import BasisFields, inverted


class BasisLearner:
    """Each pattern's weights w and covariance C as a Kalman filter, from the prior N(common, own).

    Readings count as independent here, though a vehicle's are not: no single frame could otherwise
    open a pattern. Merging later removes the extra patterns.
    """

    def __init__(self, fields: BasisFields, common: FloatArray) -> None:
        self._fields, self._deviation = fields, np.sqrt(fields.noise)
        self._grams, self._moments = list(fields.grams.copy()), list(fields.moments.copy())
        identity = np.eye(len(fields.basis))
        covariances = [inverted(gram + identity / fields.own) for gram in fields.grams]
        weights = [
            c @ (b + common / fields.own) for c, b in zip(covariances, fields.moments, strict=True)
        ]
        self._covariances = np.array([*covariances, fields.own * identity])
        self._weights = np.array([*weights, common]) / self._deviation

    def fields(self) -> BasisFields:
        """The fields, with every frame absorbed so far."""
        grams, moments = np.array(self._grams), np.array(self._moments)
        scatter = self._fields.scatter
        sums = np.pad(scatter.sums, ((0, len(grams) - len(scatter.sums)), (0, 0), (0, 0)))
        scatter = replace(scatter, sums=sums)
        return replace(self._fields, grams=grams, moments=moments, scatter=scatter)

    def evidence(self, positions: FloatArray, velocities: FloatArray) -> FloatArray:
        """(k + 1,) log N(y | Φw, LLᵀ) with LLᵀ = ΦCΦᵀ + I, for each pattern and a new one."""
        features, y = self._fields.basis(positions), self._fields.values(velocities)
        (count, m), k = features.shape, len(self._weights)
        self._sums = features.T @ features, features.T @ y
        y = y / self._deviation
        constant = -count * np.log(2 * np.pi * self._deviation.prod())
        if count > m:  # m rows with the same ΦᵀΦ and Φᵀy tell the same
            triangle = np.asarray(np.linalg.qr(np.hstack([features, y]), mode="r"))
            features, y = triangle[:m, :m], triangle[:m, m:]
            constant -= (triangle[m:, m:] ** 2).sum() / 2
        self._cross = (self._covariances.reshape(-1, m) @ features.T).reshape(k, m, -1)
        innovations = features @ self._cross + np.eye(len(y))
        lapack, residuals = scipy.linalg.lapack, y - features @ self._weights
        self._factors = [lapack.dpotrf(s, lower=True)[0] for s in innovations]
        pairs = zip(self._factors, residuals, strict=True)
        self._errors = np.array([lapack.dtrtrs(*pair, lower=True)[0] for pair in pairs])
        log_determinants = np.log([factor.diagonal() for factor in self._factors]).sum(axis=1)
        return np.asarray(constant - (self._errors**2).sum(axis=(1, 2)) / 2 - 2 * log_determinants)

    def absorb(self, pattern: int) -> None:
        """The Kalman update with the last frame: w += Gᵀ L⁻¹(y − Φw) and C −= GᵀG, G = L⁻¹ΦC."""
        if pattern == len(self._grams):
            self._covariances = np.concatenate([self._covariances, self._covariances[-1:]])
            self._weights = np.concatenate([self._weights, self._weights[-1:]])
            self._grams.append(np.zeros_like(self._sums[0]))
            self._moments.append(np.zeros_like(self._sums[1]))
        factor, cross = self._factors[pattern], self._cross[pattern]
        gain = scipy.linalg.lapack.dtrtrs(factor, cross.T, lower=True)[0]
        self._weights[pattern] += gain.T @ self._errors[pattern]
        self._covariances[pattern] -= gain.T @ gain
        self._grams[pattern] += self._sums[0]
        self._moments[pattern] += self._sums[1]
