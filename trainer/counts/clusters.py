"""The search for σ: which sensors vary together."""

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray


def find_clusters(estimate: FloatArray, expected: FloatArray, most: int) -> IntArray:
    """A partition (J,), numbered by first member, with at most `most` sensors in a cluster.

    estimate: (J, J) correlations. expected: what each would be within one cluster.

    π = estimate / expected estimates σ. As in the published search, the most alike are joined
    first, while their average π passes a threshold. Here whole clusters are joined, so no sensor
    is in two; and π is averaged with weights expected² and held against ½, which is exactly when
    joining lowers ‖R − estimate‖².
    """
    count = len(estimate)
    gains = 2 * estimate * expected - expected**2  # the mean for each pair of clusters
    gains = (gains + gains.T) / 2
    np.fill_diagonal(gains, -np.inf)
    sizes, labels = np.ones(count, int), np.arange(count)
    # Follow best partners until two are each other's. A mean is never above both its parts, so
    # this joins the same clusters as always taking the best pair of all, in O(J²).
    open_ = list(range(count)) if most > 1 else []
    while open_:
        chain = [open_[-1]]
        while chain:
            a, b = chain[-1], int(gains[chain[-1]].argmax())
            if not gains[a, b] > 0:
                open_.remove(chain.pop())
            elif len(chain) == 1 or gains[a, chain[-2]] < gains[a, b]:
                chain.append(b)
            else:
                a, b = chain.pop(), chain.pop()
                joined = (sizes[a] * gains[a] + sizes[b] * gains[b]) / (sizes[a] + sizes[b])
                sizes[a] += sizes[b]
                joined[sizes + sizes[a] > most] = -np.inf
                gains[a] = gains[:, a] = joined
                gains[b] = gains[:, b] = -np.inf
                labels[labels == b] = a
                open_.remove(b)
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]
