"""Share a field's leaves among the nodes of a fleet."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy
from scipy.spatial.distance import cdist

from kriglet.codegen.field import layout
from kriglet.codegen.field.cells import Cell, Elsewhere, with_ends
from kriglet.codegen.field.reduced import ReducedField
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError


def shards(field: ReducedField, nodes: int | IntArray, sites: IntArray) -> list[ReducedField]:
    """The field with only one node's leaves, for each; the rest shrinks to its owners' names.

    nodes: their number, or their positions. Those and the training `sites` are ticks.
    """
    if isinstance(nodes, int):
        owners = owners_by_size(field, nodes)
    else:
        steps = field.grid.locate(sites)[0]
        owners = nearest_owners(list(field.route(steps)), steps, field.grid.locate(nodes)[0])
    owned = list(zip(field.leaves(), owners.tolist(), strict=True))

    def shard(node: int) -> ReducedField:
        ends = (leaf if owner == node else Elsewhere(owner) for leaf, owner in owned)
        return replace(field, root=with_ends(field.root, ends))

    return [shard(node) for node in range(owners.max() + 1)]


def owners_by_size(field: ReducedField, nodes: int) -> IntArray:
    """Each leaf's node: runs of about equal bytes, in preorder, which keeps regions together."""
    terms = np.array([len(leaf.points) for leaf in field.leaves()])
    require_enough(len(terms), nodes)
    words = layout.SPLIT_WORDS + layout.leaf_words(field.outputs)
    words = words + terms * layout.term_words(len(field.grid.span), field.outputs)
    middles = np.cumsum(words) - words / 2
    starts = np.searchsorted(middles, words.sum() * np.arange(nodes) / nodes)
    # Every node gets a leaf, even beside a leaf that is larger than a share.
    spare = np.minimum(np.maximum.accumulate(starts - np.arange(nodes)), len(terms) - nodes)
    cuts = _evened(np.append(spare + np.arange(nodes), len(terms)), np.append(0, np.cumsum(words)))
    return np.searchsorted(cuts, np.arange(len(terms)), side="right") - 1


def _evened(cuts: IntArray, totals: IntArray) -> IntArray:
    """Move each inner cut by up to one leaf, to the least Σ (a run's size)², by the Viterbi
    algorithm. Rounded apart, the two ends of a run can each be off by half a leaf."""
    choices = np.clip(cuts[:, None] + [0, -1, 1], 0, cuts[-1])
    choices[0], choices[-1] = cuts[0], cuts[-1]
    costs, paths = np.zeros(3), choices[:1].T
    for before, after in pairwise(choices):
        sizes = (totals[after, None] - totals[before]).astype(float)
        options = np.where(sizes > 0, costs + sizes**2, np.inf)
        costs, paths = options.min(axis=1), np.column_stack([paths[options.argmin(axis=1)], after])
    evened: IntArray = paths[0]
    return evened


def nearest_owners(
    cells: Sequence[tuple[Cell, IntArray]],
    sites: IntArray,
    nodes: IntArray,
    lengths: FloatArray | float = 1.0,
) -> IntArray:
    """Each cell's node: the nearest to its rows of `sites`. All are grid steps, of those lengths.

    A node keeps the cell that it stands in, or the nearest free one if two nodes stand in one.
    """
    require_enough(len(cells), len(nodes))
    middles = [sites[rows].mean(axis=0) if len(rows) else (c.low + c.high) / 2 for c, rows in cells]
    owners: IntArray = cdist(np.multiply(middles, lengths), nodes * lengths).argmin(axis=1)
    gaps = [(nodes - np.clip(nodes, cell.low, cell.high)) * lengths for cell, _ in cells]
    kept, keepers = scipy.optimize.linear_sum_assignment(np.sqrt(np.linalg.norm(gaps, axis=2)))
    owners[kept] = keepers
    return owners


def require_enough(parts: int, nodes: int, called: str = "leaves") -> None:
    if not 1 <= nodes <= parts:
        raise InputError(
            f"a model of {parts:,} {called} cannot be shared among {nodes:,} nodes. "
            f"Use from 1 to {parts:,}."
        )
