"""Partition the inputs into regions (the tree's leaves), and choose each region's training points.

Points are already divided by the kernel's lengths, so the most similar centre is the nearest one.
"""

from bisect import bisect_left
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from kriglet.trainer.core.archive import Record, require
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.gp.kernels import Kernel
from kriglet.trainer.gp.observations import Observations
from kriglet.trainer.gp.stack import Stack, StackParameters

_LLOYD_ROUNDS = 3  # of k-means, to round the boxes off
_CELLS_AT_ONCE = 2048  # bounds memory
LEAF_SIZE, _LEAF_WITH_LEVELS = 128, 160  # a leaf's size at first, without and with categories
_LARGEST_LEAF = 2048  # points, whose Cholesky factor takes 32 MB
_LEAF_WORK = 1 << 34  # locations × leaf size², about three seconds
_WORTH_DOUBLING = 0.05  # the fall in variance that repays a doubled leaf, at four times the work


@dataclass(frozen=True)
class Partition:
    """A tree in which a query steps to the child with the nearest centre, until it is in a leaf.

    Nodes are numbered breadth first from the root, 0, and leaves in the order of their nodes.

    centres: (nodes,) the training point at each node's centre.
    children: (nodes,) how many children each has.
    """

    centres: IntArray
    children: IntArray

    @property
    def leaf_centres(self) -> IntArray:
        return self.centres[self.children == 0]

    def route(self, points: FloatArray, queries: FloatArray, jobs: int = 1) -> IntArray:
        """The leaf of each query, given the training points."""
        first_child = np.cumsum(self.children) - self.children + 1
        node = np.zeros(len(queries), np.int64)
        waiting = [(0, np.arange(len(queries)))] if self.children[0] else []
        while waiting:
            parent, rows = waiting.pop()
            nodes = first_child[parent] + np.arange(self.children[parent])
            choice = nearest(points[self.centres[nodes]], queries[rows], jobs)
            node[rows] = nodes[choice]
            if self.children[nodes].any():
                for child, inside in zip(nodes, rows_of_each(choice, len(nodes)), strict=True):
                    if self.children[child] and len(inside):
                        waiting.append((child, rows[inside]))
        return (np.cumsum(self.children == 0) - 1)[node]

    def to_record(self) -> Record:
        arrays = {"centres": self.centres, "children": self.children}
        return Record({}, {name: array.astype(np.int32) for name, array in arrays.items()})

    @classmethod
    def from_record(cls, record: Record, points: int) -> Self:
        centres, children = (record.arrays[n].astype(np.int64) for n in ("centres", "children"))
        nodes = len(centres)
        require(centres.shape == children.shape == (nodes,), centres.max() < points)
        require(centres.min() >= 0, children.min() >= 0, children.sum() == nodes - 1)
        require((np.cumsum(children)[:-1] > np.arange(nodes - 1)).all())  # Each has a parent.
        return cls(centres, children)


def nearest(centres: FloatArray, queries: FloatArray, jobs: int = 1) -> IntArray:
    """The index of each query's nearest centre."""
    workers = jobs if len(queries) > 4096 else 1  # Fewer do not repay the threads.
    return scipy.spatial.KDTree(centres).query(queries, workers=workers)[1]


def rows_of_each(labels: IntArray, count: int) -> list[IntArray]:
    """For each label below `count`, the rows that have it."""
    ends = np.cumsum(np.bincount(labels, minlength=count))
    return np.split(np.argsort(labels, kind="stable"), ends[:-1])


def equal_cells(points: FloatArray, count: int, wanted: IntArray | None = None) -> list[IntArray]:
    """Split the points into `count` boxes of equal size, always across the widest direction.

    wanted: the sorted numbers of the boxes to return, if not all.
    """
    cells, numbers = [], range(count) if wanted is None else wanted.tolist()
    waiting = [(np.arange(len(points)), np.ascontiguousarray(points.T), 0, count)]
    while waiting:
        rows, columns, low, high = waiting.pop()
        if high - low == 1:
            cells.append(rows)
            continue
        middle = (low + high) // 2
        cut = len(rows) * (middle - low) // (high - low)
        widest = (columns.max(axis=1) - columns.min(axis=1)).argmax()
        order = np.argpartition(columns[widest], cut)
        for side, span in ((order[cut:], (middle, high)), (order[:cut], (low, middle))):
            if bisect_left(numbers, span[0]) < bisect_left(numbers, span[1]):
                waiting.append((rows[side], columns.take(side, axis=1), *span))
    return cells


def overlapping_leaves(
    points: FloatArray, size: int, jobs: int = 1
) -> tuple[Partition, list[IntArray]]:
    """Round regions of about size / 4 points, each with the `size` points nearest to it.

    Boxes of equal size seed a few rounds of k-means. Neighbouring leaves share most of their
    points, so they nearly agree along their border. A point that its own leaf does not reach, such
    as a village beside a city, becomes a further centre.
    """
    if len(points) <= size:
        return whole(points), [np.arange(len(points))]
    cells = equal_cells(points, min(len(points), -(-4 * len(points) // size)))
    # In this order, consecutive look-ups touch the same memory.
    order = np.concatenate(cells)
    ordered = points[order]
    label = np.repeat(np.arange(len(cells)), [len(cell) for cell in cells])
    for _ in range(_LLOYD_ROUNDS):
        label = nearest(_centroids(ordered, label), ordered, jobs)
    tree = scipy.spatial.KDTree(points, balanced_tree=False)
    new = np.unique(tree.query(_centroids(ordered, label))[1])
    # reach: each leaf's radius. gap, home: each point's distance to its nearest centre, and which.
    centres, reach = np.empty(0, np.int64), np.empty(0)
    gap, home = np.full(len(points), np.inf), np.zeros(len(points), np.int64)
    members: list[IntArray] = []
    while len(new):
        for some in np.array_split(new, 1 + len(new) // _CELLS_AT_ONCE):
            distance, near = tree.query(points[some], size, workers=jobs)
            members.extend(near)
            reach = np.append(reach, distance[:, -1])
        distance, choice = scipy.spatial.KDTree(points[new]).query(ordered, workers=jobs)
        closer = distance < gap
        gap[closer], home[closer] = distance[closer], len(centres) + choice[closer]
        centres = np.append(centres, new)
        unreached = np.flatnonzero((gap >= reach[home]) & (gap > 0))
        unreached = unreached[np.argsort(-gap[unreached], kind="stable")]
        new = order[unreached[np.unique(home[unreached], return_index=True)[1]]]
    children = np.append(len(centres), np.zeros_like(centres))  # a root, and its leaves
    return Partition(np.append(centres[0], centres), children), members


def whole(points: FloatArray) -> Partition:
    """A single region, centred on the point nearest the middle."""
    middle = ((points - points.mean(axis=0)) ** 2).sum(axis=1).argmin()
    return Partition(np.array([middle]), np.array([0]))


def _centroids(points: FloatArray, label: IntArray) -> FloatArray:
    counts = np.bincount(label)
    sums = np.column_stack([np.bincount(label, column) for column in points.T])
    return sums[counts > 0] / counts[counts > 0, None]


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
                Stack(parameters, data[rows[None, :m]]).leave_one_out()[1][0, : size // 4].mean()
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
