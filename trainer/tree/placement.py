"""Greedy sensor placement: each site removes the most variance from all the candidates.

    gain(s) = Σₓ w(x) cov(x, s)² / (var(s) + noise)

A GP's variance does not depend on the values read, so each choice can condition on those before
it. w is the square root of the model's local factor on variances. That factor rests on few rows and
mixes signal with noise, so the factor itself would crowd the sensors together.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy
from numpy.typing import ArrayLike

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.core.errors import InputError, check_range
from kriglet.trainer.core.parallel import Workers
from kriglet.trainer.core.progress import progress
from kriglet.trainer.gp.kernels import Kernel
from kriglet.trainer.tree.data import checks
from kriglet.trainer.tree.fitted.base import FittedRegressor
from kriglet.trainer.tree.fitted.state import Fitted
from kriglet.trainer.tree.leaves.partition import LEAF_SIZE, overlapping_leaves, rows_of_each

if TYPE_CHECKING:
    from kriglet.trainer.tree.regressor import Regressor

MAX_SENSORS = 2000  # Each adds a row to the Cholesky factor of every leaf (local GP) it touches.
_MAX_ENTRIES = 1 << 27  # matrix entries in all leaves together: 1 GB
_MOST_TARGETS = 1000  # candidates x over which a leaf sums the gain
_FEWEST_GAPS, _MOST_GAPS = 4000, 20_000  # bounds on the default candidates, one for each location


class Placement(NamedTuple):
    """Sensors in the order chosen, so that the first k are the answer for k.

    rows: each one's row among the candidates. points: (count, d) its inputs; with categories, as
        objects.
    std: the deviation of the expected target there, given the sensors before it. It is on the
        model's scale: with `log`, that of the logarithm.
    variance_removed: the share of the candidates' mean variance that it and those before remove.
    """

    rows: IntArray
    points: FloatArray
    std: FloatArray
    variance_removed: FloatArray


def place_sensors(model: "Regressor", count: int, candidates: ArrayLike | None = None) -> Placement:
    """Choose the sites at which new sensors would reduce a regressor's uncertainty most.

    Parameters
    ----------
    model : regressor
        Already fitted.
    count : int
        The number of sensors, up to 2,000.
    candidates : array of shape (m, d), optional
        The possible sites. By default, random points in the gaps between training locations.

    Returns
    -------
    Placement
        Arrays in the order chosen: `rows` among the candidates, `points`, the `std` there before
        the sensor is placed, and the cumulative share of `variance_removed`.

    Examples
    --------
    >>> model = kriglet.GaussianProcess(kernel=kriglet.Kernel([("matern32", 1, 2)]), noise_std=0.1)
    >>> _ = model.fit([[0], [1], [9]], [1, 2, 1])
    >>> kriglet.place_sensors(model, 1, [[0.5], [5], [9.5]]).points
    array([[5.]])
    """
    points = None if candidates is None else model._checked(candidates)
    return place_among(model, count, points)


def place_among(model: FittedRegressor, count: int, candidates: FloatArray | None) -> Placement:
    """`place_sensors`, for candidates whose categories are already numbers. Default candidates only
    sample the area, so such a site gains nothing from its own variance."""
    fitted = model._state()
    count = check_range("the number of sensors", count, 1, MAX_SENSORS)
    points = _gaps(fitted, model.random_state) if candidates is None else candidates
    sites, rows = np.unique(fitted.problem.scale(points), axis=0, return_index=True)
    widths = fitted.problem.transform.scaling_at(points[rows]).width
    if count > len(sites):
        raise InputError(
            f"{count:,} sensors need as many distinct candidates, and there are {len(sites):,}. "
            "Ask for fewer, or give more with --candidates."
        )
    with Workers(model.n_jobs) as workers:
        leaves = _leaves(_with_every_location(fitted), sites, widths, workers)
        gain, variance = np.empty((2, len(sites)))
        touching: list[list[_LeafPosterior]] = [[] for _ in sites]
        for leaf in leaves:
            leaf.report(gain, variance, candidates is not None)
            for site in leaf.sites:
                touching[site].append(leaf)
        chosen: list[int] = []
        before, std, removed = variance.sum(), [], []
        with progress("Placing sensors", count) as advance:
            for _ in range(count):
                gain[chosen] = -np.inf
                best = int(gain.argmax())
                chosen.append(best)
                std.append(np.sqrt(variance[best]))
                for leaf in touching[best]:
                    leaf.observe(best)
                    leaf.report(gain, variance, candidates is not None)
                removed.append(1 - variance.sum() / before if before > 0 else 0.0)
                advance(1)
    inputs = fitted.problem.space.labelled(points[rows[chosen]])
    return Placement(rows[chosen], inputs, np.array(std), np.array(removed))


@dataclass
class _LeafPosterior:
    """One leaf's posterior over the p candidates within its reach: k(a, b) − V[:, a] · V[:, b].

    sites: (p,) their sorted indices. own, targets: places in `sites` of those in the leaf's region,
    and of those at which it sums the gain. factor: (p,) the model's local factor on variances.
    whitened: (m, p) V = L⁻¹ k(training points, sites).
    """

    kernel: Kernel
    noise: float
    sites: IntArray
    points: FloatArray
    factor: FloatArray
    own: IntArray
    whitened: FloatArray

    def __post_init__(self) -> None:
        self.targets = np.arange(0, len(self.sites), 1 + len(self.sites) // _MOST_TARGETS)
        self.weights = np.sqrt(self.factor[self.targets]) * len(self.sites) / len(self.targets)
        self.sensors = np.empty((0, len(self.sites)))  # Further rows of V.
        own, targets = self.own, self.targets
        self.variance = self.kernel.variance - (self.whitened[:, own] ** 2).sum(axis=0)
        self.cross = self.kernel(self.points[own], self.points[targets])
        self.cross -= self.whitened[:, own].T @ self.whitened[:, targets]
        # A site's gain at itself is counted exactly, whether or not it is a target.
        self.cross[own[:, None] == targets] = 0
        self._itself = np.nonzero(own[:, None] == targets)

    def observe(self, site: int) -> None:
        """Condition on one reading at a site."""
        at = int(np.searchsorted(self.sites, site))
        column = self.kernel(self.points, self.points[at : at + 1])[:, 0]
        column -= self.whitened[:, at] @ self.whitened + self.sensors[:, at] @ self.sensors
        column /= np.sqrt(max(column[at], 0) + self.noise)
        self.sensors = np.vstack([self.sensors, column])
        self.variance -= column[self.own] ** 2
        self.cross -= np.outer(column[self.own], column[self.targets])
        self.cross[self._itself] = 0

    def report(self, gain: FloatArray, variance: FloatArray, with_itself: bool) -> None:
        """Write the gain and the variance of its own sites into those arrays of all sites."""
        here, factor = np.maximum(self.variance, 0), self.factor[self.own]
        total = self.cross**2 @ self.weights + with_itself * np.sqrt(factor) * here**2
        gain[self.sites[self.own]] = total / (here + self.noise)
        variance[self.sites[self.own]] = factor * here


def _leaves(
    fitted: Fitted, sites: FloatArray, widths: FloatArray | float, workers: Workers
) -> list[_LeafPosterior]:
    """Each leaf's posterior over its own sites, and all as near as its farthest training point.

    widths: the scale of the target at each site, where the levels of a category have their own.
    """
    experts, tree = fitted.experts, scipy.spatial.KDTree(sites)
    points, centres = experts.data.points, experts.data.points[fitted.partition.leaf_centres]
    home = fitted.region_of(sites, workers.jobs)
    factor = fitted.variance_factor(sites, home, workers.jobs) * widths**2
    plans, entries = [], 0
    for leaf, own in enumerate(rows_of_each(home, len(experts))):
        if len(own):
            reach = np.linalg.norm(points[experts.members[leaf]] - centres[leaf], axis=1).max()
            near = np.union1d(own, tree.query_ball_point(centres[leaf], reach)).astype(np.int64)
            plans.append((leaf, near, np.searchsorted(near, own)))
            entries += len(near) * experts.sizes[leaf] + len(own) * min(len(near), _MOST_TARGETS)
            if entries > _MAX_ENTRIES:
                raise InputError(
                    f"{len(sites):,} candidates are too many for this model: weighing them would "
                    "take over 1 GB. Give fewer."
                )
    noises = experts.parameters.row_noise + fitted.problem.typical_known

    def build(plan: tuple[int, IntArray, IntArray]) -> _LeafPosterior:
        leaf, near, own = plan
        stack, kernel = experts.stack(np.array([leaf])), experts.parameters.kernel(leaf)
        whitened = stack.whitener[0].T @ kernel(points[experts.members[leaf]], sites[near])
        return _LeafPosterior(kernel, noises[leaf], near, sites[near], factor[near], own, whitened)

    return list(workers.map_here(build, plans))


def _with_every_location(fitted: Fitted) -> Fitted:
    """The fit if it is a tree over all existing sensors; else such a tree, with its kernel."""
    experts = fitted.experts
    is_tree = len(fitted.partition.leaf_centres) == len(experts)
    if is_tree and experts.sizes.sum() >= len(experts.data):
        return fitted
    partition, members = overlapping_leaves(experts.data.points, LEAF_SIZE)
    return Fitted.of(fitted.problem, members, partition)


def _gaps(fitted: Fitted, seed: object) -> FloatArray:
    """Random points on lines from training locations to their neighbours, mostly near ones.

    They stay among the data, and are dense where the data are.
    """
    scaled, space = fitted.experts.data.points, fitted.problem.space
    if len(scaled) < 2:
        raise InputError("one training location has no gaps to fill. Give --candidates.")
    count, most = int(np.clip(len(scaled), _FEWEST_GAPS, _MOST_GAPS)), min(LEAF_SIZE, len(scaled))
    random = checks.generator(seed)
    start = random.integers(len(scaled), size=count)
    rank = 1 + ((most - 1) * random.random(count) ** 3).astype(int)
    end = scipy.spatial.KDTree(scaled).query(scaled[start], most)[1][np.arange(count), rank]
    points, periods = space.flatten(fitted.problem.data.points)
    step = points[end] - points[start]
    step[:, list(space.levels)] = 0  # A site has the levels of the row that it starts from.
    step -= periods * np.round(step / np.where(periods, periods, 1))
    return space.wrapped(points[start] + random.random((count, 1)) * step)
