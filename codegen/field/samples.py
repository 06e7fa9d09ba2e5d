"""Draw inputs like those that a device will be asked, to fit and test its copy of a regressor.

They are training locations ("sites"), random points near them, and a few from the whole domain, in
integer "ticks", value · 10^decimals. The constants are heuristic settings, not estimates.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.spatial import cKDTree

from kriglet.codegen.field.grid import Grid
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.surfaces.levels import UNKNOWN
from kriglet.trainer.surfaces.surface import Surface

# Points from the whole domain keep the fit sane far from the data: their share, and their weight.
_UNIFORM_SHARE, _UNIFORM_WEIGHT = 0.08, 0.03
_UNKNOWN_SHARE = 0.15  # the share of their categorical values set to unknown, to fit that too
_FAR_PER_LEVEL = 4  # further points for each level, 1, 1/4, 1/16 and 1/64 of the way to anywhere
_HEAVY = 1 / 500  # A fit may see only a subsample, so a point of more weight is split into copies.
_NEIGHBOURS, _RADIUS = 4, (0.4, 2.0)  # A point moves this many times the distance to one of those.
_MIN_SIDE = 0.25  # A side counts as this share of the longest or more, so ignored inputs vary too.
_OUTSIDE_SHARE = 0.1  # the share of the points that may leave the training data's box
_EDGE_SHARE = 0.04  # the share on a face of the domain, where every extrapolation starts
_ALONG_SHARE, _STRIDE = 0.65, (-0.6, 1.0)  # the share moved toward a same-level site; how far
_MIXED_SHARE = 0.7  # the share that are mixtures of two sites, given three or more inputs
_ANY_SITE_SHARE, _PARTNERS = 0.75, 64  # The second is any site, or else one of so many nearest.
_MIN_REPEATS = 3  # rows for each value of an input, before another is taken to depend on it
_UNLIKELY_STD = 1.5  # A query with more than this times the median std is unlike a real row.


class WeightedQueries(NamedTuple):
    ticks: IntArray  # (n, d)
    weights: FloatArray  # sum to 1
    is_site: BoolArray  # a training location
    is_anywhere: BoolArray  # drawn from the whole domain


def draw_samples(surface: Surface, grid: Grid, count: int, seed: int) -> WeightedQueries:
    """About `count` points: training locations, points between them, and a few anywhere.

    A location that was seen several times is likely to be asked about again, so each repeat adds
    to its weight.
    """
    random = np.random.default_rng(seed)
    chosen = random.permutation(len(surface.points))[: max(count // 4, 1)]
    level_rows = [_one_of_each(surface.points[:, axis], random) for axis in surface.categories]
    chosen = np.unique(np.concatenate([chosen, *level_rows]))
    shape = int(count * _UNIFORM_SHARE) + 1, len(surface.inputs)
    anywhere = grid.origin + random.integers(0, grid.span + 1, shape)
    per_site = max((count - len(anywhere)) // len(chosen) - 1, 1)
    between = _near(surface, grid, np.repeat(chosen, per_site), random)
    if level_rows:
        anywhere = _far(surface, grid, anywhere, np.concatenate(level_rows), random)

    on_site = surface.counts[chosen] - 1 + 1 / (per_site + 1)
    weights = np.concatenate([on_site, np.full(len(between), 1 / (per_site + 1))])
    weights *= (1 - _UNIFORM_WEIGHT) / weights.sum()
    weights = np.concatenate([weights, np.full(len(anywhere), _UNIFORM_WEIGHT / len(anywhere))])
    ticks = np.concatenate([grid.ticks(surface.points[chosen]), between, anywhere])
    copies = np.where(weights > _HEAVY, np.ceil(weights * count / 2), 1).astype(np.int64)
    rows = np.repeat(np.arange(len(ticks)), copies)
    is_site = (rows < len(chosen)) & np.append(True, np.diff(rows) > 0)
    is_anywhere = rows >= len(ticks) - len(anywhere)
    return WeightedQueries(ticks[rows], (weights / copies)[rows], is_site, is_anywhere)


def typical_queries(surface: Surface, grid: Grid, count: int, seed: int) -> IntArray:
    """(count, d) queries like new rows, as ticks: at a training location as often as the training
    rows repeat one, and otherwise near one, where no fit has seen them."""
    random = np.random.default_rng([seed, 1])
    chosen = random.choice(len(surface.points), count, p=surface.counts / surface.counts.sum())
    repeats = random.random(count) > 1 / surface.counts[chosen]
    near = _near(surface, grid, chosen, random)
    return np.where(repeats[:, None], grid.ticks(surface.points[chosen]), near)


def relevance(surface: Surface, std: FloatArray) -> FloatArray:
    """Each query's weight in the loss, min(1.5 · median(std) / std, 1)², for std (n, outputs).

    With many inputs, some drawn queries fall where no real row does, such as between two settings.
    Their large stds would hide any error at the others, so they are weighted down.
    """
    if len(surface.numeric) <= 2 or not len(std):
        return np.ones(std.shape)
    return np.minimum(_UNLIKELY_STD * (np.median(std, axis=0) + 1e-300) / (std + 1e-300), 1) ** 2


def _one_of_each(levels: FloatArray, random: Generator) -> IntArray:
    """A random row of each level."""
    order = random.permutation(len(levels))
    return order[np.unique(levels[order], return_index=True)[1]]


def _far(
    surface: Surface, grid: Grid, anywhere: IntArray, examples: IntArray, random: Generator
) -> IntArray:
    """`anywhere` with some levels unknown, and points at all distances from the `examples`."""
    axes = list(surface.categories)
    blank = random.random((len(anywhere), len(axes))) < _UNKNOWN_SHARE
    anywhere[:, axes] *= ~blank
    starts = grid.ticks(surface.points[np.repeat(examples, _FAR_PER_LEVEL)])
    ends = grid.origin + random.integers(0, grid.span + 1, starts.shape)
    shares = 4.0 ** -(np.arange(len(starts)) % _FAR_PER_LEVEL)[:, None] * (grid.multiplier > 0)
    return np.concatenate([anywhere, starts + ((ends - starts) * shares).astype(np.int64)])


def _near(surface: Surface, grid: Grid, sites: IntArray, random: Generator) -> IntArray:
    """A random point near each of those sites, as ticks: a Gaussian step away, mirrored into the
    data's box. Some instead move toward a site of their level, mix two sites, or lie on a face."""
    numeric, values = surface.numeric, surface.points[sites]
    for axis in surface.categories:  # A level that was seen once stands also for the unseen ones.
        level = values[:, axis].astype(int)
        seen_once = np.bincount(surface.points[:, axis].astype(int), surface.counts)[level] == 1
        values[seen_once & (random.random(len(sites)) < 0.5), axis] = UNKNOWN
    if not numeric:
        return grid.ticks(values)
    points, width = surface.points[:, numeric], surface.domain()[1][numeric]
    low, high = points.min(axis=0), points.max(axis=0)
    sides = surface.metric[numeric] * width
    metric = np.where(high > low, np.maximum(sides, _MIN_SIDE * sides.max()), sides) / width
    # The Gaussian step's length is about the distance to one of the nearest sites.
    distinct, centres = np.unique(sites, return_inverse=True)
    scaled = (points - points[0]) * metric
    places = np.unique(scaled, axis=0) if surface.categories else scaled
    if ranks := list(range(2, min(_NEIGHBOURS + 1, len(places)) + 1)):
        reach = cKDTree(places).query(scaled[distinct], ranks)[0]
    else:
        reach = np.full((len(distinct), 1), sides.max() / 2)
    radius = reach[centres, random.integers(reach.shape[1], size=len(sites))]
    offsets = random.standard_normal((len(sites), len(low)))
    offsets *= (radius * random.uniform(*_RADIUS, len(sites)))[:, None] / np.sqrt(len(low)) / metric
    if surface.categories:  # A level's rows often lie along a line, as those of a road do.
        nearest = _nearest_of_level(surface, scaled, distinct)
        other = nearest[centres, random.integers(2, size=len(sites))]
        along = ((other >= 0) & (random.random(len(sites)) < _ALONG_SHARE))[:, None]
        offsets *= np.where(along, 0.3, 2 ** random.uniform(-0.5, 2, (len(sites), 1)))
        offsets += along * random.uniform(*_STRIDE, along.shape) * (points[other] - points[sites])
    # New rows seldom pass the ends of the old ones, so most such points are mirrored back.
    moved, length = points[sites] + offsets, np.maximum(high - low, 1e-300)
    mirrored = high - np.abs((moved - low) % (2 * length) - length)
    values[:, numeric] = np.where(random.random((len(sites), 1)) < _OUTSIDE_SHARE, moved, mirrored)
    if len(numeric) > 2 and len(points) > 1:
        rows = np.flatnonzero(random.random(len(sites)) < _MIXED_SHARE)
        values[rows[:, None], numeric] = _mixtures(points, sites[rows], random)
    if surface.postprocess is not None and surface.postprocess.extrapolates.any():
        axes = np.flatnonzero(surface.postprocess.extrapolates)
        rows = np.flatnonzero(random.random(len(sites)) < _EDGE_SHARE)
        moved_axis, side = random.choice(axes, len(rows)), random.integers(2, size=len(rows))
        values[rows, moved_axis] = surface.postprocess.box[side, moved_axis]
    return np.clip(grid.ticks(values), grid.origin, grid.origin + grid.span)


def _mixtures(points: FloatArray, sites: IntArray, random: Generator) -> FloatArray:
    """Each of those locations mixed with another: one of its nearest, or any.

    With many inputs, a location's nearest neighbours are often one sample measured again, and a new
    row is further off than they are. An input moves part of the way as often as its values are
    unique (the Good–Turing chance of a new value). Otherwise it takes one of the two values.
    """
    scaled, most = (points - points[0]) / (points.std(axis=0) + 1e-300), min(_PARTNERS, len(points))
    distinct, which = np.unique(sites, return_inverse=True)
    partners = cKDTree(scaled).query(scaled[distinct], most)[1]
    ranks = np.minimum(most ** random.random(len(sites)), most - 1).astype(int)
    new_chance = [np.mean(np.unique(c, return_counts=True)[1] == 1) for c in points.T]
    shares = random.random((len(sites), points.shape[1]))
    shares = np.where(random.random(shares.shape) < new_chance, shares, shares.round())
    anyone = random.integers(len(points), size=len(sites))
    others = np.where(random.random(len(sites)) < _ANY_SITE_SHARE, anyone, partners[which, ranks])
    return points[sites] + shares[:, _determining_inputs(points)] * (points[others] - points[sites])


def _determining_inputs(points: FloatArray) -> IntArray:
    """For each input, the one that it moves with: itself, unless its value follows from another's,
    as a building's area does from its shape. Only values that recur can show that."""
    codes = np.array([np.unique(column, return_inverse=True)[1] for column in points.T])
    sizes, determining = codes.max(axis=1) + 1, np.arange(len(codes))
    for axis in np.argsort(sizes, kind="stable"):  # The one with most values comes last, and wins.
        if _MIN_REPEATS * sizes[axis] <= len(points):
            pairs = np.array([len(np.unique(codes[axis] * len(points) + c)) for c in codes])
            determining[pairs == sizes[axis]] = axis
    return determining


def _nearest_of_level(surface: Surface, scaled: FloatArray, sites: IntArray) -> IntArray:
    """(sites, 2) the nearest other locations with all the same levels, as along a road; or −1."""
    level_gap = 4 * float(np.linalg.norm(np.ptp(scaled, axis=0))) + 1
    levels = np.unique(surface.points[:, list(surface.categories)], axis=0, return_inverse=True)[1]
    points = np.column_stack([scaled, level_gap * levels.ravel()])
    distance, nearest = cKDTree(points).query(points[sites], [2, 3])
    return np.where(distance < level_gap / 2, nearest, -1)
