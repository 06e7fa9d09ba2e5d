"""Fit one leaf of a k-d tree that approximates a GP: a constant plus 16-bit kernel terms.

The targets ("channels") are the trained model's mean and std at the samples in the leaf's cell.
Terms are chosen greedily from candidate centres by weighted ridge regression, with a ridge just
large enough to round the weights. An octave is a doubling of the squared distance.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import cKDTree

from kriglet.codegen.field import greedy, layout
from kriglet.codegen.field.pruning import LeafOptions
from kriglet.codegen.field.reduced import GridKernel, Leaf, squared_distances
from kriglet.codegen.field.table import table_error
from kriglet.codegen.field.training_samples import TrainingSamples
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.gp.kernels import Part

OVERSHOOT = 0.25  # A leaf's output is clipped to its samples' range, widened by this share.
_STD_IMPORTANCE = 0.25  # the weight of a squared error in the std, where the mean's is 1
_MAX_LOG_WEIGHT = 64  # the most Σ|w| for a log target, whose sums have 11 integer bits
_MAX_LOG_ERROR = 0.0095  # a relative error of just under 1 %
_RIDGE_LIMITED = 0.04  # With a penalty above this share of the error, a narrower kernel is tried.
_FLAT = 0.6  # The first narrower kernel falls to this correlation across the cell.
_MAX_NARROWING = 36  # octaves; keeps every leaf within the 64 rows that its head can name


class FieldFitter:
    """Fits 16-bit leaves with the kernel `parts`, for pruning.py's `Forest`. See `LeafFitter`."""

    _TERMS_IN_2D = 24  # keeps a mean within 1,000 instructions and 512 bytes read

    def __init__(self, training: TrainingSamples, parts: Sequence[Part]) -> None:
        self.kernel = GridKernel.of(parts, training.grid.step)
        self.steps = training.grid.locate(training.samples.ticks)[0]
        self._weights, self._is_site = training.samples.weights, training.samples.is_site
        self._channels, self._log = training.channels, training.surface.log
        self._floor, self._tolerance = training.floor, np.repeat(training.tolerance, 2)
        self._sites = self.steps[self._is_site]
        unit = np.ones_like(training.spread) if self._log else training.spread
        self._importance = np.outer(unit**-2.0, [1, _STD_IMPORTANCE]).ravel()

        inputs, outputs = self.steps.shape[1], len(unit)
        self._max_terms = min(16 * inputs, layout.MAX_TERMS)
        if inputs in (1, 2):
            self._max_terms = self._TERMS_IN_2D
        self._head_words = layout.leaf_words(outputs)
        self._term_words = layout.term_words(inputs, outputs)
        self._site_tree = cKDTree(self._sites) if inputs else None
        self.step_lengths, self.full_words = np.ones(inputs), self._max_terms * self._term_words
        self.min_samples_split = 4 * max(self._max_terms, 1)

    def table_words(self, octaves: int) -> int:
        return (layout.TABLE_WINDOW + octaves) * layout.TABLE_COLUMNS

    def predictive_variance(self) -> float:
        """The trained model's variance, averaged over the samples, in the units of the loss."""
        return float(self._weights @ self._variances(self._channels) @ self._importance[::2])

    def fit(self, rows: IntArray, low: IntArray, high: IntArray) -> LeafOptions:
        """Fit the samples `rows` in the box from `low` to `high`. Option m has m terms."""
        limits, importance = self._limits(self._channels[rows]), self._importance_in(rows)
        mass, max_terms = self._weights[rows].sum(), min(self._max_terms, len(rows) // 3)
        shift, margin = _leaf_shift(high - low)
        candidates = (self._candidates(rows, low, high, margin) - low) >> shift

        rows = rows[: max(1024, 16 * max_terms)]  # a random subsample, for speed
        share = self._weights[rows] / self._weights[rows].sum()
        # Weighted least squares: targets and basis are centred, and scaled by √share.
        root = np.sqrt(share)[:, None]
        means = share @ self._channels[rows]
        targets = (self._channels[rows] - means) * root
        squares = squared_distances((self.steps[rows] - low) >> shift, candidates)
        tolerance = self._tolerance_below(limits[1])

        def fit_at(octave: int) -> tuple[LeafOptions, bool]:
            """The options with that kernel width, and whether the ridge held them back."""
            basis = greedy.kernel_values(self.kernel, squares, octave)
            basis_means = share @ basis
            basis -= basis_means
            basis *= root
            gram, cross = basis.T @ basis, targets.T @ basis
            chosen, ridge = greedy.search_ridge(
                lambda ridge: greedy.select_terms(gram, cross, importance, ridge, max_terms),
                lambda chosen, _: self._rounding_ratio(chosen, octave, tolerance),
                self._first_ridge(len(rows)),
                lambda ratio: 1.5 * min(ratio, 1e6) ** 1.5,  # the factor by which the ridge grows
            )
            terms = np.arange(len(chosen.order) + 1)
            errors = (targets**2).sum(axis=0) - np.vstack([0 * means, chosen.explained])
            errors = greedy.out_of_sample(np.maximum(errors, 0), terms[:, None], len(rows))
            widening = self._widening(self._channels[rows], share, errors)
            points, offsets = candidates[chosen.order], basis_means[chosen.order]
            solutions = chosen.weights.astype(np.float32)  # Halved, as every cell keeps them.

            def leaf(m: int) -> Leaf:
                level, least, most = np.array([means, *limits]) + widening[m]
                w = solutions[m - 1, :m].astype(float) if m else np.empty((0, len(means)))
                return Leaf(shift, octave, points[:m], w, level - offsets[:m] @ w, least, most)

            words = self._head_words + terms * self._term_words
            penalty = ridge * float(chosen.squares[-1:].sum(axis=0) @ importance)
            is_limited = penalty > _RIDGE_LIMITED * errors[-1] @ importance
            return LeafOptions(mass * errors @ importance, words, octave, leaf), is_limited

        # A narrower kernel than the model's draws the same shapes with smaller weights. Halve its
        # squared width for as long as that lowers the larger leaves' loss by a tenth.
        best, is_limited = fit_at(base := 2 * shift)
        across = self.kernel(squares.max(initial=1) * 2.0 ** np.arange(_MAX_NARROWING), base)
        narrowing = max(int((across > _FLAT).sum()), 1)
        while is_limited and narrowing <= _MAX_NARROWING:
            other, is_limited = fit_at(base + narrowing)
            if other.losses[max_terms // 2 :].sum() >= 0.9 * best.losses[max_terms // 2 :].sum():
                break
            best, narrowing = other, narrowing + 1
        return best

    def _importance_in(self, rows: IntArray) -> FloatArray:
        """The weight of each channel's squared error in the loss."""
        return self._importance

    def _first_ridge(self, samples: int) -> float:
        return 1e-8

    def _tolerance_below(self, highest: FloatArray) -> FloatArray:
        """Each channel's allowed rounding error, given its high limit. A log's is relative."""
        if self._log:
            return np.minimum(self._tolerance * np.exp(-highest), _MAX_LOG_ERROR)
        return self._tolerance

    def _widening(self, channels: FloatArray, share: FloatArray, errors: FloatArray) -> FloatArray:
        """What to add to each channel so that σ² becomes σ² + the leaf's mean squared error."""
        variance, added = share @ self._variances(channels) + 1e-300, errors[:, 0::2]
        widening = np.zeros_like(errors)
        if self._log:
            widening[:, 1::2] = (np.log(variance + added) - np.log(variance)) / 2
        else:
            widening[:, 1::2] = np.sqrt(variance + added) - np.sqrt(variance)
        return widening

    def _variances(self, channels: FloatArray) -> FloatArray:
        """(n, outputs) the predictive variance σ²; for a log target, log(1 + σ² / mean²)."""
        means, stds = channels[:, 0::2], channels[:, 1::2]
        return np.logaddexp(0, 2 * (stds - means)) if self._log else stds**2

    def _limits(self, channels: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each channel's low and high limit. A std may not fall below the samples' least."""
        least, most = channels.min(axis=0), channels.max(axis=0)
        room = OVERSHOOT * (most - least)
        is_mean = np.arange(len(room)) % 2 == 0
        low = np.where(is_mean, np.maximum(least - room, self._floor), least)
        return low, np.maximum(most + room, low)

    def _candidates(self, rows: IntArray, low: IntArray, high: IntArray, margin: int) -> IntArray:
        """Centres for terms: the cell's heaviest training locations, those up to `margin` beyond
        it if it has few, and some other samples."""
        if self._site_tree is None:
            return self.steps[:0]
        count, sites = max(128, 3 * self._max_terms), rows[self._is_site[rows]]
        inside = self.steps[sites[np.argsort(-self._weights[sites], kind="stable")[:count]]]
        others = self.steps[rows[~self._is_site[rows]][: count // 4]]
        if len(inside) == count:
            return np.concatenate([inside, others])
        wanted = min(count, 2 * len(inside) + self._max_terms, len(self._sites))
        nearest = self._site_tree.query(self.steps[rows].mean(axis=0), range(1, wanted + 1))[1]
        near = self._sites[nearest]
        beyond = np.maximum(low - near, near - high).max(axis=1)
        return np.concatenate([inside, near[(beyond > 0) & (beyond <= margin)], others])

    def _rounding_ratio(
        self, chosen: greedy.Selection, octave: int, tolerance: FloatArray
    ) -> float:
        """The largest expected rounding error of any option, over the tolerance.

        This estimates the bound that quantize.py proves. The table costs Σ|w| times its error. A
        weight's unit follows from the largest weight or the largest sum, and may double when made
        a power of two. Rounding costs a quarter of a unit on average (three deviations are allowed
        for), of which the leaf's constant takes up half.
        """
        terms, total = np.arange(1, len(chosen.order) + 1)[:, None], chosen.absolute_sum
        roundings = np.minimum(terms / 2, terms / 4 + 0.43 * np.sqrt(terms)) / 2  # 0.43 = 3 / √48
        headroom = 2 ** layout.product_shift(self.steps.shape[1])
        unit = np.maximum(chosen.largest, (total + np.abs(chosen.sum)) / 2 / headroom) / 2**14
        errors = total * table_error(self.kernel, octave) + roundings * unit
        ratio = float((errors / tolerance).max(initial=0))
        return max(ratio, total.max(initial=0) / _MAX_LOG_WEIGHT) if self._log else ratio


def _leaf_shift(extent: IntArray) -> tuple[int, int]:
    """The least shift at which every distance from the cell to a term fits the device's integers
    (16 signed bits along an input, 32 bits squared and summed), and how far out terms may lie."""
    longest = int(extent.max(initial=0))
    margin, shift = longest // 2, max((longest + longest // 2).bit_length() - 15, 0)
    while True:
        reach = ((extent + margin) >> shift) + 1
        if reach.max(initial=0) < 2**15 and (reach**2).sum() < 2**32:
            return shift, margin
        shift += 1
