"""A k-d tree over integer coordinates ("steps", from 0 to `top`): traversal, routing of queries and
serialisation, for any kind of leaf. Several devices (a fleet) may each own some of its cells."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from kriglet.codegen.field import layout
from kriglet.trainer.core.arrays import IntArray

Node = Any  # a Split, an Elsewhere, or an engine's own kind of leaf
_SPLIT_ROW, _ELSEWHERE_ROW = 0, 2  # kinds of row in a stored tree


@dataclass(frozen=True)
class Elsewhere:
    """A cell that another device of the fleet owns."""

    owner: int


@dataclass(frozen=True)
class Split:
    """Grid steps below `threshold` along input `axis` go left."""

    axis: int
    threshold: int
    left: Node
    right: Node


class Cell(NamedTuple):
    """A node, the corners of its box in grid steps (both inclusive), and its depth."""

    node: Node
    low: IntArray
    high: IntArray
    depth: int


def is_leaf(node: Node) -> bool:
    """Whether the node holds terms. None is an empty cell, which adds nothing."""
    return not isinstance(node, Split | Elsewhere | None)


def replaced(steps: IntArray, axis: int, value: int) -> IntArray:
    """A copy of a corner with one coordinate changed."""
    copy = steps.copy()
    copy[axis] = value
    return copy


def walk(root: Node, top: IntArray) -> Iterator[Cell]:
    """Every node in preorder, given the highest grid steps."""
    waiting = [Cell(root, np.zeros_like(top), top, 0)]
    while waiting:
        yield (cell := waiting.pop())
        node, low, high, depth = cell
        if isinstance(node, Split):
            axis, edge = node.axis, node.threshold
            waiting.append(Cell(node.right, replaced(low, axis, edge), high, depth + 1))
            waiting.append(Cell(node.left, low, replaced(high, axis, edge - 1), depth + 1))


def route(root: Node, top: IntArray, steps: IntArray) -> Iterator[tuple[Cell, IntArray]]:
    """Each terminal cell, with the rows of `steps` that fall in it."""
    waiting = [np.arange(len(steps))]
    for cell in walk(root, top):
        rows = waiting.pop()
        if isinstance(cell.node, Split):
            left = steps[rows, cell.node.axis] < cell.node.threshold
            waiting += [rows[~left], rows[left]]
        else:
            yield cell, rows


def leaves_of(root: Node) -> list[Node]:
    """The leaves in preorder."""
    if isinstance(root, Split):
        return leaves_of(root.left) + leaves_of(root.right)
    return [root] if is_leaf(root) else []


def owners_in(root: Node, top: IntArray, steps: IntArray) -> IntArray:
    """For each query, the device that owns it, or −1 if this tree answers it."""
    owners = np.full(len(steps), -1)
    for cell, rows in route(root, top, steps):
        if isinstance(cell.node, Elsewhere):
            owners[rows] = cell.node.owner
    return owners


def with_ends(root: Node, ends: Iterator[Node]) -> Node:
    """The tree with its terminal nodes replaced by `ends`, in preorder. Two siblings merge if both
    are empty, or if the same other device owns both."""
    if not isinstance(root, Split):
        return next(ends)
    left, right = with_ends(root.left, ends), with_ends(root.right, ends)
    if isinstance(left, Elsewhere | None) and isinstance(right, Elsewhere | None) and left == right:
        return left
    return replace(root, left=left, right=right)


def tree_words(root: Node, top: IntArray, leaf_words: Callable[[Cell], list[int]]) -> list[int]:
    """The tree as a blob holds it, in preorder. A split is two words: its threshold, less the
    cell's low corner, over 5 bits for its axis; and the distance to its right child."""
    words: list[int] = []
    open_splits: list[int] = []
    for cell in walk(root, top):
        node = cell.node
        if isinstance(node, Split):
            open_splits.append(len(words))
            words += [(node.threshold - int(cell.low[node.axis])) << 5 | node.axis, 0]
            continue
        if isinstance(node, Elsewhere):
            words.append(node.owner << 5 | layout.TAG_ELSEWHERE)
        else:
            words += leaf_words(cell)
        if open_splits:
            at = open_splits.pop()
            words[at + 1] = len(words) - at
    return words


def tree_rows(root: Node, leaf_row: Callable[[Node], tuple[int, ...]]) -> list[tuple[int, ...]]:
    """The tree as rows to save, in preorder: (0, axis, threshold, 0) for a split, (2, owner, 0, 0)
    for a cell that lies elsewhere, or a leaf's own four numbers, which start with another kind."""
    if isinstance(root, Split):
        below = tree_rows(root.left, leaf_row) + tree_rows(root.right, leaf_row)
        return [(_SPLIT_ROW, root.axis, root.threshold, 0), *below]
    return [(_ELSEWHERE_ROW, root.owner, 0, 0) if isinstance(root, Elsewhere) else leaf_row(root)]


def tree_of(rows: Iterator[list[int]], leaf_of: Callable[[list[int]], Node]) -> Node:
    """The inverse of `tree_rows`. It consumes only one tree's rows."""
    row = next(rows, None)
    if row is None:
        raise ValueError("the tree is cut short")
    if row[0] == _SPLIT_ROW:
        return Split(row[1], row[2], tree_of(rows, leaf_of), tree_of(rows, leaf_of))
    return Elsewhere(row[1]) if row[0] == _ELSEWHERE_ROW else leaf_of(row)
