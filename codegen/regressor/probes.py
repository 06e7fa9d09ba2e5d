"""The test queries that `verify` sends to a regressor: typical ones, and edge cases.

All are (n, d) inputs in ticks, value · 10^decimals. `field` is the regressor as k-d trees, and a
cell is a node of one, with the box that it covers.
"""

from itertools import product

import numpy as np
from numpy.random import Generator

from kriglet.codegen.boundaries import clipped
from kriglet.codegen.field.cells import Cell, Split, walk
from kriglet.codegen.field.grid import Grid
from kriglet.codegen.layered.postprocess import REACH
from kriglet.codegen.regressor.engines import Reduced
from kriglet.trainer.core.arrays import IntArray
from kriglet.trainer.surfaces.postprocess import Postprocess

# Each end of a node's extrapolation, and a tick past it, as (domain widths, ticks) from the origin.
_REACH_ENDS = ((-REACH, -1), (-REACH, 0), (REACH + 1, 0), (REACH + 1, 1))


def probes(field: Reduced, sites: IntArray, count: int, seed: int) -> dict[str, IntArray]:
    """About `count` queries, by the name of their kind. `sites` are the training locations."""
    random = np.random.default_rng(seed)
    groups = {
        "training points": random.permutation(sites)[: max(count * 3 // 10, 1)],
        "leaf borders": _borders(field, max(count // 12, 1), random),
        "domain corners": _corners(field, max(count // 20, 1), random),
        "outside points": _outside(field, max(count // 20, 1), random),
    }
    rest = max(count - sum(map(len, groups.values())), 1)
    groups["random points"] = _scattered(field, rest, random)
    return {name: ticks for name, ticks in groups.items() if len(ticks)}


def postprocess_probes(
    grid: Grid, postprocess: Postprocess, sites: IntArray, count: int, seed: int
) -> dict[str, IntArray]:
    """Further queries: beyond the data, up to a tick past where a device stops extrapolating; and
    on and beside the faces of the boxes about training outliers ("doubted" rows)."""
    random, groups = np.random.default_rng([seed, 2]), {}
    if axes := np.flatnonzero(postprocess.extrapolates).tolist():
        rows = extrapolated(grid, axes, random.choice(sites, max(count // 10, 1)), seed)
        ends = np.repeat(sites[:1], 4 * len(axes), axis=0)
        for row, (axis, (spans, more)) in zip(ends, product(axes, _REACH_ENDS), strict=True):
            row[axis] = grid.origin[axis] + spans * grid.span[axis] + more
        groups["extrapolation"] = np.concatenate([ends, rows])
    if len(boxes := postprocess.doubted.astype(np.int64)):
        shape = max(count // 40, 4 * len(boxes)), *boxes.shape[1:]
        low, high = np.moveaxis(np.resize(boxes, shape), 1, 0)
        rows, each = random.integers(low, high + 1), np.arange(len(low))
        across, face = random.integers(len(grid.span), size=len(low)), each // len(boxes) % 4
        rows[each, across] = np.array([low, high, low - 1, high + 1])[face, each, across]
        groups["doubted rows"] = grid.origin + rows
    return groups


def extrapolated(grid: Grid, axes: list[int], ticks: IntArray, seed: int) -> IntArray:
    """Those queries, each with one or two of the `axes` beyond the domain and within reach."""
    random, ticks, each = np.random.default_rng([seed, 3]), ticks.copy(), np.arange(len(ticks))
    for axis in random.choice(axes, (2, len(ticks))):
        gaps = (REACH * grid.span[axis] * random.random(len(ticks)) ** 3).astype(np.int64) + 1
        is_above = random.random(len(ticks)) < 0.5
        ticks[each, axis] = grid.origin[axis] + np.where(is_above, grid.span[axis] + gaps, -gaps)
    return ticks


def interval_probes(count: int, seed: int) -> list[tuple[int, ...]]:
    """Means and deviations as ticks, of any size and ratio, and some that are not positive."""
    random = np.random.default_rng(seed)
    bits = random.uniform(0, 63, (count, 1)) + random.uniform(-10, 6, (count, 2)) * (0, 1)
    pairs = (2 ** np.clip(bits, -1, 62.9)).astype(np.int64)
    edges = (-1, 0, 1, 2, 255, 256, 512, 2**32 - 1, 2**32)
    return [*map(tuple, pairs.tolist()), *product(edges, edges)]


def _cells(field: Reduced, splits: bool) -> list[tuple[Cell, IntArray]]:
    """The splits, or else the leaves, of every tree; each with its (d,) levels, −1 for any."""
    return [
        (cell, np.array([levels.get(i, -1) for i in range(len(field.grid.span))]))
        for root, levels in field.trees()
        for cell in walk(root, field.grid.top)
        if isinstance(cell.node, Split) == splits
    ]


def _ticks(grid: Grid, steps: IntArray, levels: IntArray, random: Generator) -> IntArray:
    """Queries at those grid steps and levels, with a random level in place of −1."""
    ticks = grid.first_tick(steps)
    for axis in np.flatnonzero(grid.multiplier == 0):
        any_level = random.integers(grid.span[axis] + 1, size=ticks.shape[:-1])
        ticks[..., axis] = np.where(levels[..., axis] < 0, any_level, levels[..., axis])
    return ticks


def _scattered(field: Reduced, count: int, random: Generator) -> IntArray:
    """Half anywhere in the domain, and half spread evenly over the cells, however small."""
    grid, ends = field.grid, _cells(field, splits=False)
    anywhere = grid.origin + random.integers(0, grid.span + 1, (count // 2, len(grid.span)))
    chosen = [ends[i] for i in np.resize(random.permutation(len(ends)), count - len(anywhere))]
    low, high, levels = map(np.array, zip(*((c.low, c.high, to) for c, to in chosen), strict=True))
    return np.concatenate([anywhere, _ticks(grid, random.integers(low, high + 1), levels, random)])


def _borders(field: Reduced, count: int, random: Generator) -> IntArray:
    """For `count` points on splits: the first tick of the right side, and one to each side."""
    grid, splits, rows = field.grid, _cells(field, splits=True), []
    for index in np.resize(random.permutation(len(splits)), count if splits else 0):
        (split, low, high, _), levels = splits[index]
        steps = random.integers(low, high + 1)
        steps[split.axis] = split.threshold
        ticks = _ticks(grid, steps, levels, random)
        along = np.arange(len(ticks)) == grid.numeric[split.axis]
        rows += [ticks + along * nudge for nudge in (-1, 0, 1)]
    return np.array(rows, np.int64).reshape(-1, len(grid.span))


def _corners(field: Reduced, most: int, random: Generator) -> IntArray:
    """Up to `most` corners of the domain."""
    grid, inputs = field.grid, len(field.grid.span)
    codes = random.choice(2**inputs, min(most, 2**inputs), replace=False)
    return grid.origin + (codes[:, None] >> np.arange(inputs) & 1) * grid.span


def _outside(field: Reduced, count: int, random: Generator) -> IntArray:
    """One input past the edge: by a tick, by any distance, by 2^32, or as far as 64 bits go."""
    grid, rows = field.grid, _scattered(field, count, random)
    for number, row in enumerate(rows):
        axis, above = random.integers(len(row)), bool(number % 2)
        distance = (1, int(2 ** random.uniform(0, 60)), 2**32, 2**64)[number // 2 % 4]
        edge = int(grid.origin[axis]) + above * int(grid.span[axis])
        row[axis] = clipped(edge + (distance if above else -distance))
    return rows
