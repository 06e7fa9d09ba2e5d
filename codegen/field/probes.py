"""The queries that `verify` sends to a field: typical ones, and those most likely to go wrong."""

import numpy as np

from kriglet.codegen.field.cells import Split
from kriglet.codegen.field.engines import Reduced
from kriglet.trainer.arrays import IntArray

_INT64 = np.iinfo(np.int64)


def probes(field: Reduced, sites: IntArray, count: int, seed: int) -> dict[str, IntArray]:
    """`count` queries as ticks, by the name of their kind. `sites` are the training locations."""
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


def _scattered(field: Reduced, count: int, random: np.random.Generator) -> IntArray:
    """Half anywhere in the domain, and half spread evenly over the cells, however small."""
    grid = field.grid
    anywhere = grid.origin + random.integers(0, grid.span + 1, (count // 2, len(grid.span)))
    boxes = np.array([(c.low, c.high) for c in field.cells() if not isinstance(c.node, Split)])
    chosen = boxes[np.resize(random.permutation(len(boxes)), count - len(anywhere))]
    return np.concatenate(
        [anywhere, grid.first_tick(random.integers(chosen[:, 0], chosen[:, 1] + 1))]
    )


def _borders(field: Reduced, count: int, random: np.random.Generator) -> IntArray:
    """For `count` points on splits: the first tick of the right side, and one to each side."""
    splits = [(c.node, c.low, c.high) for c in field.cells() if isinstance(c.node, Split)]
    inputs = len(field.grid.span)
    rows = []
    for index in np.resize(random.permutation(len(splits)), count if splits else 0):
        split, low, high = splits[index]
        steps = random.integers(low, high + 1)
        steps[split.axis] = split.threshold
        along = np.arange(inputs) == split.axis
        rows += [field.grid.first_tick(steps) + along * nudge for nudge in (-1, 0, 1)]
    return np.array(rows, np.int64).reshape(-1, inputs)


def _corners(field: Reduced, most: int, random: np.random.Generator) -> IntArray:
    grid = field.grid
    inputs = len(grid.span)
    codes = random.choice(2**inputs, min(most, 2**inputs), replace=False)
    return grid.origin + (codes[:, None] >> np.arange(inputs) & 1) * grid.span


def _outside(field: Reduced, count: int, random: np.random.Generator) -> IntArray:
    """One input past the edge: by a tick, by any distance, by 2^32, or as far as 64 bits go."""
    grid, rows = field.grid, _scattered(field, count, random)
    for number, row in enumerate(rows):
        axis, above = random.integers(len(row)), bool(number % 2)
        distance = (1, int(2 ** random.uniform(0, 60)), 2**32, 2**64)[number // 2 % 4]
        edge = int(grid.origin[axis]) + above * int(grid.span[axis])
        row[axis] = min(max(edge + (distance if above else -distance), _INT64.min), _INT64.max)
    return rows
