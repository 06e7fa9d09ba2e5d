"""Choose how many points each leaf's GP is fitted on."""

import numpy as np
import scipy

from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.gp.kernels import Kernel
from kriglet.trainer.gp.observations import Observations
from kriglet.trainer.gp.stack import StackParameters
from kriglet.trainer.tree.leaves.experts import solved

LEAF_SIZE, _LEAF_WITH_LEVELS = 128, 160  # to start from; with categories, levels share a leaf
_LARGEST_LEAF = 2048  # whose factor takes 32 MB
_LEAF_WORK = 1 << 34  # locations × leaf size², about three seconds
_WORTH_DOUBLING = 0.05  # of the variance, for four times the work


def leaf_size_for(data: Observations, kernel: Kernel, noise: float, workers: Workers) -> int:
    """Double the leaf size while that cuts the leave-one-out variance by 5 %, and time allows.

    For rough data in few dimensions, near points screen off far ones. Otherwise a leaf needs more
    points to match an exact GP. `data` has scaled points.
    """
    size, total = _LEAF_WITH_LEVELS if kernel.ties else LEAF_SIZE, len(data)
    if total <= 2 * size:
        return total
    tree = scipy.spatial.KDTree(data.points, balanced_tree=False, compact_nodes=False)
    parameters = StackParameters.of(kernel, noise)
    while size < min(total, _LARGEST_LEAF) and total * (2 * size) ** 2 <= _LEAF_WORK:
        larger = min(2 * size, total)

        def gain(centre: int, size: int = size, larger: int = larger) -> float:
            rows = tree.query(data.points[centre], larger)[1]
            small, large = (
                solved(parameters, data[rows[None, :m]]).leave_one_out()[1][0, : size // 4].mean()
                for m in (size, larger)
            )
            return float(1 - large / small) if small > 0 else 0.0

        probes = max(2, 1024 // size)
        centres = [(2 * k + 1) * total // (2 * probes) for k in range(probes)]
        gains = list(workers.map_here(gain, centres))
        if np.mean(gains) < _WORTH_DOUBLING * np.log2(larger / size):
            break
        size = larger
    # With leaves this large, one exact GP is less work than many that overlap.
    return total if total <= 2 * size and total <= 1.25 * _LARGEST_LEAF else size
