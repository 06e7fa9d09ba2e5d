"""Where a reduced model should agree with the trained one: wherever queries are likely."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from kriglet.codegen.field.grid import Grid
from kriglet.trainer.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.surface import Surface

_NEIGHBOURS = 4
_REACH = (0.4, 2.0)  # of the distance to one of those neighbours
_ANYWHERE_SHARE, _ANYWHERE_WEIGHT = 0.08, 0.03
_LEAST_SIDE = 0.25  # of the domain's longest, when finding neighbours
_STRAYS = 0.1  # the share of points that may leave the training data's box


class Samples(NamedTuple):
    """Points as ticks (n, d), weights that sum to 1, which are training locations, and which were
    drawn from anywhere in the domain."""

    ticks: IntArray
    weights: FloatArray
    is_site: BoolArray
    is_anywhere: BoolArray


def draw_samples(surface: Surface, grid: Grid, count: int, seed: int) -> Samples:
    """About `count` points: training locations, points between them, and a few anywhere.

    A location that was seen several times is likely to be asked about again, so each repeat adds
    to its weight.
    """
    random = np.random.default_rng(seed)
    chosen = np.sort(random.permutation(len(surface.points))[: max(count // 4, 1)])
    anywhere = grid.origin + random.integers(
        0, grid.span + 1, (int(count * _ANYWHERE_SHARE) + 1, len(surface.inputs))
    )
    each = max((count - len(anywhere)) // len(chosen) - 1, 1)
    between = _near(surface, grid, np.repeat(chosen, each), random)

    on_site = surface.counts[chosen] - 1 + 1 / (each + 1)
    weights = np.concatenate([on_site, np.full(len(between), 1 / (each + 1))])
    weights *= (1 - _ANYWHERE_WEIGHT) / weights.sum()
    weights = np.concatenate([weights, np.full(len(anywhere), _ANYWHERE_WEIGHT / len(anywhere))])
    ticks = np.concatenate([grid.ticks(surface.points[chosen]), between, anywhere])
    rows = np.arange(len(ticks))
    return Samples(ticks, weights, rows < len(chosen), rows >= len(ticks) - len(anywhere))


def typical_queries(surface: Surface, grid: Grid, count: int, seed: int) -> IntArray:
    """Ticks like those of new rows: at a training location as often as the training rows repeat
    one, and otherwise near one. No reduction has seen the latter."""
    random = np.random.default_rng([seed, 1])
    chosen = random.choice(len(surface.points), count, p=surface.counts / surface.counts.sum())
    repeats = random.random(count) > 1 / surface.counts[chosen]
    near = _near(surface, grid, chosen, random)
    return np.where(repeats[:, None], grid.ticks(surface.points[chosen]), near)


def _near(surface: Surface, grid: Grid, sites: IntArray, random: np.random.Generator) -> IntArray:
    """A point near each of those training locations, about as far as its nearest neighbours.

    An input that the kernel all but ignores still has its spread of values, so it counts here.
    """
    points, width = surface.points, surface.domain()[1]
    low, high = points.min(axis=0), points.max(axis=0)
    sides = surface.metric * width
    metric = np.where(high > low, np.maximum(sides, _LEAST_SIDE * sides.max()), sides) / width
    distinct, centres = np.unique(sites, return_inverse=True)
    scaled = (points - points[0]) * metric
    if ranks := list(range(2, min(_NEIGHBOURS + 1, len(points)) + 1)):
        reach = cKDTree(scaled).query(scaled[distinct], ranks)[0]
    else:
        reach = np.full((1, 1), sides.max() / 2)
    radius = reach[centres, random.integers(reach.shape[1], size=len(sites))]
    offsets = random.standard_normal((len(sites), len(low)))
    offsets *= (radius * random.uniform(*_REACH, len(sites)))[:, None] / np.sqrt(len(low)) / metric
    # New rows seldom pass the ends of the old ones, so most such points are mirrored back.
    values, length = points[sites] + offsets, np.maximum(high - low, 1e-300)
    mirrored = high - np.abs((values - low) % (2 * length) - length)
    values = np.where(random.random((len(sites), 1)) < _STRAYS, values, mirrored)
    return np.clip(grid.ticks(values), grid.origin, grid.origin + grid.span)
