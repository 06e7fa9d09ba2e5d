"""Compact leaves: a field's 16-bit terms with two words before them, so that each of thousands of
levels can have its own."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kriglet.codegen.field import layout as field_layout
from kriglet.codegen.field.fitting import FieldFitter, LeafOptions
from kriglet.codegen.field.reduced import Leaf
from kriglet.codegen.layered import layout
from kriglet.codegen.layered.fitting import IMPORTANCE
from kriglet.trainer.core.arrays import FloatArray, IntArray

_RIDGE = 0.1  # over the square of a cell's samples, as no limits hold its leaf between them


@dataclass(frozen=True)
class CompactOptions:
    """Option 0 is no leaf at all, and option m has m − 1 terms."""

    leaves: LeafOptions
    losses: FloatArray
    words: IntArray
    octave: int

    def leaf(self, option: int, /) -> Leaf | None:
        """Its limits are those that no sum can pass."""
        if not option:
            return None
        leaf = self.leaves.leaf(option - 1)
        falls, rises = np.minimum(leaf.weights, 0), np.maximum(leaf.weights, 0)
        low, high = leaf.constant + falls.sum(axis=0), leaf.constant + rises.sum(axis=0)
        return replace(leaf, low=low, high=high)


@dataclass(frozen=True)
class CompactFitter(FieldFitter):
    """channels: (n, 2) the mean and the logarithm of the deviation, less what earlier layers give.

    tolerance: (2,) in those channels. stakes: (n,) what a squared error of 1 in the first counts.
    """

    stakes: FloatArray

    @cached_property
    def most_terms(self) -> int:
        """With two inputs, two layers of 10 terms keep a query within 2,000 instructions."""
        inputs = self.steps.shape[1]
        return 10 * (inputs > 0) if inputs <= 2 else min(16 * inputs, field_layout.MAX_TERMS)

    @property
    def fewest_to_halve(self) -> int:
        return 4 * max(self.most_terms, 1)

    def fit(self, rows: IntArray, low: IntArray, high: IntArray) -> CompactOptions:
        leaves, weights = self.fit_leaves(rows, low, high), self.weights[rows]
        empty = weights @ self.channels[rows] ** 2 @ self._importance_in(rows)
        losses, words = np.append(empty, leaves.losses), np.append(1, leaves.words)
        return CompactOptions(leaves, losses, words, leaves.octave)

    @cached_property
    def _words(self) -> IntArray:
        stride = field_layout.term_words(self.steps.shape[1], 1)
        return layout.COMPACT_WORDS + stride * np.arange(self.most_terms + 1)

    def _importance_in(self, rows: IntArray) -> FloatArray:
        return IMPORTANCE * [np.average(self.stakes[rows], weights=self.weights[rows]), 1]

    def _first_ridge(self, samples: int) -> float:
        return _RIDGE / samples**2

    def _tolerances(self, highest: FloatArray) -> FloatArray:
        return self.tolerance

    def _widening(self, channels: FloatArray, share: FloatArray, errors: FloatArray) -> FloatArray:
        """A later layer would undo it."""
        return np.zeros_like(errors)
