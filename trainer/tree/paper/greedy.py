"""Greedy choice of informative points, for a tree of GPs and the informative vector machine."""

import numpy as np

from kriglet.trainer.core.arrays import IntArray
from kriglet.trainer.gp.kernels import covariance_at
from kriglet.trainer.gp.observations import Observations
from kriglet.trainer.tree.fitted.state import Problem
from kriglet.trainer.tree.leaves.partition import Partition, nearest, rows_of_each, whole


def greedy_leaves(
    problem: Problem, centres: int, limit: int, random: np.random.Generator
) -> tuple[Partition, list[IntArray]]:
    """Algorithm 2 of Buschjäger, Liebig and Morik (2019), with c = `centres` and τ = `limit`.

    A region of τ points or more picks its c most informative ones, and sends each point to the
    most similar of them. Rows at one location are already merged, so the recursion ends.
    """
    points = (data := problem.scaled_data()).points
    nodes = [(int(whole(points).centres[0]), np.arange(len(points)))]
    children, members = [], []
    for _, rows in nodes:  # The list grows as regions split.
        regions = []
        if len(rows) >= limit:
            chosen = rows[most_informative(problem, data[rows], centres, random)]
            inside = rows_of_each(nearest(points[chosen], points[rows]), len(chosen))
            regions = [(int(c), rows[i]) for c, i in zip(chosen, inside, strict=True) if len(i)]
        if len(regions) > 1:
            nodes.extend(regions)
        else:
            members.append(rows)
        children.append(len(regions) if len(regions) > 1 else 0)
    return Partition(np.array([centre for centre, _ in nodes]), np.array(children)), members


def most_informative(
    problem: Problem, data: Observations, count: int, random: np.random.Generator
) -> IntArray:
    """A random point, then each time the one with the largest variance given those before it.

    This is the greedy maximiser of log |I + K/σ²|, by a pivoted Cholesky factorisation in
    O(n · count²). `data` is some of the problem's scaled data.
    """
    points, parts, errors = data.points, problem.kernel.parts, data.error_variance(problem.noise)
    count = min(count, len(points))
    columns = np.ascontiguousarray(points.T)
    variance = np.full(len(points), sum(part.variance for part in parts))
    factor, chosen = np.empty((count, len(points))), np.empty(count, np.int64)
    floor = 1e-10 * variance[0]
    for step in range(count):
        best = chosen[step] = variance.argmax() if step else random.integers(len(points))
        distance = np.sqrt(((columns - columns[:, best, None]) ** 2).sum(axis=0))
        covariance = covariance_at(parts, distance) - factor[:step, best] @ factor[:step]
        factor[step] = covariance / np.sqrt(max(variance[best], 0) + max(errors[best], floor))
        variance -= factor[step] ** 2
        variance[best] = -np.inf
    return chosen
