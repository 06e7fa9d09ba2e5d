"""The baselines of the Gaussian Model Tree's paper (Buschjäger, Liebig and Morik, 2019): an exact
GP, an informative vector machine (IVM), and a product of experts."""

import logging
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from kriglet.trainer.core.errors import check_choice, check_range
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.tree.data import checks
from kriglet.trainer.tree.fitted.state import MAX_EXPERT_SIZE, Fitted, Problem
from kriglet.trainer.tree.kernel.fitter import KernelFitter
from kriglet.trainer.tree.kernel.selection import SMALL_TABLE
from kriglet.trainer.tree.paper.greedy import most_informative
from kriglet.trainer.tree.regressor import Regressor, with_aliases

log = logging.getLogger("kriglet.trainer.tree")

WEIGHTS = ("plain", "generalised", "robust")
_GP_SIZE = 3000  # the largest in the paper's table 1
_LARGEST_BLOCK = 1024  # points on which the kernel is refitted, at a cost of their cube
_MOST_EXPERTS = 1000  # All of them answer each query. The paper has up to 200.
_GREEDY_ENTRIES = 1 << 27  # 1 GB, for the IVM's Cholesky factor


@with_aliases
@dataclass(eq=False, repr=False, kw_only=True)
class GaussianProcess(Regressor):
    """One exact GP, on all locations or on a random subset of them.

    Parameters
    ----------
    size : int, optional
        The most locations to use; by default 3,000.
    target, inputs, lat, lon, categories, periodic, target_std, time
        The columns, as for `GaussianModelTree`.
    log, keep_outliers, kernel, noise_std, paper_lengths, random_state, n_jobs
        As for `GaussianModelTree`, whose fitted attributes it has too.

    Examples
    --------
    >>> x = np.linspace(0, 6, 40)[:, None]
    >>> y = np.sin(x[:, 0]) + np.random.default_rng(0).normal(0, 0.05, 40)
    >>> kriglet.GaussianProcess().fit(x, y).predict([[1.57]]).round()
    array([1.])
    """

    kind: ClassVar[str] = "gp"
    paper_sizes: ClassVar = {"size": (500, 1000, 2000, 3000)}

    size: int | None = None

    def _check_parameters(self, locations: int) -> None:
        if self.size is not None:
            check_range("the size", self.size, 1, MAX_EXPERT_SIZE)
        elif locations > _GP_SIZE:
            log.info(
                "The GP uses %s of the %s locations. --size takes up to %s; a tree uses them all.",
                *(f"{number:,}" for number in (_GP_SIZE, locations, MAX_EXPERT_SIZE)),
            )

    def _build(self, problem: Problem, search: KernelFitter, workers: Workers) -> Fitted:
        total, random = len(problem.data), checks.generator(self.random_state)
        rows = np.sort(random.permutation(total)[: self.size or _GP_SIZE])
        if search.fits_kernel and len(rows) == total > SMALL_TABLE:
            problem = search.refit(problem, _LARGEST_BLOCK)
        return Fitted.of(problem, [rows])

    def _is_adaptive(self, fitted: Fitted) -> bool:
        return bool(fitted.experts.sizes[0] == len(fitted.problem.data))


@with_aliases
@dataclass(eq=False, repr=False, kw_only=True)
class InformativeVectorMachine(Regressor):
    """One exact GP on a subset, in which each location is the least certain given those before it.

    See Lawrence, Seeger and Herbrich (2003).

    Parameters
    ----------
    size : int
        The number of locations to choose.
    target, inputs, lat, lon, categories, periodic, target_std, time
        The columns, as for `GaussianModelTree`.
    log, keep_outliers, kernel, noise_std, paper_lengths, random_state, n_jobs
        As for `GaussianModelTree`, whose fitted attributes it has too.

    Examples
    --------
    >>> x = np.linspace(0, 6, 40)[:, None]
    >>> y = np.sin(x[:, 0]) + np.random.default_rng(0).normal(0, 0.05, 40)
    >>> kriglet.InformativeVectorMachine(size=20).fit(x, y).predict([[1.57]]).round()
    array([1.])
    """

    kind: ClassVar[str] = "ivm"
    paper_sizes: ClassVar = {"size": (50, 100, 200, 300)}

    size: int = 300

    def _check_parameters(self, locations: int) -> None:
        most = min(MAX_EXPERT_SIZE, _GREEDY_ENTRIES // locations)
        check_range(f"with {locations:,} locations, the size", self.size, 1, most)

    def _build(self, problem: Problem, search: KernelFitter, workers: Workers) -> Fitted:
        data, random = problem.scaled_data(), checks.generator(self.random_state)
        return Fitted.of(problem, [most_informative(problem, data, self.size, random)])


@with_aliases
@dataclass(eq=False, repr=False, kw_only=True)
class ProductOfExperts(Regressor):
    """GPs on random subsets of the locations, combined at each query by their precisions.

    Parameters
    ----------
    experts : int, optional
        By default as many as share out the locations, up to 50. With more, their subsets overlap.
    size : int
        The locations of each expert.
    weights : {"generalised", "plain", "robust"}
        Each expert's precision counts 1/experts times, or once; or as in the robust Bayesian
        committee machine of Deisenroth and Ng (2015).
    target, inputs, lat, lon, categories, periodic, target_std, time
        The columns, as for `GaussianModelTree`.
    log, keep_outliers, kernel, noise_std, paper_lengths, random_state, n_jobs
        As for `GaussianModelTree`, whose fitted attributes it has too.

    Examples
    --------
    >>> x = np.linspace(0, 6, 40)[:, None]
    >>> y = np.sin(x[:, 0]) + np.random.default_rng(0).normal(0, 0.05, 40)
    >>> kriglet.ProductOfExperts(size=20).fit(x, y).predict([[1.57]]).round()
    array([1.])
    """

    kind: ClassVar[str] = "poe"
    paper_sizes: ClassVar = {"size": (500, 1000, 2000, 3000), "experts": (50, 100, 200)}

    experts: int | None = None
    size: int = 500
    weights: str = "generalised"

    def _check_parameters(self, locations: int) -> None:
        check_choice("a kind of weights", self.weights, WEIGHTS)
        check_range("the size", self.size, 1, MAX_EXPERT_SIZE)
        if self.experts is not None:
            check_range("the number of experts", self.experts, 1, _MOST_EXPERTS)

    def _build(self, problem: Problem, search: KernelFitter, workers: Workers) -> Fitted:
        total, random = len(problem.data), checks.generator(self.random_state)
        count = self.experts or min(-(-total // self.size), 50)
        if self.experts is None and count * self.size >= total:
            members = np.array_split(random.permutation(total), count)
        else:
            size, members = min(self.size, total), []
            while len(members) < count:
                members.extend(random.permutation(total)[: total - total % size].reshape(-1, size))
        fitted = Fitted.of(problem, [np.sort(rows) for rows in members[:count]])
        return replace(fitted, committee=self.weights)
