"""The Gaussian Model Tree: many small exact GPs, of which one answers each query."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

from kriglet.trainer.core.errors import InputError, check_choice, check_range
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.gp.fitting import Fit
from kriglet.trainer.tree import checks
from kriglet.trainer.tree.adaptation import tune_leaves
from kriglet.trainer.tree.bare import BareRegressor
from kriglet.trainer.tree.fitted import MAX_EXPERT_SIZE, Fitted, Problem
from kriglet.trainer.tree.partition import greedy_leaves, overlapping_leaves
from kriglet.trainer.tree.prior import KernelFitter
from kriglet.trainer.tree.selection import BLOCK_SIZE, leaf_size_for

METHODS = ("overlap", "paper")
_PAPER_CENTRES, _PAPER_LEAF_SIZE = 50, 500
_MOST_CENTRES = 1000
_LARGEST_BLOCK = 512


@dataclass(eq=False, repr=False, kw_only=True)
class ModelTree(BareRegressor):
    """Splits the inputs into regions, and fits an exact GP for each. The defaults need no tuning.

    method: "overlap" fits each region on the `leaf_size` points nearest to it. "paper" is the
        algorithm of Buschjäger, Liebig and Morik (2019): split at `centres` (c, default 50)
        greedy centres, until a region has fewer than `leaf_size` (τ, default 500) points.
    leaf_size: for "overlap", the default is 128, or more where the data need it.
    tune_regions: let each region's kernel depart from the shared one.
    scheduler: the address of a Dask scheduler on which to fit the leaves.
    """

    kind: ClassVar[str] = "tree"
    paper_sizes: ClassVar = {
        "method": ("paper",),
        "centres": (50, 100, 200, 300),
        "leaf_size": (500, 1000, 2000, 3000),
    }

    method: str = "overlap"
    leaf_size: int | None = None
    centres: int | None = None
    tune_regions: bool = False
    scheduler: str | None = None

    def _check_parameters(self, locations: int) -> None:
        check_choice("a method", self.method, METHODS)
        if self.leaf_size is not None:
            check_range("the leaf size", self.leaf_size, 2, MAX_EXPERT_SIZE)
        if self.centres is not None:
            check_range("the number of centres", self.centres, 2, _MOST_CENTRES)
            if self.method != "paper":
                raise InputError("only the paper's method has centres. Add --method paper.")

    def _build(self, problem: Problem, prior: KernelFitter, workers: Workers) -> Fitted:
        data = problem.scaled_data()
        if self.method == "paper":
            partition, members = greedy_leaves(
                data.points,
                problem.kernel.parts,
                data.error_variance(problem.noise),
                self.centres or _PAPER_CENTRES,
                self.leaf_size or _PAPER_LEAF_SIZE,
                checks.generator(self.random_state),
            )
        else:
            size = self.leaf_size or leaf_size_for(
                data, Fit(problem.kernel, problem.noise), workers
            )
            if prior.fits_kernel and min(size, len(data)) > 2 * BLOCK_SIZE:
                kernel, noise, _ = prior.refit(
                    problem.kernel, problem.noise, min(size, _LARGEST_BLOCK)
                )
                problem = replace(problem, kernel=kernel, noise=noise)
                data = problem.scaled_data()
            partition, members = overlapping_leaves(data.points, size, workers.jobs)
        experts = problem.experts(data, members)
        if self.tune_regions:
            experts = tune_leaves(experts, prior.fits_noise, workers)
        return Fitted(problem, experts, partition)

    def _is_adaptive(self, fitted: Fitted) -> bool:
        return self.method == "overlap"

    def _structure(self) -> dict[str, Any]:
        sizes = self._state().experts.sizes
        return {"leaves": len(sizes), "points_per_leaf": round(float(sizes.mean()))}

    def _workers(self) -> Workers:
        return Workers(self.n_jobs, self.scheduler)
