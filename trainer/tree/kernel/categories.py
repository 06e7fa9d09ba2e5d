"""Fit a kernel with categories: k = k_shared(x, x′) + Σ_c [same level of c] · k_c(x, x′).

A level is one value of a category. A kernel part that counts only between rows of one level is
"tied" to that category. A leaf is a local GP, fitted to one neighbourhood of the rows.
"""

from dataclasses import replace
from functools import reduce

import numpy as np
import scipy

from kriglet.trainer.core.arrays import IntArray
from kriglet.trainer.gp.fitting import KernelFit
from kriglet.trainer.gp.kernels import JOINT, SHARED, Kernel, Part
from kriglet.trainer.gp.stack import Stack
from kriglet.trainer.tree.kernel.selection import KernelSearch
from kriglet.trainer.tree.leaves.partition import LEAF_SIZE

# A category adds no distance to the kernel, but its length decides who shares a leaf. With the
# first, levels are mixed; with the second, a leaf takes the rows of one level before any other.
MIXED, APART = 1e12, 1e-6
_BLOCKS, _BLOCK_SIZE = 48, 64  # A tied kernel has more parts, so a large table gets smaller blocks.
_PROBES = 32  # leaves on which the leave-one-out variance is estimated
_WORTH_PARTING = 0.85  # Leaves separate the levels if that leaves this share of the variance.
# Smooth shapes are tried too if tying leaves under `_CLEARER` of the shared fit's noise and, in a
# large table, a noise under `_FINE` of the target's variance.
_CLEARER, _FINE = 0.3, 0.002
_EVIDENCE = 6.0  # the log likelihood that a later fit must gain to displace an earlier one
_CROSSED = 1.8  # Crossed categories have more combinations per level than this; nested ones 1.
_NEGLIGIBLE = 0.01  # of the noise. A part with less variance costs time, and adds nothing.


def with_ties(search: KernelSearch, starts: list[KernelFit], categories: int) -> KernelFit:
    """The best tied kernel from `starts`, fits to the numeric inputs. The first is preferred."""
    fits = [fit for shared in starts for fit in _tied_fits(search, shared, categories)]
    return reduce(lambda a, b: b if b.log_likelihood > a.log_likelihood + _EVIDENCE else a, fits)


def _tied_fits(search: KernelSearch, shared: KernelFit, categories: int) -> list[KernelFit]:
    """Fits in which each category adds a part at the shared scale, and a nearly constant one.

    Crossed categories, such as days and hours, also get two parts for their combinations.
    """
    parts = sorted(shared.kernel.parts, key=lambda part: -part.variance)[:2]
    points = search.data.points[:, :-categories] / shared.kernel.lengths
    size = float(np.linalg.norm(points.std(axis=0))) or parts[0].scale
    # What the shared fit took for noise is split evenly among the new parts and the noise.
    share = shared.noise / (2 * categories + 1) + 1e-6 * search.data.variance()
    lengths = (*shared.kernel.lengths, *[MIXED] * categories)

    levels, rows = search.data.points[:, -categories:], search.data.counts.sum()
    most_levels = max(len(np.unique(column)) for column in levels.T)
    is_crossed = _CROSSED * most_levels < len(np.unique(levels, axis=0)) < rows / 2

    def fitted(parts: list[Part], near: float, joint: bool) -> KernelFit:
        """A fit from shared parts, and tied ones at the scale `near` and a far longer one."""
        tied = [*range(categories), *[JOINT] * int(joint)]
        pair = [Part(parts[0].shape, share, scale) for scale in (near, max(20 * near, size / 4))]
        ties = [SHARED] * len(parts) + np.repeat(tied, 2).tolist()
        kernel = Kernel((*parts, *pair * len(tied)), lengths, tuple(ties))
        return refined(search, KernelFit(kernel, share if search.noise is None else search.noise))

    near = min(size, *(part.scale for part in parts))
    fits = [fitted(parts, near, False), *([fitted(parts, near, True)] if is_crossed else [])]
    # The levels looked like noise to the shared fit. If they were most of it, it could not tell how
    # smooth the target is.
    if fits[-1].noise < _CLEARER * shared.noise and (
        len(search.data) < 1000 or fits[-1].noise < _FINE * search.data.variance()
    ):
        for shape in ("squared_exponential", "matern32"):
            fits.append(fitted([Part(shape, parts[0].variance, size)], size, is_crossed))
    return fits


def refined(search: KernelSearch, start: KernelFit) -> KernelFit:
    """Fit a tied kernel, drop negligible parts, and choose whether leaves separate levels."""
    categories = start.kernel.categories
    numeric = start.kernel.lengths[:-categories]
    choices = [
        (*numeric, *(APART if c == k else MIXED for c in range(categories)))
        for k in range(-1, categories)
    ]
    size = _BLOCK_SIZE if len(search.data) > 1000 else LEAF_SIZE
    # Blocks of neighbours hold few rows of one level, so blocks within single levels are added.
    blocks: IntArray = search.blocks(choices[0], _BLOCKS, size)
    if len(blocks) > 1:
        more = [search.blocks(lengths, _BLOCKS // 2 // categories, size) for lengths in choices[1:]]
        blocks = np.concatenate([blocks, *more])
    fit = _pruned(search.fit(start, blocks, tolerance=max(0.1, 3e-4 * blocks.size)))
    numeric = fit.kernel.lengths[:-categories]
    fits = [fit.with_lengths((*numeric, *lengths[-categories:])) for lengths in choices]
    if len(search.data) <= 2 * LEAF_SIZE:
        return fits[0]
    variances = [_variance(search, each) for each in fits]
    variances[0] *= _WORTH_PARTING
    return fits[int(np.argmin(variances))]


def _pruned(fit: KernelFit) -> KernelFit:
    """Drop negligible parts, but never the largest of a category or of the shared kernel."""
    kernel, kept = fit.kernel, []
    for part, tie in zip(kernel.parts, kernel.ties, strict=True):
        largest = max(each.variance for each in kernel.parts_of(tie))
        if part.variance >= min(_NEGLIGIBLE * fit.noise, largest):
            kept.append((part, tie))
    parts, ties = zip(*kept, strict=True)
    return fit._replace(kernel=replace(kernel, parts=parts, ties=ties))


def _variance(search: KernelSearch, fit: KernelFit) -> float:
    """The variance of a row's leave-one-out error, given the rows that would share its leaf."""
    points = (search.data.points - search.data.points[0]) / fit.kernel.lengths
    probes = points[np.linspace(0, len(points) - 1, _PROBES).astype(int)]
    near = scipy.spatial.KDTree(points, balanced_tree=False).query(probes, LEAF_SIZE)[1]
    return float(Stack(*search.stacked(fit, near)).leave_one_out()[1][:, 0].mean() + fit.noise)
