"""Spend words where they lower the error most.

Grow k-d trees over the samples a level at a time, fit each cell as a leaf with every number of
terms, and put a price on a word. At a given price the best pruning, and the best number of terms
in each leaf, follow from one pass up the trees. Bisection finds the price that meets the goal.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from kriglet.codegen.field import layout
from kriglet.codegen.field.cells import Node, Split, replaced
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.progress import progress

_WORTH = 1.5  # times a full leaf's terms
_LOG_PRICES = (-50.0, 15.0)


class Options(Protocol):
    """A cell's leaves. Option m has the weighted squared error losses[m], and takes words[m]."""

    @property
    def losses(self) -> FloatArray: ...
    @property
    def words(self) -> IntArray: ...
    @property
    def octave(self) -> int: ...
    def leaf(self, option: int, /) -> Node: ...


class Fitter(Protocol):
    """What fits one engine's leaves to weighted samples."""

    @property
    def steps(self) -> IntArray:
        """(n, d) the samples on the grid."""

    @property
    def step_lengths(self) -> FloatArray:
        """(d,) how much a grid step along each input matters, for choosing a split."""

    @property
    def fewest_to_halve(self) -> int:
        """A cell with fewer samples stays whole."""

    @property
    def full_words(self) -> int:
        """Those of the most terms that a leaf can have."""

    def table_words(self, octaves: int) -> int:
        """The kernel table's size, if the leaves' octaves differ by this many."""

    def fit(self, rows: IntArray, low: IntArray, high: IntArray) -> Options:
        """Fit the cell from `low` to `high`, which holds the samples `rows`, in random order."""


class Goal(NamedTuple):
    """Spend at most `words`, and stop sooner once the loss is down to `enough`, or once growing
    by one part in k would lower it by less than `least_gain` / k."""

    words: int
    enough: float
    least_gain: float = 0.0


@dataclass
class _Cell:
    """A box of the grid and its samples. It is fitted and halved when first asked."""

    fitter: Fitter
    rows: IntArray
    low: IntArray
    high: IntArray
    depth: int

    @cached_property
    def options(self) -> Options:
        return self.fitter.fit(self.rows, self.low, self.high)

    @cached_property
    def halves(self) -> "tuple[int, int, _Cell, _Cell] | None":
        """The widest input, its median, and the cells on each side; None if too few samples."""
        fitter, rows, depth = self.fitter, self.rows, self.depth + 1
        if len(rows) < fitter.fewest_to_halve or depth > layout.MAX_DEPTH or not len(self.low):
            return None
        steps = fitter.steps[rows]
        axis = int((steps.std(axis=0) * fitter.step_lengths).argmax())
        threshold = max(int(np.median(steps[:, axis])), int(steps[:, axis].min()) + 1)
        below = steps[:, axis] < threshold
        if below.all():
            return None
        left = _Cell(fitter, rows[below], self.low, replaced(self.high, axis, threshold - 1), depth)
        right = _Cell(fitter, rows[~below], replaced(self.low, axis, threshold), self.high, depth)
        return axis, threshold, left, right


class _Pruning(NamedTuple):
    options: IntArray  # for each cell, were it a leaf
    split: BoolArray
    worth: FloatArray  # each such leaf's terms and loss together, in words
    words: int
    loss: float


class Grown(NamedTuple):
    """A tree for each set of samples, and the words and the loss of all of them and the table."""

    roots: list[Node]
    words: int
    loss: float


class Forest:
    """A tree for each set of samples, all over the whole grid. Fitted cells are kept for reuse."""

    def __init__(self, fitter: Fitter, samples: Sequence[IntArray], top: IntArray) -> None:
        random, self._fitter = np.random.default_rng(0), fitter
        self._roots = [_Cell(fitter, random.permutation(rows), 0 * top, top, 0) for rows in samples]

    def grow(self, goal: Goal) -> Grown:
        """The best trees for the goal. If nothing fits its words, the smallest."""
        fitter, cells = self._fitter, list(self._roots)
        levels: list[tuple[IntArray, IntArray]] = []  # parents, and their left children
        frontier = np.arange(len(cells))
        depth = (max(len(cell.rows) for cell in cells) // fitter.fewest_to_halve).bit_length() + 1
        with progress("Reducing", depth) as advance, threadpool_limits(1):
            while True:
                pruning = self._meet(goal, cells, levels)
                # A cell that is cheap already cannot repay the words that two leaves would add.
                worthy = frontier[pruning.worth[frontier] > _WORTH * fitter.full_words].tolist()
                halved = {i: halves for i in worthy if (halves := cells[i].halves)}
                advance(1)
                if not halved:
                    break
                frontier = len(cells) + np.arange(2 * len(halved))
                levels.append((np.array(list(halved)), frontier[::2]))
                cells += [half for halves in halved.values() for half in halves[2:]]
            left_of = {int(i): int(j) for level in levels for i, j in zip(*level, strict=True)}

            def node(i: int) -> Node:
                if not (pruning.split[i] and (halves := cells[i].halves)):
                    return cells[i].options.leaf(int(pruning.options[i]))
                return Split(halves[0], halves[1], node(left_of[i]), node(left_of[i] + 1))

            return Grown([node(i) for i in range(len(self._roots))], pruning.words, pruning.loss)

    def _meet(
        self, goal: Goal, cells: list[_Cell], levels: list[tuple[IntArray, IntArray]]
    ) -> _Pruning:
        """The pruning at the lowest price that fits, short of being closer than is useful."""
        shape = len(cells), max(len(cell.options.losses) for cell in cells)
        losses, words = np.full(shape, np.inf), np.zeros(shape, np.int64)
        for i, cell in enumerate(cells):
            count = len(cell.options.losses)
            losses[i, :count], words[i, :count] = cell.options.losses, cell.options.words
        octaves = np.array([cell.options.octave for cell in cells])
        cheap, dear = _LOG_PRICES
        best = self._prune(levels, losses, words, octaves, 1e100)
        for _ in range(22):
            price = np.exp(middle := (cheap + dear) / 2)
            pruning = self._prune(levels, losses, words, octaves, price)
            if pruning.words <= goal.words and pruning.loss < goal.enough:
                best, cheap = pruning, middle
            elif pruning.words > goal.words or price * pruning.words < goal.least_gain:
                cheap = middle
            else:
                best, dear = pruning if best.loss >= goal.enough else best, middle
        return best

    def _prune(
        self,
        levels: list[tuple[IntArray, IntArray]],
        losses: FloatArray,
        words: IntArray,
        octaves: IntArray,
        price: float,
    ) -> _Pruning:
        """The trees with the least loss + price · words."""
        options, each = (losses + price * (words - words[:, :1])).argmin(axis=1), range(len(losses))
        loss, size = losses[each, options], words[each, options]
        worth = loss / price + size - words[:, 0]
        lowest, highest, split = octaves.copy(), octaves.copy(), np.zeros(len(loss), bool)
        for parents, left in reversed(levels):
            both_loss = loss[left] + loss[left + 1]
            both_size = size[left] + size[left + 1] + layout.SPLIT_WORDS
            better = price * (both_size - size[parents]) < loss[parents] - both_loss
            parents, left = parents[better], left[better]
            split[parents] = True
            loss[parents], size[parents] = both_loss[better], both_size[better]
            lowest[parents] = np.minimum(lowest[left], lowest[left + 1])
            highest[parents] = np.maximum(highest[left], highest[left + 1])
        roots = slice(len(self._roots))
        table = self._fitter.table_words(int(highest[roots].max() - lowest[roots].min()))
        return _Pruning(options, split, worth, table + int(size[roots].sum()), loss[roots].sum())
