"""Groups sensors by average-linkage clustering of their correlations: σ in covariance.py."""

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray


def find_clusters(estimate: FloatArray, expected: FloatArray, max_size: int) -> IntArray:
    """Cluster labels (J,), numbered by first member, with at most `max_size` in a cluster.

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
