"""Fit one cell as a leaf, with every number of terms from none to the most."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import cKDTree

from kriglet.codegen.field import layout
from kriglet.codegen.field.greedy import Selection, kernel_values, select_terms
from kriglet.codegen.field.pruning import Options
from kriglet.codegen.field.reduced import GridKernel, Leaf, squared_distances
from kriglet.codegen.field.table import table_error
from kriglet.codegen.field.training_samples import TrainingSamples
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray

_STD_IMPORTANCE = 0.25  # of an error in the deviation, beside the same error in the mean
_SAMPLES_PER_TERM = 3
_FIRST_RIDGE = 1e-8
_MOST_LOG_WEIGHT = 64  # Σ|w| of a logarithm, which has 11 whole bits
_MOST_LOG_ERROR = 0.0095
_STRAIN = 0.04
_FLAT = 0.6  # a kernel's value across a whole cell
_MOST_NARROWING = 36  # octaves; keeps every leaf within the 64 rows that its head can name
_OVERSHOOT = 0.25  # of the range seen in a cell, which its limits allow on each side


class _Wanted(NamedTuple):
    """Of a cell's terms. importance and tolerance are by channel."""

    most: int
    importance: FloatArray
    tolerance: FloatArray
    first_ridge: float


@dataclass(frozen=True)
class LeafOptions:
    """A cell's leaves. With m terms, losses[m] is the weighted squared error, words[m] the size,
    and widening[m] is added to the channels.

    ridge_limited: whether holding the weights down cost much, beside the error that is left.
    levels: (3, channels) each one's mean, and its low and high limit.
    """

    losses: FloatArray
    words: IntArray
    ridge_limited: bool
    shift: int
    octave: int
    points: IntArray
    weights: NDArray[np.float32]  # as in Selection
    kernel_means: FloatArray
    levels: FloatArray
    widening: FloatArray

    def leaf(self, terms: int, /) -> Leaf:
        """The one with that many terms."""
        means, low, high = self.levels + self.widening[terms]
        weights = self.weights[terms - 1, :terms] if terms else np.empty((0, len(means)))
        exact = weights.astype(float)
        constant = means - self.kernel_means[:terms] @ exact
        return Leaf(self.shift, self.octave, self.points[:terms], exact, constant, low, high)


@dataclass(frozen=True)
class FieldFitter:
    """Fits 16-bit leaves to the trained model's channels at weighted samples.

    steps: (n, d) on the grid. channels: (n, 2 · outputs), as in ReducedField.
    spread, tolerance: (outputs,) each target's deviation, and the worst-case error that rounding a
        leaf may cause, in its own units.
    """

    kernel: GridKernel
    steps: IntArray
    weights: FloatArray
    is_site: BoolArray
    channels: FloatArray
    spread: FloatArray
    tolerance: FloatArray
    log: bool
    floor: float = field(default=-np.inf, kw_only=True)  # of a mean

    @classmethod
    def of(cls, training: TrainingSamples, kernel: GridKernel) -> Self:
        samples = training.samples
        return cls(
            kernel=kernel,
            steps=training.grid.locate(samples.ticks)[0],
            weights=samples.weights,
            is_site=samples.is_site,
            channels=training.channels,
            spread=training.spread,
            tolerance=training.tolerance,
            log=training.surface.log,
            floor=training.floor,
        )

    @property
    def step_lengths(self) -> FloatArray:
        return np.ones(self.steps.shape[1])

    @property
    def fewest_to_halve(self) -> int:
        return 4 * self.most_terms

    @property
    def full_words(self) -> int:
        return int(self._words[-1] - self._words[0])

    def table_words(self, octaves: int) -> int:
        return (layout.TABLE_WINDOW + octaves) * layout.TABLE_COLUMNS

    @cached_property
    def _words(self) -> IntArray:
        inputs, outputs = self.steps.shape[1], len(self.spread)
        terms = np.arange(self.most_terms + 1)
        return layout.leaf_words(outputs) + terms * layout.term_words(inputs, outputs)

    @cached_property
    def most_terms(self) -> int:
        """With two inputs, 24 terms keep a mean within 1,000 instructions and 512 bytes read."""
        inputs = self.steps.shape[1]
        return 24 if inputs <= 2 else min(16 * inputs, layout.MAX_TERMS)

    @cached_property
    def importance(self) -> FloatArray:
        """The weight of each channel's squared error in the loss."""
        unit = np.ones_like(self.spread) if self.log else self.spread
        return np.outer(unit**-2.0, [1, _STD_IMPORTANCE]).ravel()

    @cached_property
    def predictive_variance(self) -> float:
        """The trained model's own, averaged over the samples, in the units of the loss."""
        return float(self.weights @ self._variances(self.channels) @ self.importance[::2])

    @cached_property
    def _sites(self) -> cKDTree:
        return cKDTree(self.steps[self.is_site])

    def fit(self, rows: IntArray, low: IntArray, high: IntArray) -> Options:
        return self.fit_leaves(rows, low, high)

    def fit_leaves(self, rows: IntArray, low: IntArray, high: IntArray) -> LeafOptions:
        """Fit the cell from `low` to `high`, which holds the samples `rows`, in random order."""
        limits, importance = self._limits(self.channels[rows]), self._importance_in(rows)
        mass = self.weights[rows].sum()
        most = min(self.most_terms, len(rows) // _SAMPLES_PER_TERM)
        shift, margin = _leaf_frame(high - low)
        candidates = (self._candidates(rows, low, high, margin) - low) >> shift

        rows = rows[: max(1024, 16 * most)]
        share = self.weights[rows] / self.weights[rows].sum()
        root = np.sqrt(share)[:, None]
        means = share @ self.channels[rows]
        targets = (self.channels[rows] - means) * root
        squares = squared_distances((self.steps[rows] - low) >> shift, candidates)
        wanted = _Wanted(
            most, importance, self._tolerances(limits[1]), self._first_ridge(len(rows))
        )

        def fit_at(octave: int) -> LeafOptions:
            basis = kernel_values(self.kernel, squares, octave)
            kernel_means = share @ basis
            basis -= kernel_means
            basis *= root
            (order, explained, weights, _), penalty = self._select(
                basis.T @ basis, targets.T @ basis, octave, wanted
            )
            # Each term was chosen and fitted on these samples, so it does worse between them.
            terms = np.arange(len(order) + 1)[:, None]
            errors = (targets**2).sum(axis=0) - np.vstack([0 * means, explained])
            errors = np.maximum(errors, 0) * (len(rows) + 2 * terms) / (len(rows) - terms)
            return LeafOptions(
                mass * errors @ importance,
                self._words[: len(errors)],
                penalty > _STRAIN * errors[-1] @ importance,
                shift,
                octave,
                candidates[order],
                weights.astype(np.float32),
                kernel_means[order],
                np.array([means, *limits]),
                self._widening(self.channels[rows], share, errors),
            )

        # A narrower kernel than the model's draws the same shapes with smaller weights.
        best = fit_at(own := 2 * shift)
        across = self.kernel(squares.max(initial=1) * 2.0 ** np.arange(_MOST_NARROWING), own)
        narrowing = max(int((across > _FLAT).sum()), 1)
        while best.ridge_limited and narrowing <= _MOST_NARROWING:
            other = fit_at(own + narrowing)
            if other.losses[most // 2 :].sum() >= 0.9 * best.losses[most // 2 :].sum():
                break
            best, narrowing = other, narrowing + 1
        return best

    def _importance_in(self, rows: IntArray) -> FloatArray:
        return self.importance

    def _first_ridge(self, samples: int) -> float:
        return _FIRST_RIDGE

    def _tolerances(self, highest: FloatArray) -> FloatArray:
        """For each channel, given its high limit. An error in a logarithm is relative."""
        tolerance = np.repeat(self.tolerance, 2)
        return np.minimum(tolerance * np.exp(-highest), _MOST_LOG_ERROR) if self.log else tolerance

    def _widening(self, channels: FloatArray, share: FloatArray, errors: FloatArray) -> FloatArray:
        """What to add to each channel so that the deviation covers the leaf's own error too."""
        own, added = share @ self._variances(channels) + 1e-300, errors[:, 0::2]
        widening = np.zeros_like(errors)
        if self.log:
            widening[:, 1::2] = (np.log(own + added) - np.log(own)) / 2
        else:
            widening[:, 1::2] = np.sqrt(own + added) - np.sqrt(own)
        return widening

    def _variances(self, channels: FloatArray) -> FloatArray:
        """The predictive variance of the mean's channel, (n, outputs)."""
        means, stds = channels[:, 0::2], channels[:, 1::2]
        return np.logaddexp(0, 2 * (stds - means)) if self.log else stds**2

    def _limits(self, channels: FloatArray) -> tuple[FloatArray, FloatArray]:
        """A mean may pass what the samples show by a little; a deviation may not fall below it."""
        least, most = channels.min(axis=0), channels.max(axis=0)
        room = _OVERSHOOT * (most - least)
        is_mean = np.arange(len(room)) % 2 == 0
        low = np.where(is_mean, np.maximum(least - room, self.floor), least)
        return low, np.maximum(most + room, low)

    def _candidates(self, rows: IntArray, low: IntArray, high: IntArray, margin: int) -> IntArray:
        """Training locations in the cell, those just beyond it, and some other samples."""
        if not self.most_terms:
            return self.steps[:0]
        count = max(128, 3 * self.most_terms)
        sites = rows[self.is_site[rows]]
        inside = self.steps[sites[np.argsort(-self.weights[sites], kind="stable")[:count]]]
        others = self.steps[rows[~self.is_site[rows]][: count // 4]]
        if len(inside) == count:
            return np.concatenate([inside, others])
        wanted = min(count, 2 * len(inside) + self.most_terms, self._sites.n)
        nearest = self._sites.query(self.steps[rows].mean(axis=0), range(1, wanted + 1))[1]
        near = self._sites.data[nearest].astype(np.int64)
        beyond = np.maximum(low - near, near - high).max(axis=1)
        return np.concatenate([inside, near[(beyond > 0) & (beyond <= margin)], others])

    def _select(
        self, gram: FloatArray, cross: FloatArray, octave: int, wanted: _Wanted
    ) -> tuple[Selection, float]:
        """Raise the ridge until the weights are small enough to quantize within the tolerance.
        Also returns the ridge's penalty on the fullest solution.

        This forecasts the bound that quantize.py proves. The table costs Σ|w| times its error. A
        weight's unit follows from the largest weight or the largest sum, and may double when made
        a power of two. Rounding costs a quarter of a unit on average (three deviations are allowed
        for), of which the leaf's constant takes up half.
        """
        most, importance, tolerance, ridge = wanted
        terms = np.arange(1, min(most, len(gram)) + 1)[:, None]
        roundings = np.minimum(terms / 2, terms / 4 + 0.43 * np.sqrt(terms)) / 2
        headroom = 2 ** layout.product_shift(self.steps.shape[1])
        while True:
            chosen = select_terms(gram, cross, importance, ridge, most)
            net, total, squares, largest = chosen.sizes
            unit = np.maximum(largest, (total + np.abs(net)) / 2 / headroom) / 2**14
            errors = total * table_error(self.kernel, octave) + roundings * unit
            excess = (errors / tolerance).max(initial=0)
            if self.log:
                excess = max(excess, total.max(initial=0) / _MOST_LOG_WEIGHT)
            if excess <= 1:
                return chosen, ridge * float(squares[-1:].sum(axis=0) @ importance)
            ridge *= 1.5 * min(excess, 1e6) ** 1.5


def _leaf_frame(extent: IntArray) -> tuple[int, int]:
    """The least shift at which every distance from the cell to a term fits the device's integers
    (16 signed bits along an input, 32 bits squared and summed), and how far out terms may lie."""
    longest = int(extent.max(initial=0))
    margin, shift = longest // 2, max((longest + longest // 2).bit_length() - 15, 0)
    while True:
        reach = ((extent + margin) >> shift) + 1
        if reach.max(initial=0) < 2**15 and (reach**2).sum() < 2**32:
            return shift, margin
        shift += 1
