"""Choose the terms of a high-precision ("wide") leaf of a k-d tree that approximates a GP.

The targets are the trained mean and log std at the samples in the leaf's cell. Greedy forward
selection picks a sparse Chebyshev polynomial (the trend), and kernel terms if that falls short. Out
come the loss and the size for each number of terms; solving.py finds the final weights.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from kriglet.codegen.field.greedy import Selection, out_of_sample, search_ridge, select_terms
from kriglet.codegen.field.grid import Grid
from kriglet.codegen.field.pruning import LeafOptions
from kriglet.codegen.field.training_samples import TrainingSamples
from kriglet.codegen.layered import layout, trend
from kriglet.codegen.layered.solving import Batch, ridge_may_rise, solved
from kriglet.codegen.layered.table import TABLE_ERROR
from kriglet.codegen.layered.targets import IMPORTANCE, Targets
from kriglet.codegen.layered.trend import Degrees
from kriglet.codegen.layered.wide import LeafFrame, WideKernel, WideLeaf, step_lengths, term_values
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.gp.kernels import Part

_FIRST_RIDGE = 1e-14  # just above the rounding error of a Gram matrix in doubles
_SAMPLES_PER_TERM, _MIN_SAMPLES = 5, 1500  # in the subsample that a fit sees
_HELD_OUT = 5  # One in this many samples is held out, to measure a leaf's own error.
_MAX_TERMS, _MAX_TREND_TERMS, _MAX_ROUNDS = 2400, 1000, 14  # These bound the time of a fit.
_STALLED = 0.7  # A round that leaves more than this share of the loss has stalled.
_TREND_BESIDE_ROUGH = 32  # terms; no polynomial follows a rough kernel's kinks
_FEW_TERMS = 32  # A leaf that may have no more terms is split freely, however many the inputs.
_FLAT = 0.8  # The first narrower kernel falls to this correlation across the cell.
_MAX_NARROWING = 16  # octaves (halvings of the squared width), to a 256th of the width


@dataclass(frozen=True)
class TermPath:
    """A cell's terms in the order of selection, each a polynomial's degrees or a kernel's centre.
    The first m of them have the mean loss losses[m], and take words[m]."""

    frame: LeafFrame
    rows: IntArray
    low: IntArray
    ridge: float = _FIRST_RIDGE
    terms: list[Degrees | IntArray] = field(default_factory=list)
    losses: FloatArray = field(default_factory=lambda: np.array([np.inf]))
    words: IntArray = field(default_factory=lambda: np.zeros(1, np.int64))

    @property
    def loss(self) -> float:
        return float(self.losses.min())

    @property
    def useful_trend(self) -> list[Degrees]:
        """The polynomial terms up to the least loss, and a few beyond it."""
        return [term for term in self.terms[: self.losses.argmin() + 8] if isinstance(term, tuple)]


class WideFitter:
    """A `LeafFitter` for wide leaves of at most `max_words`, which stops at `target_loss`.

    parts: the kernel; with none, leaves are trends alone.
    trends: a cache of each cell's trend, by its first row and size, which fitters may share.
    """

    def __init__(
        self,
        training: TrainingSamples,
        grid: Grid,
        parts: Sequence[Part],
        targets: Targets,
        max_words: int,
        target_loss: float,
        trends: dict[tuple[int, int], TermPath] | None = None,
    ) -> None:
        self.kernel = WideKernel.of(training.surface, grid, parts) if parts else None
        self.steps, self._is_site = grid.locate(training.samples.ticks)[0], training.samples.is_site
        self.step_lengths = step_lengths(training.surface, grid)
        self._sites, self._targets = self.steps[self._is_site], targets
        self._trends = {} if trends is None else trends
        self._max_words, self._target_loss = max_words, target_loss
        # Splitting a cell repays its cost with few inputs, and hardly with many.
        samples, inputs = self.steps.shape
        terms = min(32 * 3 ** max(inputs - 1, 0), _MAX_TERMS, max_words // layout.TREND_WORDS)
        self._max_terms = max(terms, 1)
        self.full_words = 2 * self._max_terms
        self.min_samples_split = 2 * _SAMPLES_PER_TERM * self._max_terms
        if inputs > 3 and terms > _FEW_TERMS:  # Split only if training points outnumber terms.
            sites = len(self._sites) if self.kernel else 1
            self.min_samples_split = int(samples * _MAX_TERMS / sites) + 1

    def table_words(self, octaves: int) -> int:
        return (self.kernel.window + octaves) * layout.ROW_WORDS if self.kernel else 0

    def fit(self, rows: IntArray, low: IntArray, high: IntArray) -> LeafOptions:
        """Select a trend; and if it falls short, select again from its terms and kernel terms."""
        frame, key = LeafFrame.over(high - low, self.kernel), (int(rows[0]), len(rows))
        cell = TermPath(frame, rows, low)
        if key not in self._trends:
            self._trends[key] = self._select_trend(cell)
        best = replace(self._trends[key], frame=frame)
        if self.kernel and best.loss > self._target_loss and len(low):
            pool = best.useful_trend[: _TREND_BESIDE_ROUGH if self.kernel.is_rough else None]
            other = self._select_with_kernel(cell, pool, self._candidates(cell, high), self.kernel)
            best = other if other.loss < best.loss else best
        losses = best.losses * self._targets.weights[rows].sum()
        return LeafOptions(losses, best.words, best.frame.octave, partial(self._leaf, best))

    def _leaf(self, path: TermPath, count: int) -> WideLeaf:
        """The leaf with the first `count` terms, solved again on more samples."""
        rows, low, terms = path.rows, path.low, path.terms[:count]
        degrees = trend.in_device_order(term for term in terms if isinstance(term, tuple))
        points = [term for term in terms if not isinstance(term, tuple)]
        leaf = WideLeaf(path.frame, _stack(degrees, low), _stack(points, low), *np.empty((4, 0)))
        cut = len(rows) - min(len(rows) // _HELD_OUT, 2 * _MIN_SAMPLES)
        fitted = self._batch(rows[:cut], low, 2 * count + _MIN_SAMPLES // 3)
        held_out = self._batch(rows[cut:], low, cut) if cut < len(rows) else fitted
        return solved(leaf, self.kernel, self._targets, fitted, held_out, path.ridge)

    def _batch(self, rows: IntArray, low: IntArray, terms: int) -> Batch:
        """As many of a cell's samples as that many terms need."""
        rows, weights = rows[: max(_MIN_SAMPLES, _SAMPLES_PER_TERM * terms)], self._targets.weights
        return Batch(rows, self.steps[rows] - low, weights[rows] / weights[rows].sum())

    def _select_trend(self, cell: TermPath) -> TermPath:
        """Select polynomial terms from a pool, add the likeliest of higher degree, and repeat,
        until the target loss is met or two rounds running have stalled."""
        constant, no_points = (0,) * len(cell.low), _stack([], cell.low)
        best, stalls, pool = cell, 0, sorted(trend.successors([constant]))
        for _ in range(_MAX_ROUNDS):
            path, batch, residuals = self._select(cell, pool, no_points)
            is_hopeless = len(path.terms) == _MAX_TREND_TERMS and path.loss > 20 * self._target_loss
            stalls = stalls + 1 if is_hopeless or path.loss > _STALLED * best.loss else 0
            best = path if path.loss < best.loss else best
            if best.loss < self._target_loss or stalls > 1 or not pool:
                break
            pool, cell = path.useful_trend, replace(cell, ridge=path.ridge)
            new = sorted(trend.successors([*pool, constant]) - set(pool))
            pool += _most_correlated(new, max(len(pool), 48), cell.frame, batch, residuals)
        return best

    def _select_with_kernel(
        self, cell: TermPath, pool: list[Degrees], points: IntArray, kernel: WideKernel
    ) -> TermPath:
        """Select from trend terms and kernel centres, with the trained kernel and narrower ones.

        A narrower kernel draws the same shapes with smaller weights. So it is narrowed while the
        ridge binds and that cuts the loss by a tenth. A Gaussian kernel is narrowed once in any
        case: on a rough function of few inputs, that has cut a cell's loss tenfold.
        """
        best, narrowing, octave = self._select(cell, pool, points)[0], 0, cell.frame.octave
        across = kernel.kernel(np.ldexp(1.0, np.arange(30, 30 + _MAX_NARROWING)), octave)
        is_gaussian = kernel.kernel.parts[0].shape == "squared_exponential"
        while best.loss > self._target_loss and narrowing < _MAX_NARROWING:
            if best.ridge == _FIRST_RIDGE and (narrowing or not is_gaussian):
                break
            narrowing = max(narrowing + 1, int((across > _FLAT).sum()))
            frame = cell.frame._replace(octave=octave + narrowing)
            other = self._select(replace(cell, frame=frame), pool, points)[0]
            if other.loss > 0.9 * best.loss:
                break
            best = other
        return best

    def _select(
        self, cell: TermPath, pool: list[Degrees], points: IntArray
    ) -> tuple[TermPath, Batch, FloatArray]:
        """Forward selection among the trend terms `pool` and the kernel centres `points`. Returns
        the terms in order, the samples used, and their (2, n) residuals after all terms."""
        candidates: list[Degrees | IntArray] = [*pool, *points]
        batch, targets = self._batch(cell.rows, cell.low, len(candidates)), self._targets
        values = term_values(cell.frame, _stack(pool, cell.low), points, self.kernel, batch.steps)
        basis, _ = batch.centred(values)
        wanted, _ = batch.centred((targets.channels[batch.rows] / [targets.unit, 1]).T)
        gram, cross, totals = basis @ basis.T, wanted @ basis.T, (wanted**2).sum(axis=1)
        most = min(self._max_terms, len(batch.rows) // 3, _MAX_TREND_TERMS + len(points))
        enough = totals @ IMPORTANCE - self._target_loss / 3
        select = partial(select_terms, gram, cross, IMPORTANCE, max_terms=most, enough=enough)
        chosen, ridge = search_ridge(select, self._rounding_ratio, cell.ridge)

        errors = np.maximum(totals - np.vstack([0 * totals, chosen.explained]), 0) @ IMPORTANCE
        losses = out_of_sample(errors, np.arange(len(errors)), len(batch.rows))
        terms = [candidates[i] for i in chosen.order]
        words = _sizes(terms, len(cell.low))
        n = max(int((words <= self._max_words).sum()), 1)
        weights = np.zeros((len(basis), 2))
        weights[chosen.order] = chosen.weights[-1] if terms else 0
        path = replace(cell, ridge=ridge, terms=terms[: n - 1], losses=losses[:n], words=words[:n])
        return path, batch, wanted - weights.T @ basis

    def _rounding_ratio(self, chosen: Selection, ridge: float) -> float:
        """The mean's expected rounding error over its tolerance, or its largest weight over the
        largest that can be held."""
        sizes, targets = (chosen.absolute_sum, chosen.squares, chosen.largest), self._targets
        total, squares, largest = (size[:, 0].max(initial=0) for size in sizes)
        tolerance = targets.tolerance / targets.unit
        rounding = 1.3 * TABLE_ERROR * total * ridge_may_rise(ridge, squares, tolerance)
        return float(max(rounding / tolerance, largest * targets.unit / targets.max_weight))

    def _candidates(self, cell: TermPath, high: IntArray) -> IntArray:
        """Centres for kernel terms: training locations in and near the cell, and other samples."""
        rows, low, sites = cell.rows, cell.low, self._sites
        most = min(3 * self._max_terms // 2, _MAX_TERMS)
        inside = self.steps[rows[self._is_site[rows]][:most]]
        others = self.steps[rows[~self._is_site[rows]][: min(len(inside) // 4 + 16, most // 4)]]
        gaps = np.maximum(np.maximum(low - sites, sites - high), 0)
        near = np.flatnonzero(gaps.any(axis=1) & (gaps <= (high - low) // 2).all(axis=1))
        nearest = near[np.argsort((gaps[near] * self.step_lengths).max(axis=1), kind="stable")]
        outside = sites[nearest[: min(len(inside) + 8, most - len(inside))]]
        steps = np.concatenate([inside, outside, others]) - low
        return np.unique(cell.frame.for_kernel(steps), axis=0)


def _stack(terms: Sequence[Degrees | IntArray], corner: IntArray) -> IntArray:
    """The terms as an array (terms, d), even if either is 0."""
    return np.array(terms, np.int64).reshape(len(terms), len(corner))


def _sizes(terms: list[Degrees | IntArray], inputs: int) -> IntArray:
    """The size, in 32-bit words, of a leaf with the first 0, 1, 2, ... terms."""
    known: set[Degrees] = set()
    sizes = [layout.wide_words(inputs)]
    for term in terms:
        if isinstance(term, tuple):
            known.update(needed := trend.prerequisites(term, known))
            sizes.append(layout.TREND_WORDS * len(needed))
        else:
            sizes.append(layout.kernel_term_words(inputs))
    return np.cumsum(sizes)


def _most_correlated(
    terms: list[Degrees], count: int, frame: LeafFrame, batch: Batch, residuals: FloatArray
) -> list[Degrees]:
    """The `count` terms with the largest (values · residuals)² / |values|²."""
    if len(terms) <= count:
        return terms
    x, scores = frame.for_trend(batch.steps), []
    for some in np.array_split(np.array(terms), 1 + len(terms) // 256):
        values, _ = batch.centred(trend.trend_values(some, x))
        lengths = np.einsum("ij,ij->i", values, values) + 1e-300
        scores.append((values @ residuals.T) ** 2 @ IMPORTANCE / lengths)
    return [terms[i] for i in np.argsort(-np.concatenate(scores), kind="stable")[:count]]
