"""Find a GP's kernel and noise, fitting whatever a regressor's parameters leave open. "The paper"
is that of the Gaussian Model Tree (Buschjäger, Liebig and Morik, 2019), whose kernel is fixed."""

import logging
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.gp.fitting import KernelFit, spread_of
from kriglet.trainer.gp.kernels import SHARED, Kernel, Part, check_shapes
from kriglet.trainer.gp.observations import Observations
from kriglet.trainer.tree.data.space import Space
from kriglet.trainer.tree.fitted.state import Problem
from kriglet.trainer.tree.kernel.anisotropy import fit_anisotropy
from kriglet.trainer.tree.kernel.categories import refined, with_ties
from kriglet.trainer.tree.kernel.selection import SMALL_TABLE, KernelSearch

log = logging.getLogger("kriglet.trainer.tree")

_PAPER_NOISE = 0.1  # The paper gives no figure. This is a share of the target's variance.


class FixedParameters(NamedTuple):
    """A regressor's parameters that fix some of the kernel or the noise."""

    kernel: Any
    paper_lengths: Any = None
    noise: float | None = None

    @property
    def fits_kernel(self) -> bool:
        return isinstance(self.kernel, str) and self.paper_lengths is None

    @property
    def is_automatic(self) -> bool:
        """Whether the kernel's shapes are chosen too."""
        return self.fits_kernel and self.kernel == "auto"


class KernelFitter:
    """Fits the kernel to `data`, in the user's units. Kernels have one length for each input."""

    def __init__(
        self, data: Observations, space: Space, given: FixedParameters, workers: Workers
    ) -> None:
        kernel, paper_lengths, noise = given
        data = data.at(space.coordinates(data.points, training=True))
        tied = kernel.categories if isinstance(kernel, Kernel) else 0
        if (paper_lengths is not None or isinstance(kernel, Kernel)) and tied != len(space.levels):
            raise InputError(
                f"the kernel that was given has parts for {tied} categories, and the inputs have "
                f"{len(space.levels)}. Let kriglet fit the kernel, or leave the categories out."
            )
        if paper_lengths is not None:
            if kernel != "auto":
                raise InputError("the paper's lengths set the kernel. Leave out one of the two.")
            kernel = _paper_kernel(data, space, paper_lengths)
            noise = _PAPER_NOISE * kernel.variance if noise is None else noise
        elif isinstance(kernel, Kernel):
            kernel = replace(kernel, lengths=tuple(space.expand(kernel.lengths)))
        elif not isinstance(kernel, str):
            raise InputError(f'the kernel must be "auto", a name or a Kernel, not {kernel!r}.')
        elif kernel != "auto":
            kernel = [name.strip() for name in kernel.split("+")]
            check_shapes(kernel)
        if not isinstance(kernel, Kernel) and data.variance() == 0:
            kernel = _kernel_for_constant(data, space)
            noise = kernel.variance if noise is None else noise

        self._space, self._kernel = space, kernel
        self.fits_kernel, self.fits_noise = not isinstance(kernel, Kernel), noise is None
        self.is_free = self.fits_kernel and self.fits_noise
        fixed = [] if self.fits_kernel else ["variances", "scales", "lengths"]
        fixed += [] if self.fits_noise else ["noise"]
        varying = [group for group in space.groups if np.ptp(data.points[:, group], axis=0).any()]
        groups = varying or space.groups
        self._search = KernelSearch(data, data.mean(), groups, fixed, noise, workers)

    def fit(self) -> KernelFit:
        """The most likely kernel and noise."""
        kernel, search, space = self._kernel, self._search, self._space
        if self.fits_kernel:
            shared = replace(search, data=search.data.at(search.data.points[:, : space.numeric]))
            fit = shared.automatic() if kernel == "auto" else shared.of_shapes(kernel)
            if space.levels:
                # With few rows, the categories' effects can mislead the fit that ignored them.
                is_unsure = kernel == "auto" and len(search.data) <= SMALL_TABLE
                starts = [shared.of_shapes(["exponential"]), fit] if is_unsure else [fit]
                fit = with_ties(search, starts, len(space.levels))
        elif search.noise is None:
            start = KernelFit(kernel, 0.1 * (search.data.variance() or kernel.variance))
            fit = search.refine(start)
        else:
            fit = KernelFit(kernel, search.noise)
        return self._for_inputs(fit)

    def fit_from(self, start: KernelFit) -> KernelFit:
        """As `fit`, warm-started from the result for similar data."""
        search, start = self._search, self._for_coordinates(start)
        fit = refined(search, start) if start.kernel.ties else search.refine(start)
        return self._for_inputs(fit)

    def anisotropy(self, fit: KernelFit) -> FloatArray | None:
        """A matrix for `Space.anisotropy`, if the data have a direction off the axes."""
        if not self.fits_kernel:
            return None
        return fit_anisotropy(self._search, self._space, self._for_coordinates(fit))

    def refit(self, problem: Problem, block_size: int) -> Problem:
        """Refit the kernel on larger blocks of neighbours, which tell more of the long scales."""
        start = self._for_coordinates(KernelFit(problem.kernel, problem.noise))
        fit = self._search.at_mean_scale(self._search.refine(start, block_size))
        return problem.with_prior(self._for_inputs(fit))

    def finished(self, fit: KernelFit) -> KernelFit:
        """The kernel and noise to predict with, which allow for the fit's own uncertainty.

        All variances grow by 1 + (12 + 6 k)/(n + 3), for n rows and k parts for categories. On
        simulated tables of 3 to 60 rows, that brings the coverage of intervals back to about 95 %.
        """
        if not self.is_free:
            return fit
        search, fit = self._search, self._for_coordinates(fit)
        fit = search.at_mean_scale(search.averaged(fit) if self._kernel == "auto" else fit)
        rows = float(search.data.counts.sum())
        tied = len(fit.kernel.parts) - len(fit.kernel.parts_of(SHARED))
        return self._for_inputs(fit.times(1 + (12 + 6 * tied) / (rows + 3)))

    def _for_coordinates(self, fit: KernelFit) -> KernelFit:
        return fit.with_lengths(self._space.expand(fit.kernel.lengths))

    def _for_inputs(self, fit: KernelFit) -> KernelFit:
        return fit.with_lengths(self._space.collapse(fit.kernel.lengths))


def _paper_kernel(data: Observations, space: Space, lengths: ArrayLike) -> Kernel:
    """var(y) · exp(−Σ (Δⱼ/lⱼ)²), on inputs scaled to [0, 1]."""
    ranges = np.ptp(data.points, axis=0)
    for group in space.groups:
        ranges[group] = ranges[group].max() or 1.0
    part = Part("squared_exponential", data.variance() or 1.0, 0.5**0.5)
    return Kernel((part,), tuple(space.expand(tuple(np.ravel(lengths))) * ranges))


def _kernel_for_constant(data: Observations, space: Space) -> Kernel:
    """A kernel for a target that never varies: almost flat, or wide if there is only one row."""
    size = abs(data.mean()) or 1.0
    if data.counts.sum() == 1:
        log.warning("one row cannot show how the target varies: the deviation is only a guess.")
    else:
        log.warning("the target is the same in every row, so the model predicts that value.")
        size *= 1e-6
    count = len(space.levels)
    parts = (Part("exponential", size**2 / 2 / (count + 1), 1.0),) * (count + 1)
    return Kernel(parts, tuple(spread_of(data.points, space.groups)), tuple(range(-1, count)))
