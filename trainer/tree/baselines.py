"""The tree paper's three baselines, as full models."""

import logging
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import check_choice, check_range
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.core.progress import Advance
from kriglet.trainer.gp.stack import NOISE_FLOOR
from kriglet.trainer.tree import checks
from kriglet.trainer.tree.bare import BareRegressor
from kriglet.trainer.tree.fitted import MAX_EXPERT_SIZE, Fitted, Problem
from kriglet.trainer.tree.outcome import Belief
from kriglet.trainer.tree.partition import most_informative, whole
from kriglet.trainer.tree.prior import KernelFitter
from kriglet.trainer.tree.selection import BLOCK_SIZE

log = logging.getLogger(__package__)

WEIGHTS = ("plain", "generalised", "robust")
_GP_SIZE = 3000
_LARGEST_BLOCK = 1024
_MOST_EXPERTS = 1000
_GREEDY_ENTRIES = 1 << 27  # 1 GB


@dataclass(eq=False, repr=False, kw_only=True)
class Exact(BareRegressor):
    """One exact GP, on all locations or on `size` of them drawn at random (default 3,000)."""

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

    def _build(self, problem: Problem, prior: KernelFitter, workers: Workers) -> Fitted:
        total = len(problem.data)
        rows = np.sort(
            checks.generator(self.random_state).permutation(total)[: self.size or _GP_SIZE]
        )
        if prior.fits_kernel and len(rows) == total > 2 * BLOCK_SIZE:
            kernel, noise, _ = prior.refit(problem.kernel, problem.noise, _LARGEST_BLOCK)
            problem = replace(problem, kernel=kernel, noise=noise)
        return _unsplit(problem, [rows])

    def _is_adaptive(self, fitted: Fitted) -> bool:
        return bool(fitted.experts.sizes[0] == len(fitted.problem.data))

    def _structure(self) -> dict[str, Any]:
        return {"size": int(self._state().experts.sizes[0])}


@dataclass(eq=False, repr=False, kw_only=True)
class Informative(BareRegressor):
    """One exact GP on `size` locations, each the least certain given those before it.

    Lawrence, Seeger and Herbrich (2003).
    """

    kind: ClassVar[str] = "ivm"
    paper_sizes: ClassVar = {"size": (50, 100, 200, 300)}

    size: int = 300

    def _check_parameters(self, locations: int) -> None:
        most = min(MAX_EXPERT_SIZE, _GREEDY_ENTRIES // locations)
        check_range(f"with {locations:,} locations, the size", self.size, 1, most)

    def _build(self, problem: Problem, prior: KernelFitter, workers: Workers) -> Fitted:
        data, parts = problem.scaled_data(), problem.kernel.parts
        errors = data.error_variance(problem.noise)
        return _unsplit(
            problem,
            [
                most_informative(
                    data.points, parts, errors, self.size, checks.generator(self.random_state)
                )
            ],
        )

    def _structure(self) -> dict[str, Any]:
        return {"size": int(self._state().experts.sizes[0])}


@dataclass(eq=False, repr=False, kw_only=True)
class Committee(BareRegressor):
    """GPs on random subsets of `size` locations, combined at every query by their precisions.

        1/σ² = Σ βₖ/σₖ² + γ/σ²_prior        μ = σ² Σ βₖ μₖ/σₖ²

    weights: "plain" has βₖ = 1, and "generalised" βₖ = 1/experts, both with γ = 0. "robust" is
        the robust Bayesian committee machine of Deisenroth and Ng (2015):
        βₖ = ½ log(σ²_prior/σₖ²) and γ = 1 − Σβₖ.
    experts: the default is as many as share out the locations, up to 50. Where there are more,
        their subsets overlap.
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

    def _build(self, problem: Problem, prior: KernelFitter, workers: Workers) -> Fitted:
        total, random = len(problem.data), checks.generator(self.random_state)
        count = self.experts or min(-(-total // self.size), 50)
        if self.experts is None and count * self.size >= total:
            members = np.array_split(random.permutation(total), count)
        else:
            size, members = min(self.size, total), []
            while len(members) < count:
                members.extend(random.permutation(total)[: total - total % size].reshape(-1, size))
        return _unsplit(problem, [np.sort(rows) for rows in members[:count]])

    def _structure(self) -> dict[str, Any]:
        sizes = self._state().experts.sizes
        return {"experts": len(sizes), "size": int(sizes.max()), "weights": self.weights}

    def _ask_experts(
        self,
        fitted: Fitted,
        queries: FloatArray,
        with_variance: bool,
        workers: Workers,
        advance: Advance,
    ) -> Belief:
        experts, count = fitted.experts, len(queries)

        def opinion(expert: int) -> tuple[FloatArray, FloatArray]:
            return experts.predict(queries, np.full(count, expert), True, Workers(1))

        def opinions() -> Any:
            for k, answer in enumerate(workers.map_here(opinion, range(len(experts)))):
                advance(count * (k + 1) // len(experts) - count * k // len(experts))
                yield answer

        return self._combined(fitted, opinions())

    def _leave_one_out_belief(self, fitted: Fitted, rows: IntArray, workers: Workers) -> Belief:
        experts = fitted.experts
        each = (
            experts.predict_unseen(rows, np.full(len(rows), k), workers)
            for k in range(len(experts))
        )
        return self._combined(fitted, each)

    def _combined(self, fitted: Fitted, opinions: Any) -> Belief:
        prior, count = fitted.problem.kernel.variance, len(fitted.experts)
        precision: Any = 1 / prior if self.weights == "robust" else 0.0
        weighted: Any = 0.0
        for mean, variance in opinions:
            variance = np.maximum(variance, NOISE_FLOOR * prior)
            if self.weights == "robust":
                beta = 0.5 * np.log(prior / variance)
                precision = precision - beta / prior
            else:
                beta = 1.0 if self.weights == "plain" else 1 / count
            precision, weighted = precision + beta / variance, weighted + beta * mean / variance
        noise = np.full(len(precision), fitted.experts.row_noise[0])
        return Belief(weighted / precision, 1 / precision, noise)


def _unsplit(problem: Problem, members: list[IntArray]) -> Fitted:
    data = problem.scaled_data()
    return Fitted(problem, problem.experts(data, members), whole(data.points))
