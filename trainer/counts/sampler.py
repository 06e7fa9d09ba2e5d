"""Draws Poisson counts' log rates from their posterior, by Metropolis-within-Gibbs."""

from collections.abc import Iterator

import numpy as np

from kriglet.trainer.core.arrays import FloatArray

BURN_IN = 10  # sweeps; few, since the chain starts at the mode
_INFLATION = 3.0  # The proposal's covariance is c H, with c = 1 + this / T.


def sample(
    counts: FloatArray,
    rates: FloatArray,
    spatial: FloatArray,
    temporal: FloatArray,
    mode: FloatArray,
    sweeps: int,
    rng: np.random.Generator,
) -> Iterator[tuple[FloatArray, float]]:
    """After each sweep: the state (days, T, n), and the share of proposals accepted.

    The prior covariance is `spatial` ⊗ `temporal`, and counts ~ Poisson(rate · exp(state)).
    One proposal for a whole cluster is hardly ever accepted, so each sensor's day is a block. Given
    the other sensors its prior is N(m, Λ⁻¹), and the proposal is N(κ, c H) with

        H = (diag(rate · exp(mode)) + Λ)⁻¹,  κ = mode + H Λ (m − m at the mode).

    The mode is searched for, since the published κ takes log 0 of a zero count. A rejected
    proposal repeats the state.
    """
    counts, rates, mode = (np.moveaxis(a, 2, 0).copy() for a in (counts, rates, mode))
    sensors, days, slots = mode.shape
    R_inverse, K_inverse = np.linalg.inv(spatial), np.linalg.inv(temporal)
    diagonal = np.diag(R_inverse)
    regression = np.eye(sensors) - R_inverse / diagonal[:, None]  # of each sensor on the others
    fitted = (rates * np.exp(mode))[..., None] * np.eye(slots)
    precisions = diagonal[:, None, None, None] * K_inverse + fitted
    roots = np.linalg.cholesky(precisions)  # H⁻¹ = root rootᵀ
    inverse_roots = np.linalg.inv(roots)
    at_mode, width = np.tensordot(regression, mode, 1), np.sqrt(1 + _INFLATION / slots)

    def log_target(j: int, u: FloatArray, prior_mean: FloatArray) -> FloatArray:
        gap = u - prior_mean
        terms = counts[j] * u - rates[j] * np.exp(u) - diagonal[j] / 2 * gap * (gap @ K_inverse)
        return np.asarray(terms.sum(axis=1))

    state = mode.copy()
    for sweep in range(-BURN_IN, sweeps):
        accepted = 0
        for j in range(sensors):
            prior_mean = (regression[j] @ state.reshape(sensors, -1)).reshape(days, slots)
            # Everything below is in the coordinates z = rootᵀ (u − mode), where H is the identity.
            shift = diagonal[j] * (prior_mean - at_mode[j]) @ K_inverse
            centre = (inverse_roots[j] @ shift[..., None])[..., 0]
            new = rng.standard_normal((days, slots))
            old = (((state[j] - mode[j])[:, None] @ roots[j])[:, 0] - centre) / width
            proposal = mode[j] + ((centre + width * new)[:, None] @ inverse_roots[j])[:, 0]
            log_ratio = log_target(j, proposal, prior_mean) - log_target(j, state[j], prior_mean)
            log_ratio += np.sum(new**2 - old**2, axis=1) / 2
            taken = -rng.standard_exponential(days) < log_ratio
            state[j, taken] = proposal[taken]
            accepted += int(taken.sum())
        if sweep >= 0:
            yield np.moveaxis(state, 0, 2).copy(), accepted / (sensors * days)
