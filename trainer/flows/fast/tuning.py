"""Hyperparameters for GP maps of traffic velocity: the axes, kernel lengths, basis and variances.

They are chosen before frames (intervals of readings) are clustered into patterns, as for one map.
`shared` and `own` are the prior variances of the map common to all, and of a pattern about it.
"""

from functools import cache

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.flows.fast.basis import NystromBasis
from kriglet.trainer.flows.fast.cross_validation import CrossValidator
from kriglet.trainer.flows.fast.fields import LEAST_SIGNAL, MOST_SIGNAL, BasisFields
from kriglet.trainer.flows.fast.noise import NoiseMap
from kriglet.trainer.flows.frames import Frames
from kriglet.trainer.flows.prior import FieldPrior, estimate_prior
from kriglet.trainer.gp.kernels import Kernel

_OFF_BASIS = 0.02  # the prior variance that the basis may miss, over the noise
_MOST_MISSED = 0.12  # of the kernel's variance, over the places that traffic reaches
_MOST_STRETCH = 4.0  # the largest ratio of the two kernel lengths, each as a share of its side
WORTHWHILE = 0.02  # nats a reading: a smaller gain in held-out log density counts as none
# The pattern search over kernel lengths: each move multiplies them by these powers of the stride.
_SEARCH_READINGS, _SEARCH_MOVES, _STRIDE = 8000, 3, 1.5
_MOVES = ((1, 1), (-1, -1), (1, 0), (0, 1), (-1, 0), (0, -1))


def starting_point(
    frames: Frames, noise: float | None, seed: int, full_weight: float
) -> tuple[BasisFields, CrossValidator]:
    """Fields with no pattern yet, and a validator that has seen all frames as one pattern.

    The maximum-likelihood prior assumes independent Gaussian noise. Where that is wrong, as in real
    traffic, its lengths can be far off, and cross-validation chooses them instead.
    """
    centre, axes, variances = _principal_axes(frames.velocities)
    values = (frames.velocities - centre) @ axes / np.sqrt(variances)
    likeliest = estimate_prior(frames, values, np.random.default_rng(seed), shared=True)

    def validated(prior: FieldPrior, frames: Frames) -> tuple[float, BasisFields, CrossValidator]:
        """A reading's mean held-out log density under this prior, with the empty fields."""
        noises = prior.noise * variances if noise is None else np.full(2, noise**2)
        ratios = np.array([prior.shared, prior.own]) * np.mean(variances / noises)
        shared, own = np.clip(ratios, LEAST_SIGNAL, MOST_SIGNAL).tolist()
        random, tolerance = np.random.default_rng(seed), _OFF_BASIS / (shared + own)
        basis = NystromBasis.covering(prior.kernel, frames.positions, tolerance, random)
        grams, moments, sums = (np.zeros((0, len(basis), width)) for width in (len(basis), 2, 3))
        scatter, parts = NoiseMap(sums), (basis, centre, axes, noises, shared, own)
        fields = BasisFields(*parts, 1.0, grams, moments, scatter, full_weight=full_weight)
        one = np.zeros(len(frames), np.int64)
        validator = CrossValidator(frames, fields, noise is not None)
        evidence = validator.evidence(one)
        if is_misspecified(validator):  # the first fit took no account of the design effect
            evidence = validator.evidence(one)
        return evidence.sum() / len(frames.tracks), fields, validator

    _, fields, validator = validated(likeliest, frames)
    if not is_misspecified(validator):
        return fields, validator

    def with_lengths(lengths: tuple[float, ...]) -> FieldPrior:
        # The variances are only a start: the validator estimates them again.
        return FieldPrior(Kernel(likeliest.kernel.parts, lengths), shared=0.4, own=0.25, noise=0.35)

    recent = frames.latest(_SEARCH_READINGS)

    @cache
    def score(prior: FieldPrior) -> float:
        """Held-out log density, with a penalty on lengths too short for the basis to span."""
        value, fields, _ = validated(prior, recent)
        patches = np.floor(2 * recent.positions / prior.kernel.lengths)
        places = recent.positions[np.unique(patches, axis=0, return_index=True)[1]]
        missed = 1 - (fields.basis(places) ** 2).sum(axis=1).mean()
        return value - 100 * max(missed - _MOST_MISSED, 0)

    sides = np.ptp(np.quantile(frames.positions, [0.01, 0.99], axis=0), axis=0)
    extent = sides.max() or 1.0
    best = max((with_lengths((extent / parts,) * 2) for parts in (6, 12, 24, 48)), key=score)
    for _ in range(_SEARCH_MOVES):
        moved = best.kernel.lengths * _STRIDE ** np.array(_MOVES)
        # Rounding lets the cache know lengths that the search comes back to.
        nearby = (with_lengths(tuple(float(f"{x:.6g}") for x in row)) for row in moved)
        best = next((prior for prior in nearby if score(prior) > score(best) + WORTHWHILE), best)
    # The likeliest lengths stand, unless the search beat them or they make a ridge along one axis.
    across = sides / likeliest.kernel.lengths
    balanced = across.max() <= _MOST_STRETCH * across.min()
    if balanced and score(likeliest) > score(best) - WORTHWHILE:
        return fields, validator
    return validated(best, frames)[1:]


def is_misspecified(validator: CrossValidator) -> bool:
    """Whether errors are far from independent (a design effect of 1) or Gaussian (a ν of 60)."""
    return validator.fields.design_effect > 1.5 or validator.freedom <= 6


def _principal_axes(velocities: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The centre (2,), the axes as columns (2, 2), and the variances along them (2,).

    Where the velocities have no clear direction, as at a crossroads, the table's own axes are
    kept: they usually follow the roads.
    """
    clipped = np.clip(velocities, *np.quantile(velocities, [0.002, 0.998], axis=0))
    centre = clipped.mean(axis=0)
    covariance = (clipped - centre).T @ (clipped - centre) / len(clipped)
    variances, axes = np.linalg.eigh(covariance)
    if covariance[0, 1] ** 2 <= 0.3**2 * covariance[0, 0] * covariance[1, 1]:  # a weak correlation
        variances, axes = covariance.diagonal(), np.eye(2)
    floor = max(1e-4 * variances.max(), 1e-10 * (centre @ centre)) or 1.0
    return centre, axes, np.maximum(variances, floor)
