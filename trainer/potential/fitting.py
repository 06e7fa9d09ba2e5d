"""Fit a potential H = Σ β f to steps by penalised least squares, or a mixture of them by EM.

By Euler's approximation a step's velocity is N(−∇H, σ² / Δt) along each axis, which is linear in β
(Liu, Statistical Methods for Big Tracking Data, chapter 7).
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.progress import progress
from kriglet.trainer.potential.basis import Basis
from kriglet.trainer.potential.steps import Steps

_CHUNK = 4096  # steps at a time
_STARTS, _TRIAL_ROUNDS, _TRIAL_STEPS = 6, 25, 5000  # EM's short runs, on a subsample
_MOST_ROUNDS, _TOLERANCE = 200, 1e-5  # its long run; the change in a step's log likelihood
_SMOOTHINGS = np.logspace(-8, 4, 97)  # the λ to try, from no smoothing to a plane
_MOST_LAGS = 300  # bounds the time of an autocorrelation
_VAGUE = 100.0  # a coefficient's prior deviation over the speed; it only keeps the fit regular


class Component(NamedTuple):
    """One potential: its share of the steps, β's posterior, and σ²."""

    share: float
    coefficients: FloatArray
    covariance: FloatArray
    variance: float


@dataclass(frozen=True)
class Mixture:
    """Each step follows one component, drawn independently by their shares."""

    basis: Basis
    components: list[Component]

    @classmethod
    def fit(cls, steps: Steps, basis: Basis, count: int, seed: int) -> Self:
        """Fit `count` potentials. For several, EM tries six starts briefly; the best goes on."""
        if count == 1:
            weights = np.ones((len(steps.waits), 1))
            return cls(basis, _VelocityRegression(steps, basis).m_step(weights, final=True))
        rng = np.random.default_rng(seed)
        some = steps.take(np.sort(rng.permutation(len(steps.waits))[:_TRIAL_STEPS]))
        trial, tried = _VelocityRegression(some, basis), []
        with progress("Fitting the mixture", _STARTS + 1) as advance:
            for start in range(_STARTS):
                tried.append(trial.run(_first_guess(some, count, start, rng), _TRIAL_ROUNDS))
                advance(1)
            whole = _VelocityRegression(steps, basis)
            best, _ = max(tried, key=lambda run: run[1])
            best, _ = whole.run(scipy.special.softmax(whole.log_joint(best), axis=1), _MOST_ROUNDS)
        components = whole.m_step(scipy.special.softmax(whole.log_joint(best), axis=1), final=True)
        return cls(basis, sorted(components, key=lambda component: -component.share))

    def without_drift(self, steps: Steps) -> Self:
        """One component with β = 0. Its covariance gains ββᵀ, to cover the dropped drift."""
        _, fitted, covariance, _ = self.components[0]
        variance = float(np.mean(steps.velocity**2 * steps.waits[:, None]))
        still = Component(1.0, 0 * fitted, covariance + np.outer(fitted, fitted), variance)
        return type(self)(self.basis, [still])

    def log_joint(self, steps: Steps) -> FloatArray:
        """(n, components) log of each one's share times its density of each step's velocity."""
        return _VelocityRegression(steps, self.basis).log_joint(self.components)

    def drift(
        self, places: FloatArray, waits: FloatArray | float | None
    ) -> tuple[FloatArray, FloatArray]:
        """The mean and variance, each (n, 2), of the velocity over steps that last `waits`; or if
        that is None, of the mean drift alone."""
        mean, variance = np.zeros((2, len(places), 2))
        shares = np.array([component.share for component in self.components])
        for start in range(0, len(places), _CHUNK):
            rows = slice(start, start + _CHUNK)
            gradients = self.basis.gradients(places[rows])
            flat = gradients.reshape(-1, gradients.shape[2])
            drifts = np.array([-gradients @ c.coefficients for c in self.components])
            mean[rows] = np.tensordot(shares, drifts, 1)
            for component, drift in zip(self.components, drifts, strict=True):
                of_mean = ((flat @ component.covariance) * flat).sum(axis=1).reshape(-1, 2)
                if waits is None:
                    variance[rows] += component.share**2 * of_mean
                else:
                    noise = component.variance / np.broadcast_to(waits, len(places))[rows, None]
                    between = (drift - mean[rows]) ** 2
                    variance[rows] += component.share * (of_mean + noise + between)
        return mean, np.maximum(variance, 0)


class _VelocityRegression:
    """The regression y = Xβ + N(0, σ²), with y = velocity · √Δt and X = −∇f · √Δt.

    Each step gives two rows, one for each axis.
    """

    def __init__(self, steps: Steps, basis: Basis) -> None:
        roots, blocks = np.sqrt(steps.waits), []
        for start in range(0, len(roots), _CHUNK):
            rows = slice(start, start + _CHUNK)
            block = -basis.gradients(steps.places[rows]) * roots[rows, None, None]
            blocks.append(scipy.sparse.csr_array(block.reshape(-1, block.shape[2])))
        self._design, self._waits = scipy.sparse.vstack(blocks, format="csr"), steps.waits
        self._target = (steps.velocity * roots[:, None]).ravel()
        self._roughness, self._spread = basis.roughness(), float(np.mean(self._target**2)) + 1e-100
        self._ridge = np.eye(len(self._roughness)) * steps.waits.mean() / _VAGUE**2
        # The penalty's rank: it leaves the three coefficients of a plane free.
        self._rank = basis.form_size - 3 if basis.form == "spline" else 0

    def log_joint(self, components: list[Component]) -> FloatArray:
        columns = []
        for share, coefficients, _, variance in components:
            squares = ((self._target - self._design @ coefficients) ** 2).reshape(-1, 2).sum(axis=1)
            scale = share * self._waits / (2 * np.pi * variance)
            columns.append(np.log(scale) - squares / variance / 2)
        return np.column_stack(columns)

    def run(self, weights: FloatArray, rounds: int) -> tuple[list[Component], float]:
        """EM from (n, components) memberships: the components, and their mean log likelihood."""
        score = -np.inf
        for _ in range(rounds):
            components = self.m_step(weights)
            joint, before = self.log_joint(components), score
            weights = scipy.special.softmax(joint, axis=1)
            score = float(scipy.special.logsumexp(joint, axis=1).mean())
            if abs(score - before) < _TOLERANCE:
                break
        return components, score

    def m_step(self, weights: FloatArray, final: bool = False) -> list[Component]:
        """The M step. Each component has one step of prior weight, so that none collapses."""
        shares = (weights.sum(axis=0) + 1) / (len(weights) + weights.shape[1])
        pairs = zip(weights.T, shares, strict=True)
        return [self._solve(np.repeat(w, 2), float(share), final) for w, share in pairs]

    def _solve(self, weights: FloatArray, share: float, final: bool) -> Component:
        """β = (XᵀWX + ridge + λR)⁻¹ XᵀWy, with the likeliest λ. R is scaled to XᵀWX's trace.

        One generalised eigendecomposition makes XᵀWX diag(1 − e) and the roughness R diag(e), for
        every λ. Steps are autocorrelated, so in the `final` fit each counts for 1 / τ of one; λ and
        the residuals' `autocorrelation_time` τ are then found by turns.
        """
        weighted = self._design.T.multiply(weights).tocsr()
        data, moments = (weighted @ self._design).toarray() + self._ridge, weighted @ self._target
        size = np.trace(data) / (np.trace(self._roughness) or 1)
        e, vectors = scipy.linalg.eigh(size * self._roughness, data + size * self._roughness)
        e, moments = np.clip(e, 0, 1 - 1e-13), vectors.T @ moments
        precision, count = 1 - e + _SMOOTHINGS[:, None] * e, weights.sum() + 1
        squares = np.maximum(weights @ self._target**2 - (moments**2 / precision).sum(axis=1), 0)
        variance = (squares + 1e-4 * self._spread) / count
        log_occam = self._rank * np.log(_SMOOTHINGS) - np.log(precision).sum(axis=1)
        inflation = 1.0
        for _ in range(6 if final else 1):
            best = (log_occam - count / inflation * np.log(variance)).argmax()
            inverse = vectors / precision[best]
            if final:
                residuals = np.sqrt(weights) * (self._target - self._design @ (inverse @ moments))
                inflation = autocorrelation_time(residuals.reshape(-1, 2))
        covariance = inflation * variance[best] * inverse @ vectors.T
        return Component(share, inverse @ moments, covariance, float(variance[best]))


def autocorrelation_time(residuals: FloatArray) -> float:
    """τ = 1 + 2 Σ autocorrelations of (n, k) residuals, up to the first that is not positive."""
    total, size = 1.0, np.vdot(residuals, residuals)
    for lag in range(1, min(len(residuals) // 4, _MOST_LAGS)):
        if (shared := np.vdot(residuals[lag:], residuals[:-lag])) <= 0:
            break
        total += 2 * shared / size
    return float(total)


def _first_guess(steps: Steps, count: int, start: int, rng: np.random.Generator) -> FloatArray:
    """(n, count) memberships for EM: by speed in start 0, by order in 1, then by a random axis."""
    angle = rng.uniform(0, np.pi)
    keys = [np.hypot(*steps.velocity.T), np.arange(len(steps.waits))]
    key = keys[start] if start < len(keys) else steps.velocity @ (np.cos(angle), np.sin(angle))
    groups = np.argsort(np.argsort(key)) * count // len(key)
    return 0.9 * np.eye(count)[groups] + 0.1 / count
