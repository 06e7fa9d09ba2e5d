"""Choose the radial kernel with which a microcontroller approximates another library's model.

It is that model's own kernel where that is a sum of RBF and Matérn terms, and is otherwise fitted
to that model's predictions. The basis functions' weights are fitted to those either way.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.gp.fitting import first_guess, maximise_likelihood, spread_of
from kriglet.trainer.gp.kernels import SHAPES, Kernel, Part
from kriglet.trainer.gp.observations import merge_rows
from kriglet.trainer.surfaces.stored_predictions import PredictionSet

MATERN_SHAPES = dict(zip((0.5, 1.5, 2.5, np.inf), SHAPES, strict=True))  # by the smoothness ν
_BLOCKS, _BLOCK_SIZE = 3, 200  # of neighbouring queries, which keep the fit to about a second


class Stationary(NamedTuple):
    """variance · shape(|(a − b) / lengths|), with one length or one for each input."""

    shape: str
    variance: float
    lengths: FloatArray

    def times(self, factor: float) -> Self:
        return self._replace(variance=self.variance * float(factor))


def plain_kernel(terms: Sequence[Stationary | None], inputs: int) -> Kernel | None:
    """The sum of the terms, if all are known and their lengths are in one proportion."""
    known = [term for term in terms if term and np.size(term.lengths) in (1, inputs)]
    if not known or len(known) < len(terms):
        return None
    lengths = np.array([np.broadcast_to(term.lengths, inputs) for term in known])
    scales = lengths / lengths[0]
    if not np.allclose(scales, scales[:, :1]) or min(term.variance for term in known) <= 0:
        return None
    parts = (Part(t.shape, t.variance, s) for t, s in zip(known, scales[:, 0], strict=True))
    return Kernel(tuple(parts), tuple(lengths[0]))


def neutral_kernel(points: FloatArray) -> Kernel:
    """Matérn 5/2, with each input's standard deviation for its length."""
    lengths = spread_of(points, [[axis] for axis in range(points.shape[1])])
    return Kernel((Part("matern52", 1.0, 1.0),), tuple(lengths))


def resolvable(kernel: Kernel, points: FloatArray) -> Kernel:
    """The kernel with no length under a third of the median gap between an input's values.

    A fit may shrink a length to nothing to decorrelate the few values of a discrete input. A third
    of a gap does that too, without making export split its cells along that input alone.
    """
    gaps = [np.diff(np.unique(column)) for column in points.T]
    median_gaps = np.array([np.median(each) if len(each) else 0 for each in gaps])
    least = median_gaps / 3 / max(part.scale for part in kernel.parts)
    return Kernel(kernel.parts, tuple(np.maximum(kernel.lengths, least)))


def kernel_of_answers(answers: PredictionSet) -> Kernel:
    """The shape and the lengths under which the original's means are likeliest.

    Several targets count as the sum of their standardised means, with signs that do not cancel.
    """
    neutral, mean = neutral_kernel(answers.queries), answers.mean - answers.mean[0]
    if not (varies := mean.std(axis=0) > 0).any():
        return neutral
    mean = (mean - mean.mean(axis=0))[:, varies] / mean.std(axis=0)[varies]
    data, _ = merge_rows(answers.queries, mean @ np.where(mean[:, 0] @ mean < 0, -1.0, 1.0))
    lengths, random = np.array(neutral.lengths), np.random.default_rng(0)
    centres = random.choice(data.points, _BLOCKS)
    distances = np.linalg.norm((data.points - centres[:, None]) / lengths, axis=2)
    blocks = np.argsort(distances, kind="stable")[:, :_BLOCK_SIZE]
    starts = (first_guess(data, [shape], lengths, 0.0) for shape in SHAPES)
    fits = (maximise_likelihood(data, start, 0.0, blocks=blocks, tolerance=1.0) for start in starts)
    return max(fits, key=lambda fit: fit.log_likelihood).kernel
