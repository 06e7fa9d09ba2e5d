"""A method-of-moments estimate of counts' covariance R ⊗ K (covariance.py), and its clusters.

EM starts from it, and must start close, since it moves slowly where counts are small. For a count
of mean m and e = (count − m) / m, E[e e′] ≈ the log rates' covariance, plus 1 / m on the diagonal.
"""

from dataclasses import replace

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.counts import covariance
from kriglet.trainer.counts.covariance import Covariance, Loss, fit_spatial, fit_temporal, frobenius

VARIANCE_RANGE = (1e-5, 3.0)  # of a log rate: from 0.3 % either way to a factor of over 5
_PEERS = 20  # sensors of a similar level, whose pooled variance is each one's prior
_PRIOR_COUNTS = 8.0  # the weight of a prior, in counts that have no Poisson noise
_SEARCHES = 4  # rounds of clustering and refitting ρ and θ_y, since each depends on the other


def initial_covariance(
    counts: FloatArray,
    means: FloatArray,
    points: FloatArray,
    placed: BoolArray,
    rank: int,
    cluster_size: int,
    n_cosines: int,
) -> Covariance:
    """The estimate, for (days, T, J) counts and means that are both 0 where there is no count."""
    slots, sensors = counts.shape[1:]
    variances = _relative_variances(counts.reshape(-1, sensors), means.reshape(-1, sensors))
    damping = 1 / (1 + variances * means)
    shares = variances * means * damping  # of each residual's variance that is not Poisson noise
    residuals = np.sqrt(variances) * (counts - means) * damping
    noise = np.sum(variances * counts * damping**2, axis=(0, 2))
    products = (residuals @ residuals.mT).sum(axis=0) - np.diag(noise)
    temporal = (products + np.eye(slots)) / ((shares @ shares.mT).sum(axis=0) + 1)
    np.fill_diagonal(temporal, np.maximum(np.diag(temporal), 0.1))
    residuals, shares = residuals.reshape(-1, sensors), shares.reshape(-1, sensors)
    spatial = np.clip(residuals.T @ residuals / (shares.T @ shares + _PRIOR_COUNTS), -1, 1)
    np.fill_diagonal(spatial, 1)

    start = Covariance(  # Its constants are only where the optimisers start.
        points=points,
        scales=np.sqrt(np.clip(np.log1p(variances), *VARIANCE_RANGE)),
        clusters=np.arange(sensors),
        share=float(np.clip(np.quantile(spatial - np.eye(sensors), 0.9), 0.05, 0.9)),
        theta_y=0.05 / (points.var(axis=0).sum() or 1.0),
        theta_t=1.0,
        tau=np.full(slots, 0.8),
        basis=0.3 * covariance.cosine_basis(rank, slots),
        dispersions=np.ones(sensors),
    )
    start = fit_temporal(start, temporal, frobenius, n_cosines)
    for _ in range(_SEARCHES):
        start = fit_clusters(start, spatial, placed, cluster_size, frobenius)
    return start


def fit_clusters(
    start: Covariance, estimate: FloatArray, placed: BoolArray, max_size: int, loss: Loss
) -> Covariance:
    """σ, and then ρ and θ_y, for a (J, J) estimate of the correlations."""
    squares = covariance.squared_distances(start.points)
    expected = max(start.share, 0.01) * np.exp(-start.theta_y * squares)
    clusters = find_clusters(estimate, expected * np.outer(placed, placed), max_size)
    return fit_spatial(replace(start, clusters=clusters), estimate, loss)


def find_clusters(estimate: FloatArray, expected: FloatArray, max_size: int) -> IntArray:
    """Labels (J,) by average linkage, numbered by first member; `max_size` at most in a cluster.

    estimate: (J, J) sample correlations. expected: (J, J) the model's, were the two in one cluster.
    Putting a pair in one cluster lowers ‖R − estimate‖² by 2 · estimate · expected − expected².
    Clusters are merged, best first, while the mean of that over their pairs is positive.
    """
    count = len(estimate)
    gains = 2 * estimate * expected - expected**2  # the mean for each pair of clusters
    gains = (gains + gains.T) / 2
    np.fill_diagonal(gains, -np.inf)
    sizes, labels = np.ones(count, int), np.arange(count)
    # The nearest-neighbour chain algorithm: the same merges as best first, in O(J²).
    active = list(range(count)) if max_size > 1 else []
    while active:
        chain = [active[-1]]
        while chain:
            a, b = chain[-1], int(gains[chain[-1]].argmax())
            if not gains[a, b] > 0:
                active.remove(chain.pop())
            elif len(chain) == 1 or gains[a, chain[-2]] < gains[a, b]:
                chain.append(b)
            else:
                a, b = chain.pop(), chain.pop()
                merged = (sizes[a] * gains[a] + sizes[b] * gains[b]) / (sizes[a] + sizes[b])
                sizes[a] += sizes[b]
                merged[sizes + sizes[a] > max_size] = -np.inf
                gains[a] = gains[:, a] = merged
                gains[b] = gains[:, b] = -np.inf
                labels[labels == b] = a
                active.remove(b)
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def _relative_variances(counts: FloatArray, means: FloatArray) -> FloatArray:
    """(J,) v in Var(count) = m + v m², by reweighted least squares, shrunk toward the peers'."""
    excess = (counts - means) ** 2 - counts
    sensors = counts.shape[1]
    peers = np.argsort(np.argsort(means.sum(axis=0))) * max(sensors // _PEERS, 1) // sensors
    variances = np.full(sensors, 0.1)
    for _ in range(3):
        weights = (1 + variances * means) ** -2
        total, evidence = np.sum(weights * excess, axis=0), np.sum(weights * means**2, axis=0)
        prior = np.bincount(peers, total) / (np.bincount(peers, evidence) + 1e-300)
        prior = np.clip(prior, *VARIANCE_RANGE)[peers]
        shrunk = (total + _PRIOR_COUNTS / prior) / (evidence + _PRIOR_COUNTS / prior**2)
        variances = np.clip(shrunk, prior / 10, 10)
    return variances
