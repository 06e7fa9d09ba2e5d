"""Split a regressor's k-d tree (a "field") among the devices ("nodes") of a fleet.

Each leaf goes to the nearest node; or if they have no positions, each node takes a run of leaves of
about equal size. Positions are in ticks, the integers that a device takes.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np
import scipy
from scipy.spatial.distance import cdist

from kriglet.codegen.field import layout
from kriglet.codegen.field.cells import Cell, Elsewhere, route, with_ends
from kriglet.codegen.field.reduced import ReducedField
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError


def shards(field: ReducedField, nodes: int | IntArray, sites: IntArray) -> list[ReducedField]:
    """For each node, the field with only its own leaves, and the owner's number for the others.

    nodes: their number, or their positions. Those and the training `sites` are ticks.
    """
    if isinstance(nodes, int):
        owners = owners_by_size(field, nodes)
    else:
        steps = field.grid.locate(sites)[0]
        cells = list(route(field.root, field.grid.top, steps))
        owners = nearest_owners(cells, steps, field.grid.locate(nodes)[0])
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
    centres = np.cumsum(words) - words / 2
    starts = np.searchsorted(centres, words.sum() * np.arange(nodes) / nodes)
    # Every node gets a leaf, even beside a leaf that is larger than a share.
    spare = np.minimum(np.maximum.accumulate(starts - np.arange(nodes)), len(terms) - nodes)
    cuts = np.append(spare + np.arange(nodes), len(terms))
    cuts = _balanced(cuts, np.append(0, np.cumsum(words)))
    return np.searchsorted(cuts, np.arange(len(terms)), side="right") - 1


def _balanced(cuts: IntArray, totals: IntArray) -> IntArray:
    """Move each inner cut by up to one leaf, to the least Σ (a run's size)², by the Viterbi
    algorithm. Each cut was rounded alone, so a run may be off by half a leaf at both ends."""
    choices = np.clip(cuts[:, None] + [0, -1, 1], 0, cuts[-1])
    choices[0], choices[-1] = cuts[0], cuts[-1]
    costs, paths = np.zeros(3), choices[:1].T
    for before, after in pairwise(choices):
        sizes = (totals[after, None] - totals[before]).astype(float)
        options = np.where(sizes > 0, costs + sizes**2, np.inf)
        costs, paths = options.min(axis=1), np.column_stack([paths[options.argmin(axis=1)], after])
    return np.asarray(paths[0])


def nearest_owners(
    cells: Sequence[tuple[Cell, IntArray]],
    sites: IntArray,
    nodes: IntArray,
    lengths: FloatArray | float = 1.0,
) -> IntArray:
    """Each cell's node: the nearest to the centroid of its `sites`, in grid steps of `lengths`.

    A node keeps the cell that it stands in, or the nearest free one if two nodes stand in one.
    """
    require_enough(len(cells), len(nodes))
    centres = [sites[rows].mean(axis=0) if len(rows) else (c.low + c.high) / 2 for c, rows in cells]
    owners: IntArray = cdist(np.multiply(centres, lengths), nodes * lengths).argmin(axis=1)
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
