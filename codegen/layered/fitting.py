"""Fit one cell as a wide leaf, with every number of terms from none to as many as help."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kriglet.codegen.field.greedy import Selection, select_terms
from kriglet.codegen.layered import layout
from kriglet.codegen.layered.solving import Batch, Targets, is_worth, solved
from kriglet.codegen.layered.table import TABLE_ERROR
from kriglet.codegen.layered.trend import (
    Degrees,
    in_device_order,
    lineage,
    successors,
    trend_values,
)
from kriglet.codegen.layered.wide import Frame, WideKernel, WideLeaf, term_values
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray

# The mean's channel counts in predictive deviations, and this is what a logarithm of the
# deviation counts beside it.
IMPORTANCE = np.array([1, 0.12])
_FIRST_RIDGE = 1e-14
_SAMPLES_PER_TERM, _FEWEST_SAMPLES = 5, 1500
_MOST_TERMS, _MOST_TREND_TERMS, _MOST_ROUNDS = 2400, 1000, 14
_FLAT, _MOST_NARROWING = 0.8, 16  # a kernel's value across a cell; octaves
_TREND_BESIDE_ROUGH = 32
_FEW_TERMS = 32  # Leaves so small must be many, whatever the inputs.
_STALLED = 0.7  # of the loss before a round
_SPARE_SHARE = 5  # One in this many samples shows a leaf's own error.


@dataclass(frozen=True)
class WideOptions:
    """A cell's leaves: option m has the first m of `terms`, each a trend's or a kernel point."""

    fitter: "WideFitter"
    frame: Frame
    rows: IntArray
    low: IntArray
    terms: list[Degrees | IntArray]
    ridge: float
    losses: FloatArray
    words: IntArray

    @property
    def octave(self) -> int:
        return self.frame.octave

    @property
    def loss(self) -> float:
        return float(self.losses.min())

    @property
    def trend(self) -> list[Degrees]:
        """The trend's terms that help, or nearly."""
        return [term for term in self.terms[: self.losses.argmin() + 8] if isinstance(term, tuple)]

    def leaf(self, count: int, /) -> WideLeaf:
        """The one with that many terms, solved again on more samples."""
        fitter, terms, inputs = self.fitter, self.terms[:count], len(self.low)
        trend = in_device_order(term for term in terms if isinstance(term, tuple))
        kernel = [term for term in terms if not isinstance(term, tuple)]
        degrees, points = (np.array(t, np.int64).reshape(len(t), inputs) for t in (trend, kernel))
        unsolved = WideLeaf(self.frame, degrees, points, *np.empty((4, 0)))
        cut = len(self.rows) - min(len(self.rows) // _SPARE_SHARE, 2 * _FEWEST_SAMPLES)
        fitted = fitter.batch(self.rows[:cut], self.low, 2 * count + _FEWEST_SAMPLES // 3)
        spare = fitter.batch(self.rows[cut:], self.low, cut) if cut < len(self.rows) else fitted
        return solved(unsolved, fitter.kernel, fitter.targets, fitted, spare, self.ridge)


@dataclass(frozen=True)
class WideFitter:
    """Fits wide leaves to weighted samples. With no `kernel`, they are trends alone.

    enough: the loss at which a fit stops, for a weight of 1. most_words: a leaf's largest size.
    trends: each cell's best trend, by its first row and size, which fitters may share.
    """

    kernel: WideKernel | None
    steps: IntArray
    step_lengths: FloatArray
    weights: FloatArray
    is_site: BoolArray
    targets: Targets
    enough: float
    most_words: int
    trends: dict[tuple[int, ...], WideOptions]

    @cached_property
    def most_terms(self) -> int:
        """Halving a cell repays its cost with few inputs, and hardly with many."""
        most = min(32 * 3 ** max(self.steps.shape[1] - 1, 0), _MOST_TERMS)
        return max(min(most, self.most_words // layout.TREND_WORDS), 1)

    @cached_property
    def _sites(self) -> IntArray:
        return self.steps[self.is_site]

    @property
    def fewest_to_halve(self) -> int:
        if self.steps.shape[1] <= 3 or self.most_terms <= _FEW_TERMS:
            return 2 * _SAMPLES_PER_TERM * self.most_terms
        # With many inputs, only a cell that has more training locations than a leaf has terms.
        return int(len(self.steps) * _MOST_TERMS / (self.is_site.sum() if self.kernel else 1)) + 1

    @property
    def full_words(self) -> int:
        return 2 * self.most_terms

    def table_words(self, octaves: int) -> int:
        rows = self.kernel.window + octaves if self.kernel else 0
        return rows * layout.ROW_WORDS

    def batch(self, rows: IntArray, low: IntArray, terms: int) -> Batch:
        """As many of a cell's samples as that many terms need."""
        rows = rows[: max(_FEWEST_SAMPLES, _SAMPLES_PER_TERM * terms)]
        return Batch(rows, self.steps[rows] - low, self.weights[rows] / self.weights[rows].sum())

    def fit(self, rows: IntArray, low: IntArray, high: IntArray) -> WideOptions:
        """A trend; and if that is not close enough, its terms and the kernel's together."""
        frame, key = Frame.over(high - low, self.kernel), (int(rows[0]), len(rows))
        cell = WideOptions(self, frame, rows, low, [], _FIRST_RIDGE, np.array([np.inf]), low)
        if key not in self.trends:
            self.trends[key] = self._trend(cell)
        best = replace(self.trends[key], fitter=self, frame=frame)
        if self.kernel and best.loss > self.enough and len(low):
            points = self._candidates(rows, low, high, frame)
            trend = best.trend[: _TREND_BESIDE_ROUGH if self.kernel.is_rough else None]
            best = min(best, self._with_kernel(cell, trend, points), key=lambda each: each.loss)
        return replace(best, losses=best.losses * self.weights[rows].sum())

    def _trend(self, cell: WideOptions) -> WideOptions:
        """Choose terms from a pool; then add the successors of those that were chosen to the pool,
        and choose again, for as long as that helps."""
        constant, no_points = (0,) * len(cell.low), np.empty((0, len(cell.low)), np.int64)
        best, stalls, pool = cell, 0, sorted(successors([constant]))
        for _ in range(_MOST_ROUNDS):
            options, batch, residuals = self._choose(cell, pool, no_points)
            is_hopeless = (
                len(options.terms) == _MOST_TREND_TERMS and options.loss > 20 * self.enough
            )
            stalls = stalls + 1 if is_hopeless or options.loss > _STALLED * best.loss else 0
            best = min(best, options, key=lambda each: each.loss)
            if best.loss < self.enough or stalls > 1 or not pool:
                break
            pool, cell = options.trend, replace(cell, ridge=options.ridge)
            fresh = sorted(successors([*pool, constant]) - set(pool))
            pool += _promising(fresh, max(len(pool), 48), cell.frame, batch, residuals)
        return best

    def _with_kernel(
        self, cell: WideOptions, trend: list[Degrees], points: IntArray
    ) -> WideOptions:
        """A narrower kernel draws the same shapes with smaller weights, so it is tried for as long
        as rounding holds the weights back."""
        assert self.kernel is not None
        best, narrowing = self._choose(cell, trend, points)[0], 0
        across = self.kernel.kernel(np.ldexp(1.0, np.arange(30, 30 + _MOST_NARROWING)), cell.octave)
        while best.loss > self.enough and narrowing < _MOST_NARROWING:
            is_gaussian = self.kernel.kernel.parts[0].shape == "squared_exponential"
            if best.ridge == _FIRST_RIDGE and (narrowing or not is_gaussian):
                break
            narrowing = max(narrowing + 1, int((across > _FLAT).sum()))
            frame = cell.frame._replace(octave=cell.octave + narrowing)
            other = self._choose(replace(cell, frame=frame), trend, points)[0]
            if other.loss > 0.9 * best.loss:
                break
            best = other
        return best

    def _choose(
        self, cell: WideOptions, pool: list[Degrees], points: IntArray
    ) -> tuple[WideOptions, Batch, FloatArray]:
        """The options from one pool, and the residuals (2, n) of the fullest."""
        candidates: list[Degrees | IntArray] = [*pool, *points]
        batch = self.batch(cell.rows, cell.low, len(candidates))
        degrees = np.array(pool, np.int64).reshape(len(pool), len(cell.low))
        basis, _ = batch.centred(term_values(cell.frame, degrees, points, self.kernel, batch.steps))
        wanted, _ = batch.centred((self.targets.channels[batch.rows] / [self.targets.unit, 1]).T)
        totals = (wanted**2).sum(axis=1)
        most = min(self.most_terms, len(batch.rows) // 3, _MOST_TREND_TERMS + len(points))
        selection, ridge = self._select(basis @ basis.T, wanted @ basis.T, totals, most, cell.ridge)

        order = selection.order
        errors = np.maximum(totals - np.vstack([0 * totals, selection.explained]), 0) @ IMPORTANCE
        losses = errors * _optimism(np.arange(len(errors)), len(batch.rows))
        terms = [candidates[i] for i in order]
        words = _sizes(terms, len(cell.low))
        count = max(int((words <= self.most_words).sum()), 1)
        weights = np.zeros((len(basis), 2))
        weights[order] = selection.weights[-1] if len(order) else 0
        options = replace(
            cell, terms=terms[: count - 1], ridge=ridge, losses=losses[:count], words=words[:count]
        )
        return options, batch, wanted - weights.T @ basis

    def _select(
        self, gram: FloatArray, cross: FloatArray, totals: FloatArray, most: int, ridge: float
    ) -> tuple[Selection, float]:
        """Raise the ridge until the mean's weights can be rounded within the tolerance."""
        targets, enough = self.targets, totals @ IMPORTANCE - self.enough / 3
        while True:
            chosen = select_terms(gram, cross, IMPORTANCE, ridge, most, enough)
            _, total, squares, largest = chosen.sizes[:, :, 0].max(axis=1, initial=0)
            tolerance = targets.tolerance / targets.unit
            rounding = 1.3 * TABLE_ERROR * total * is_worth(ridge, squares, tolerance)
            excess = max(rounding / tolerance, largest * targets.unit / targets.most_weight)
            if excess <= 1:
                return chosen, ridge
            ridge *= min(1.5 * excess**2.5, 100)

    def _candidates(self, rows: IntArray, low: IntArray, high: IntArray, frame: Frame) -> IntArray:
        """Points for kernel terms: the training locations in the cell and those nearest to it, and
        some other samples."""
        if self.kernel is None or not len(low):
            return np.empty((0, len(low)), np.int64)
        most = min(3 * self.most_terms // 2, _MOST_TERMS)
        inside = self.steps[rows[self.is_site[rows]][:most]]
        others = self.steps[rows[~self.is_site[rows]][: min(len(inside) // 4 + 16, most // 4)]]
        sites = self._sites
        gaps = np.maximum(np.maximum(low - sites, sites - high), 0)
        near = np.flatnonzero(gaps.any(axis=1) & (gaps <= (high - low) // 2).all(axis=1))
        nearest = near[np.argsort((gaps[near] * self.step_lengths).max(axis=1), kind="stable")]
        outside = sites[nearest[: min(len(inside) + 8, most - len(inside))]]
        return np.unique(frame.for_kernel(np.concatenate([inside, outside, others]) - low), axis=0)


def _optimism(terms: int | IntArray, samples: int) -> FloatArray:
    """Terms that were chosen and fitted on some samples do this much worse between them."""
    return np.asarray((samples + 2 * terms) / np.maximum(samples - terms, 1))


def _sizes(terms: list[Degrees | IntArray], inputs: int) -> IntArray:
    """The words of a leaf with the first 0, 1, 2, ... terms."""
    known: set[Degrees] = set()
    sizes = [layout.wide_words(inputs)]
    for term in terms:
        if isinstance(term, tuple):
            known.update(line := lineage(term, known))
            sizes.append(layout.TREND_WORDS * len(line))
        else:
            sizes.append(layout.kernel_term_words(inputs))
    return np.cumsum(sizes)


def _promising(
    terms: list[Degrees], count: int, frame: Frame, batch: Batch, residuals: FloatArray
) -> list[Degrees]:
    """Those that are most alike to the residuals."""
    if len(terms) <= count:
        return terms
    x, scores = frame.for_trend(batch.steps), []
    for some in np.array_split(np.array(terms), 1 + len(terms) // 256):
        values, _ = batch.centred(trend_values(some, x))
        lengths = np.einsum("ij,ij->i", values, values) + 1e-300
        scores.append((values @ residuals.T) ** 2 @ IMPORTANCE / lengths)
    return [terms[i] for i in np.argsort(-np.concatenate(scores), kind="stable")[:count]]
