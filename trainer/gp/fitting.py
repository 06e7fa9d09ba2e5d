"""Fit a GP's kernel and noise by maximising the marginal likelihood, under a weak prior."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.gp.kernels import Kernel, Part
from kriglet.trainer.gp.likelihood import Loss, negative_log_likelihood
from kriglet.trainer.gp.observations import Observations
from kriglet.trainer.gp.stack import NOISE_FLOOR, StackParameters, stack_height

_MOST_STEPS = 60  # bounds the cost of a fit that does not converge
_LONGEST_STEP = 2.0  # in any log parameter: the quadratic model is not trusted further
_LOG_RANGE = 30.0  # A parameter stays within e³⁰ times its start, so that products stay finite.


class KernelFit(NamedTuple):
    """A kernel, the noise variance of one row, and their log likelihood."""

    kernel: Kernel
    noise: float
    log_likelihood: float = -np.inf

    def times(self, factor: float) -> "KernelFit":
        """With all variances multiplied, which leaves the mean as it is."""
        parts = tuple(part._replace(variance=factor * part.variance) for part in self.kernel.parts)
        return KernelFit(replace(self.kernel, parts=parts), factor * self.noise)

    def with_lengths(self, lengths: Iterable[float]) -> "KernelFit":
        return self._replace(kernel=replace(self.kernel, lengths=tuple(lengths)))


def maximise_likelihood(
    data: Observations,
    start: KernelFit,
    mean: float,
    *,
    blocks: IntArray | None = None,
    groups: Sequence[Sequence[int]] | None = None,
    fixed: Collection[str] = (),
    tolerance: float = 1e-3,
    prior_width: float = 4.0,
    usual_lengths: tuple[FloatArray, float] | None = None,
    own_scales: bool = False,
    workers: Workers | None = None,
) -> KernelFit:
    """Improve `start` until a step gains less than `tolerance` in log likelihood.

    blocks: (B, m) indices of observations. Blocks are taken as independent, which costs B·m³
        rather than n³. The default is one block of everything: the exact likelihood.
    groups: the inputs that share a length. The default gives each its own.
    fixed: any of "variances", "scales", "noise" and "lengths".
    prior_width: of a normal prior on each log parameter, about its start. Data soon overrule it;
        it settles what they leave open, such as everything in a table of three rows.
    usual_lengths: (d,) lengths and a width, for a log-normal prior on the lengths' ratios.
    own_scales: let each block's variances have a factor of their own.
    """
    inputs = data.points.shape[1]
    groups = [[axis] for axis in range(inputs)] if groups is None else groups
    first_inputs = [group[0] for group in groups]
    # The parts' scales already stretch all inputs alike, so with them the first length is spare.
    groups = [] if "lengths" in fixed else groups if "scales" in fixed else groups[1:]
    blocks = np.arange(len(data))[None] if blocks is None else blocks
    centred = data.standardised(data.points[0], [1], mean)
    height = stack_height(blocks.shape[1])
    stacks = [centred[blocks[i : i + height]] for i in range(0, len(blocks), height)]
    shapes, variances, scales = zip(*start.kernel.parts, strict=True)
    count = len(shapes)
    threads = workers or Workers(1)

    def unpack(theta: FloatArray) -> tuple[Kernel, float]:
        """θ holds the logarithms of factors on the start's variances, scales, noise and lengths."""
        value = np.exp(theta)
        lengths = np.broadcast_to(start.kernel.lengths, inputs).copy()
        for group, stretch in zip(groups, value[2 * count + 1 :], strict=True):
            lengths[list(group)] *= stretch
        parts = map(Part, shapes, value[:count] * variances, value[count : 2 * count] * scales)
        noise = max(start.noise, 1e-300) * value[2 * count]
        return Kernel(tuple(parts), tuple(lengths), start.kernel.ties), noise

    def loss(theta: FloatArray) -> Loss:
        kernel, noise = unpack(theta)

        def of(stack: Observations) -> Loss:
            parameters = StackParameters.of(kernel, noise, len(stack))
            scaled = stack.at(stack.points / kernel.lengths)
            return negative_log_likelihood(parameters, scaled, groups, own_scales)

        terms = zip(*threads.map_here(of, stacks), strict=True)
        return Loss(*(np.concatenate(term).sum(axis=0) for term in terms))

    names = ["variances"] * count + ["scales"] * count + ["noise"] + ["lengths"] * len(groups)
    free = np.array([name not in fixed for name in names])
    lowest = np.full(len(names), -_LOG_RANGE)
    lowest[2 * count] = min(0, np.log(NOISE_FLOOR * sum(variances) / max(start.noise, 1e-300)))
    # The negative log prior is ½ θᵀ prior θ + linear · θ.
    prior, linear = np.eye(len(names)) / prior_width**2, np.zeros(len(names))
    if usual_lengths is not None and groups:
        median, width = usual_lengths
        centring = (np.eye(len(first_inputs)) - 1 / len(first_inputs))[-len(groups) :] / width**2
        prior[-len(groups) :, -len(groups) :] += centring[:, -len(groups) :]
        linear[-len(groups) :] = centring @ np.log(start.kernel.lengths / median)[first_inputs]
    theta, value = _minimise(loss, free, lowest, prior, linear, tolerance)
    kernel, noise = unpack(theta)
    return KernelFit(kernel, start.noise if "noise" in fixed else float(noise), -value)


def _minimise(
    loss: Callable[[FloatArray], Loss],
    free: BoolArray,
    lowest: FloatArray,
    prior: FloatArray,
    linear: FloatArray,
    tolerance: float,
) -> tuple[FloatArray, float]:
    """Levenberg–Marquardt from θ = 0: the θ that minimises loss + ½ θᵀ prior θ + linear · θ, and
    its loss. Only the `free` entries move, and none goes below `lowest`.
    """
    theta = np.zeros(len(free))
    best, damping = loss(theta), 1.0
    for _ in range(_MOST_STEPS):
        gradient = best.gradient + prior @ theta + linear
        moving = free & ((theta > lowest) | (gradient < 0))
        if not moving.any():
            break
        curvature = (best.information + prior)[np.ix_(moving, moving)]
        step = np.zeros(len(theta))
        while True:
            damped = curvature + damping * np.eye(len(curvature))
            step[moving] = -np.linalg.solve(damped, gradient[moving])
            if not np.abs(step).max() > _LONGEST_STEP:
                break
            damping *= 2
        quadratic = float(step[moving] @ curvature @ step[moving])
        expected = -gradient @ step - 0.5 * quadratic
        if not expected > tolerance:
            break
        proposal = np.clip(theta + step, lowest, _LOG_RANGE)
        trial = loss(proposal)
        prior_gain = (theta - proposal) @ (prior @ (theta + proposal) / 2 + linear)
        gain = best.value - trial.value + prior_gain
        if gain > 0:
            theta, best = proposal, trial
        if gain > 0.5 * expected:  # Trust the quadratic model more where it held, less where not.
            damping /= 4
        elif not gain > 0.25 * expected:
            damping = max(4 * damping, 0.25 * quadratic / float(step @ step))
    return theta, float(best.value)


def spread_of(points: FloatArray, groups: Sequence[Sequence[int]]) -> FloatArray:
    """(d,) the standard deviation of each input, pooled within its group; 1 if it is constant."""
    variances, spread = (points - points[0]).var(axis=0), np.ones(points.shape[1])
    for group in groups:
        spread[list(group)] = np.sqrt(variances[list(group)].mean()) or 1.0
    return spread


def first_guess(
    data: Observations, shapes: Sequence[str], lengths: FloatArray, mean: float, reach: float = 1.0
) -> KernelFit:
    """A start for the search: equal variances for the parts and the noise, and scales that rise
    tenfold from part to part, from `reach` times the median distance between neighbours.
    """
    points = (data.points - data.points[0]) / lengths
    spacing = 1.0
    if len(points) > 1:
        tree = scipy.spatial.KDTree(points, balanced_tree=False, compact_nodes=False)
        gaps = tree.query(points[:: 1 + len(points) // 500], range(2, min(len(points), 9) + 1))[0]
        gaps = np.median(gaps, axis=0)  # Points that all but coincide tell nothing of the scale.
        spacing = float(gaps[(gaps > 1e-3 * gaps[-1]).argmax()]) or 1.0
    variance = data.variance() + (data.mean() - mean) ** 2 or (1e-6 * mean) ** 2 or 1e-12
    share = variance / (len(shapes) + 1)
    first = reach * spacing * (3.0 if len(shapes) == 1 else 1.0)
    parts = tuple(Part(shape, share, first * 10.0**k) for k, shape in enumerate(shapes))
    return KernelFit(Kernel(parts, tuple(lengths)), share)
