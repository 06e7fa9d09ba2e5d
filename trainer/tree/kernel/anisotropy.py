"""Fit geometric anisotropy: a linear map of two inputs, for a pattern at an angle to their axes."""

from dataclasses import replace

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.gp.fitting import KernelFit
from kriglet.trainer.gp.likelihood import negative_log_likelihood
from kriglet.trainer.gp.stack import Stack
from kriglet.trainer.tree.data.space import Space, ground_axes
from kriglet.trainer.tree.kernel.selection import KernelSearch

_BLOCKS, _ROUNDS = 16, 5  # the most blocks of neighbouring points, and rounds; they bound the cost
_EVIDENCE = 10.0  # the score test's χ² threshold, which chance passes once in a few hundred
_WORTHWHILE = 0.96  # The squared leave-one-out error must fall to this, to repay a new search.
_FEWEST_POINTS = 30  # to tell four lengths apart
# Two coordinates, and the same along their diagonals. Equal lengths leave the distance as it was.
_FOUR_WAYS = np.array([[1, 0], [0, 1], [1, 1], [1, -1]]) / np.sqrt([[2], [2], [4], [4]])


def fit_anisotropy(search: KernelSearch, space: Space, fit: KernelFit) -> FloatArray | None:
    """A matrix for `Space.anisotropy`, or None unless it clearly lowers the leave-one-out error.

    Each round fits four lengths: along both axes and both diagonals. Together they make a small
    stretch in any direction. The plane is stretched by it, and the next round starts from there.
    """
    plane, data = space.plane, search.data
    if not plane or len(data) < _FEWEST_POINTS or not np.ptp(data.points[:, plane], axis=0).all():
        return None
    lengths = np.array(fit.kernel.lengths)
    others = [group for group in search.groups if group[0] not in plane]
    rest = [axis for axis in range(len(lengths)) if axis not in plane]
    axes = _axes(space, data.points[:, plane]) / lengths[plane]
    groups = [[0], [1], [2], [3], *([4 + rest.index(axis) for axis in g] for g in others)]
    start = fit.with_lengths((1, 1, 1, 1, *lengths[rest]))

    def four_ways(matrix: FloatArray) -> KernelSearch:
        """A search whose first coordinates are the mapped plane's axes and diagonals."""
        flat = (data.points[:, plane] - data.points[0, plane]) @ (_FOUR_WAYS @ matrix).T
        turned = data.at(np.c_[flat, data.points[:, rest]])
        return replace(search, data=turned, groups=groups, follows_spreads=False)

    first = four_ways(matrix := axes[:2])
    blocks = first.blocks(start.kernel.lengths, _BLOCKS)
    # On one block the score test has little power, and the caller compares whole fits instead.
    if len(blocks) > 1 and not _is_stretched(first, start, blocks, space.position is not None):
        return None
    refit, latest = start, first
    for _ in range(_ROUNDS):
        refit = latest.fit(refit, blocks, tolerance=0.5)
        weighted = _FOUR_WAYS / np.array(refit.kernel.lengths[:4])[:, None]
        _, stretches, directions = np.linalg.svd(weighted, full_matrices=False)
        matrix = stretches[:, None] * directions @ matrix
        refit = refit.with_lengths((1, 1, 1, 1, *refit.kernel.lengths[4:]))
        latest = four_ways(matrix)
        if stretches[0] < 1.15 * stretches[1]:  # This round changed little.
            break
    if _error(latest, refit, blocks) > _WORTHWHILE * _error(first, start, blocks):
        return None
    if space.position is not None:  # Keep the area, and leave the vertical as it is.
        stretch = np.sqrt(abs(np.linalg.det(matrix @ np.linalg.pinv(axes[:2]))))
        return np.vstack([matrix / stretch, axes[2]]) * lengths[plane]
    # Other inputs get a length each anyway, so the matrix need only rotate them.
    spreads = data.points[:, plane].std(axis=0)
    directions = np.linalg.svd(matrix * spreads)[2] * np.sqrt(spreads.prod())
    return np.asarray(directions / spreads)


def _axes(space: Space, points: FloatArray) -> FloatArray:
    """Unit vectors, of which the first two span the plane: for a position, amid the points."""
    if space.position is None:
        return np.eye(2)
    x, y, z = points.mean(axis=0)
    return ground_axes(*np.degrees([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)]))


def _is_stretched(search: KernelSearch, fit: KernelFit, blocks: IntArray, isotropic: bool) -> bool:
    """A score test of equal lengths on the diagonals and, if `isotropic`, on the axes.

    The variance is the Fisher information or, if larger, that among the blocks' scores.
    """
    stack = search.stacked(fit, blocks)
    loss = negative_log_likelihood(*stack, search.groups[:4], search.has_own_scales(blocks))
    contrasts = np.array([[0, 0, 1, -1], [1, -1, 0, 0]])[: 1 + isotropic]
    scores = loss.gradient[:, -4:] @ contrasts.T
    variances = np.diag(contrasts @ loss.information[:, -4:, -4:].sum(axis=0) @ contrasts.T)
    variances = np.maximum(variances, len(scores) * scores.var(axis=0))
    return bool((scores.sum(axis=0) ** 2 > _EVIDENCE * variances).any())


def _error(search: KernelSearch, fit: KernelFit, blocks: IntArray) -> float:
    """The mean squared leave-one-out error within the blocks."""
    return float(np.mean(Stack(*search.stacked(fit, blocks)).leave_one_out()[0] ** 2))
