"""Grow k-d trees of kernel sums to a budget of 32-bit words, by cost-complexity pruning.

Each cell is fitted as a leaf with every number of terms. For a price λ per word, the subtrees and
numbers of terms that minimise loss + λ · words follow from one pass up the trees. Bisection on
log λ finds the price that meets the goal. The trees grow a level at a time, where a split may pay.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from kriglet.codegen.field import layout
from kriglet.codegen.field.cells import Node, Split, replaced
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.progress import progress

# A cell whose cost is under this many full leaves cannot repay the words that a split would add.
_MIN_COST_TO_SPLIT = 1.5
_LOG_PRICES, _BISECTIONS = (-50.0, 15.0), 22  # These find λ to 2 parts in 100,000.

_Levels = list[tuple[IntArray, IntArray]]  # by depth: the cells that were split, and left children


class LeafOptions(NamedTuple):
    """The leaves that a cell could become, from the smallest: `leaf(m)` has the weighted squared
    error losses[m], and takes words[m]. All share `octave`, which sets the kernel's width."""

    losses: FloatArray
    words: IntArray
    octave: int
    leaf: Callable[[int], Node]


class LeafFitter(Protocol):
    """Fits one kind of leaf to weighted samples."""

    steps: IntArray  # (n, d) the samples on the grid
    step_lengths: FloatArray  # (d,) in the kernel's metric, for choosing the axis of a split
    min_samples_split: int
    full_words: int  # the words of a full leaf's terms

    def table_words(self, octaves: int) -> int:
        """The kernel table's size, if the leaves' octaves differ by this many."""

    def fit(self, rows: IntArray, low: IntArray, high: IntArray) -> LeafOptions:
        """Fit the cell from `low` to `high`, which holds the samples `rows`, in random order."""


class Goal(NamedTuple):
    """Spend at most `words`. Stop sooner once the loss is below `loss`, or once its slope
    −d loss / d log(words), which is λ · words, is below `min_gain`."""

    words: int
    loss: float
    min_gain: float = 0.0


@dataclass
class _Box:
    """A cell of the grid and its samples. It is fitted and split on first use."""

    fitter: LeafFitter
    rows: IntArray
    low: IntArray
    high: IntArray
    depth: int

    @cached_property
    def options(self) -> LeafOptions:
        return self.fitter.fit(self.rows, self.low, self.high)

    @cached_property
    def split(self) -> Split | None:
        """Two boxes, parted at the median of the widest input; None if it cannot be split."""
        fitter, rows, depth = self.fitter, self.rows, self.depth + 1
        if len(rows) < fitter.min_samples_split or depth > layout.MAX_DEPTH or not len(self.low):
            return None
        steps = fitter.steps[rows]
        axis = int((steps.std(axis=0) * fitter.step_lengths).argmax())
        threshold = max(int(np.median(steps[:, axis])), int(steps[:, axis].min()) + 1)
        below = steps[:, axis] < threshold
        if below.all():
            return None
        left = _Box(fitter, rows[below], self.low, replaced(self.high, axis, threshold - 1), depth)
        right = _Box(fitter, rows[~below], replaced(self.low, axis, threshold), self.high, depth)
        return Split(axis, threshold, left, right)


class _Pruning(NamedTuple):
    options: IntArray  # each cell's best option, were it a leaf
    is_split: BoolArray  # whether its subtree does better than that leaf
    cost: FloatArray  # each such leaf's loss / λ + the words of its terms
    words: int
    loss: float


class Forest:
    """One tree over the whole grid for each set of sample rows. Cells' fits serve every goal."""

    def __init__(self, fitter: LeafFitter, samples: Sequence[IntArray], top: IntArray) -> None:
        random, self._fitter = np.random.default_rng(0), fitter
        self._roots = [_Box(fitter, random.permutation(rows), 0 * top, top, 0) for rows in samples]

    def grow(self, goal: Goal) -> tuple[list[Node], int]:
        """The best trees for the goal, or the smallest if none fits; and their size in words, with
        the kernel table."""
        fitter, cells = self._fitter, list(self._roots)
        levels: _Levels = []
        frontier = np.arange(len(cells))
        depth = (max(len(cell.rows) for cell in cells) // fitter.min_samples_split).bit_length() + 1
        with progress("Reducing", depth) as advance, threadpool_limits(1):
            while True:
                pruning = self._prune_to(goal, cells, levels)
                costly = frontier[pruning.cost[frontier] > _MIN_COST_TO_SPLIT * fitter.full_words]
                splits = {i: split for i in costly.tolist() if (split := cells[i].split)}
                advance(1)
                if not splits:
                    break
                frontier = len(cells) + np.arange(2 * len(splits))
                levels.append((np.array(list(splits)), frontier[::2]))
                cells += [half for split in splits.values() for half in (split.left, split.right)]
            left_of = {int(i): int(j) for level in levels for i, j in zip(*level, strict=True)}

            def node(i: int) -> Node:
                if not (pruning.is_split[i] and (split := cells[i].split)):
                    return cells[i].options.leaf(int(pruning.options[i]))
                return Split(split.axis, split.threshold, node(left_of[i]), node(left_of[i] + 1))

            return [node(i) for i in range(len(self._roots))], pruning.words

    def _prune_to(self, goal: Goal, cells: list[_Box], levels: _Levels) -> _Pruning:
        """The smallest pruning that reaches the goal's loss, or else the best within its limits."""
        shape = len(cells), max(len(cell.options.losses) for cell in cells)
        losses, words = np.full(shape, np.inf), np.zeros(shape, np.int64)
        for i, cell in enumerate(cells):
            count = len(cell.options.losses)
            losses[i, :count], words[i, :count] = cell.options.losses, cell.options.words
        octaves, each = np.array([cell.options.octave for cell in cells]), range(len(cells))

        def prune(price: float) -> _Pruning:
            """The trees with the least loss + price · words."""
            options = (losses + price * (words - words[:, :1])).argmin(axis=1)
            loss, size = losses[each, options], words[each, options]
            cost = loss / price + size - words[:, 0]
            lowest, highest, is_split = octaves.copy(), octaves.copy(), np.zeros(len(loss), bool)
            for parents, left in reversed(levels):
                both_loss = loss[left] + loss[left + 1]
                both_size = size[left] + size[left + 1] + layout.SPLIT_WORDS
                better = price * (both_size - size[parents]) < loss[parents] - both_loss
                parents, left = parents[better], left[better]
                is_split[parents] = True
                loss[parents], size[parents] = both_loss[better], both_size[better]
                lowest[parents] = np.minimum(lowest[left], lowest[left + 1])
                highest[parents] = np.maximum(highest[left], highest[left + 1])
            roots = slice(len(self._roots))
            table = self._fitter.table_words(int(highest[roots].max() - lowest[roots].min()))
            total = table + int(size[roots].sum())
            return _Pruning(options, is_split, cost, total, loss[roots].sum())

        best, (low, high) = prune(1e100), _LOG_PRICES
        for _ in range(_BISECTIONS):
            pruning = prune(price := np.exp(middle := (low + high) / 2))
            if pruning.words <= goal.words and pruning.loss < goal.loss:
                best, low = pruning, middle  # Good enough: try a higher price, for fewer words.
            elif pruning.words > goal.words or price * pruning.words < goal.min_gain:
                low = middle  # Too large, or the last words gain too little.
            else:
                best, high = pruning if best.loss >= goal.loss else best, middle
        return best
