"""Select a kernel by its likelihood on blocks of neighbouring points.

The log likelihood is the sum over independent blocks (a composite likelihood), so its cost does not
grow with the number of rows. A kernel is a sum of parts, each variance · shape(distance / scale);
the distance divides each input by its length. Exponential parts are "rough", the others "smooth".
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.gp.fitting import KernelFit, first_guess, maximise_likelihood, spread_of
from kriglet.trainer.gp.kernels import Kernel, Part
from kriglet.trainer.gp.likelihood import negative_log_likelihood
from kriglet.trainer.gp.observations import Observations
from kriglet.trainer.gp.stack import Stack, StackParameters
from kriglet.trainer.tree.leaves.partition import equal_cells

BLOCK_SIZE, BLOCKS = 128, 64  # Their product is the sample that the kernel is fitted on.
SMALL_TABLE = 2 * BLOCK_SIZE  # Up to this many distinct points are fitted as one block.
_PILOT_BLOCKS, _PILOT_SIZE = 16, 64  # a thirtieth of the work, for a first guess
_ROUGHLY, _CLOSELY = 0.5, 0.1  # Gains in log likelihood at which a fit stops.
_ENOUGH_PER_POINT = 2e-4  # The same for each point of a large sample: 0.02 % of the error.
_ROUGH = ("exponential",) * 3  # a rough field that varies on three scales
_SMOOTH = ("matern32", "matern52", "squared_exponential")
# What may join a smooth part, with the ratio of their scales: finer detail, or a broad trend.
_SECOND_PARTS = ("exponential", 0.2), ("squared_exponential", 0.2), ("squared_exponential", 5.0)
_FEWEST_SCALES = 4  # With fewer blocks, they do not each get a variance factor.
_TEMPERATURE = 10.0  # divides log odds: on the SIC97 rainfall, a kernel e⁵ likelier is 12 % worse
_PART_COST = 3.0  # The log likelihood that a part's two parameters must gain: χ²(2) at 5 %, halved.


@dataclass
class KernelSearch:
    """Fits kernels to blocks of `data`, whose prior mean is `mean`.

    groups: the coordinates that share a length. fixed: the parameters that are not fitted.
    noise: its value, if fixed.
    follows_spreads: whether lengths have a prior at the inputs' spreads.
    """

    data: Observations
    mean: float
    groups: Sequence[Sequence[int]]
    fixed: Collection[str]
    noise: float | None
    workers: Workers
    follows_spreads: bool = True

    def automatic(self) -> KernelFit:
        """The most likely of a few kernels, from rough on three scales to perfectly smooth.

        Maps are the common case, and large ones get a short cut: if the inputs could share a
        unit, the data are rough, and no input clearly wants its own length, that is the answer.
        """
        is_large = len(self.data) > BLOCKS * BLOCK_SIZE / 2
        spread = spread_of(self.data.points, self.groups)
        if is_large and len(self.groups) > 1 and spread.max() < 10 * spread.min():
            fit = replace(self, groups=[range(len(spread))])._if_rough()
            if fit is not None and not self._wants_own_lengths(fit):
                return fit
        return (self._if_rough() if is_large else None) or self._best_of_all()

    def _if_rough(self) -> KernelFit | None:
        """A fit of three exponential parts; None if one Matérn 3/2 part clearly beats one such."""
        pilot, blocks = self._pilot()
        smooth = self.fit(self._reshaped(pilot, _SMOOTH[0]), blocks, _ROUGHLY)
        if smooth.log_likelihood > pilot.log_likelihood + _PART_COST:
            return None
        blocks = self.blocks(pilot.kernel.lengths, 2 * _PILOT_BLOCKS, _PILOT_SIZE)
        return self.refine(self.fit(self._guess(_ROUGH, pilot.kernel.lengths), blocks, _ROUGHLY))

    def _wants_own_lengths(self, fit: KernelFit) -> bool:
        """Whether some input needs its own length: a score test at 3 standard errors.

        The score's variance is taken from the blocks, which is robust to heavy tails.
        """
        stack = self.stacked(fit, self.blocks(fit.kernel.lengths, BLOCKS // 2))
        scores = negative_log_likelihood(*stack, self.groups).gradient[:, -len(self.groups) :]
        scores -= scores.mean(axis=1, keepdims=True)
        return bool((scores.mean(axis=0) ** 2 * len(scores) > 3.0**2 * scores.var(axis=0)).any())

    def _best_of_all(self) -> KernelFit:
        """The best of one-, two- and three-part kernels, with a penalty for each part."""
        pilot, blocks = self._pilot()
        singles = [pilot]
        for shape in _SMOOTH:
            singles.append(self.fit(self._reshaped(singles[-1], shape), blocks))
        best = max(singles[1:], key=lambda fit: fit.log_likelihood)
        blocks = self.blocks(best.kernel.lengths, BLOCKS // 3)
        best = self.fit(best, blocks)
        starts = [pilot, self._guess(_ROUGH, pilot.kernel.lengths)]
        starts += [self._extended(best, *second) for second in _SECOND_PARTS]
        fits = [best, *(self.fit(start, blocks) for start in starts)]
        best = max(fits, key=lambda fit: fit.log_likelihood - _PART_COST * len(fit.kernel.parts))
        return self.refine(best)

    def averaged(self, fit: KernelFit) -> KernelFit:
        """For a small table, the kernel averaged with an exponential one, and with white noise.

        A few noisy rows can by chance look like a noiseless function. The odds on white noise are
        (leave-one-out squared error / variance)^(n/4), the square root of a likelihood ratio.
        """
        if len(self.data) > SMALL_TABLE or fit.kernel.ties:
            return fit
        fit, data = self._with_rough(fit), self.data
        stack = Stack(*self.stacked(fit, np.arange(len(data))[None]))
        squares = stack.leave_one_out()[0][0] ** 2 / data.share + data.scatter
        variance, error = data.variance(), squares.sum() / (1 / data.share).sum() + 1e-300
        share = float(scipy.special.expit(len(data) / 4 * np.log(error / variance)))
        # Known variances and repeated rows measure the noise directly.
        if share < 0.01 or data.row_known.any() or data.counts.mean() > 2:
            return fit
        shrunk = fit.times(1 - (share := min(share, 0.5)))
        return shrunk._replace(noise=shrunk.noise + share * variance)

    def _with_rough(self, fit: KernelFit) -> KernelFit:
        """The average of that kernel and the most likely exponential one.

        Few rows cannot tell smooth from rough, and too smooth a kernel costs more than too rough a
        one. Each is weighted by its likelihood to the power 1 / `_TEMPERATURE`.
        """
        kernel = fit.kernel
        if all(part.shape == "exponential" for part in kernel.parts):
            return fit
        main = max(kernel.parts, key=lambda part: part.variance)
        part = Part("exponential", kernel.variance, 2 * main.scale)
        same_lengths = replace(self, fixed=[*self.fixed, "lengths"])
        start = KernelFit(Kernel((part,), kernel.lengths), fit.noise + 0.01 * kernel.variance)
        rough = same_lengths.fit(start, self.blocks(kernel.lengths, 1))
        log_odds = (rough.log_likelihood - fit.log_likelihood) / _TEMPERATURE
        share = float(scipy.special.expit(log_odds))
        if share < 0.1:  # Its kink would cost the exported model more than it gains.
            return fit
        smooth, rough = fit.times(1 - share), rough.times(share)
        parts = smooth.kernel.parts + rough.kernel.parts
        return KernelFit(Kernel(parts, kernel.lengths), smooth.noise + rough.noise)

    def of_shapes(self, shapes: Sequence[str]) -> KernelFit:
        """The most likely sum of these shapes."""
        pilot, blocks = self._pilot()
        starts = [self._guess(shapes, pilot.kernel.lengths, reach) for reach in (1.0, 5.0)]
        fits = [self.fit(start, blocks) for start in starts]
        return self.refine(max(fits, key=lambda fit: fit.log_likelihood))

    def refine(self, fit: KernelFit, size: int = BLOCK_SIZE) -> KernelFit:
        """Continue the fit on the full sample of blocks, each of `size` points."""
        count = max(4, BLOCKS * BLOCK_SIZE**2 // size**2)
        blocks = self.blocks(fit.kernel.lengths, count, size)
        return self.fit(fit, blocks, max(_CLOSELY, _ENOUGH_PER_POINT * blocks.size))

    def _pilot(self) -> tuple[KernelFit, IntArray]:
        """A one-part fit, and the few blocks it used. They are redrawn if the lengths move much."""
        fit = self._guess(["exponential"], spread_of(self.data.points, self.groups))
        for _ in range(3):
            before = fit.kernel.lengths
            blocks = self.blocks(before, _PILOT_BLOCKS, _PILOT_SIZE)
            fit = self.fit(fit, blocks, _ROUGHLY)
            if len(blocks) == 1 or np.ptp(np.log(np.divide(fit.kernel.lengths, before))) < 1:
                break
        return fit, blocks

    def fit(self, start: KernelFit, blocks: IntArray, tolerance: float = _CLOSELY) -> KernelFit:
        """Maximise the likelihood of these blocks, from `start`."""
        return maximise_likelihood(
            self.data,
            start,
            self.mean,
            blocks=blocks,
            groups=self.groups,
            fixed=self.fixed,
            tolerance=tolerance,
            usual_lengths=self._usual_lengths if self.follows_spreads else None,
            # The fewer the rows, the closer the fit stays to its start.
            prior_width=float(np.clip(self.data.counts.sum() / 10, 0.8, 4.0)),
            own_scales=self.has_own_scales(blocks),
            workers=self.workers,
        )

    def stacked(self, fit: KernelFit, blocks: IntArray) -> tuple[StackParameters, Observations]:
        """Those blocks (B, m) as a stack of GPs with that kernel."""
        data = self.data[blocks].standardised(self.data.points[0], fit.kernel.lengths, self.mean)
        return StackParameters.of(fit.kernel, fit.noise, len(blocks)), data

    def has_own_scales(self, blocks: IntArray) -> bool:
        """Whether each block has its own variance factor. Not if any variance is known or fixed.

        Nor if a block shows no noise: its values are all equal, or its locations are mostly
        repeated and every repeat agrees. Its likelihood would grow without bound as its factor
        fell, at little cost to the other blocks, and so it would decide the kernel.
        """
        data = self.data
        is_constant = np.ptp(data.values[blocks], axis=1) == 0
        agrees = (data.counts[blocks].mean(axis=1) > 1.5) & ~data.scatter[blocks].any(axis=1)
        is_free = not self.fixed and not data.row_known.any()
        return len(blocks) >= _FEWEST_SCALES and is_free and not (is_constant | agrees).any()

    def at_mean_scale(self, fit: KernelFit) -> KernelFit:
        """Rescale the variances from those of a typical block to the mean over blocks."""
        if not self.has_own_scales(blocks := self.blocks(fit.kernel.lengths, BLOCKS)):
            return fit
        parameters, data = self.stacked(fit, blocks)
        misfit = (Stack(parameters, data).whitened ** 2).sum() + data.scatter.sum() / fit.noise
        return fit.times(float(misfit / data.counts.sum()))

    @cached_property
    def _usual_lengths(self) -> tuple[FloatArray, float]:
        """The log-normal prior on lengths: the inputs' spreads, and a width that grows with n.

        Without it, ten inputs and a few hundred noisy rows overfit, and lose to a straight line.
        """
        width = len(self.data) / (30 * len(self.groups))
        return spread_of(self.data.points, self.groups), float(np.clip(width, 0.5, 10.0))

    def _guess(
        self, shapes: Sequence[str], lengths: Sequence[float] | FloatArray, reach: float = 1.0
    ) -> KernelFit:
        guess = first_guess(self.data, shapes, np.array(lengths), self.mean, reach)
        return guess if self.noise is None else guess._replace(noise=self.noise)

    def _reshaped(self, fit: KernelFit, shape: str) -> KernelFit:
        """A start for a smoother shape, which needs a shorter scale to vary as much."""
        (part,) = fit.kernel.parts
        (guess,) = self._guess([shape], fit.kernel.lengths).kernel.parts
        part = part._replace(shape=shape, scale=np.sqrt(part.scale * min(guess.scale, part.scale)))
        noise = fit.noise + 1e-4 * guess.variance if self.noise is None else self.noise
        return KernelFit(replace(fit.kernel, parts=(part,)), noise)

    def _extended(self, fit: KernelFit, shape: str, ratio: float) -> KernelFit:
        """A start with a second part, at `ratio` times the scale of the first."""
        (part,) = fit.kernel.parts
        variance = part.variance if ratio > 1 else min(0.1 * part.variance, fit.noise + 1e-300)
        extra = part._replace(shape=shape, variance=variance, scale=ratio * part.scale)
        return KernelFit(Kernel((part, extra), fit.kernel.lengths), fit.noise)

    def blocks(
        self, lengths: Sequence[float] | FloatArray, count: int, size: int = BLOCK_SIZE
    ) -> IntArray:
        """(B, m): at most `count` disjoint boxes of neighbours, spread evenly over the data."""
        total = len(self.data)
        if total <= 2 * size:
            return np.arange(total)[None]
        boxes = -(-total // size)
        wanted = np.unique(((np.arange(count) + 0.5) * boxes / count).astype(int))
        cells = equal_cells((self.data.points - self.data.points[0]) / lengths, boxes, wanted)
        return np.array([cell[: total // boxes] for cell in cells])
