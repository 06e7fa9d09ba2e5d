"""Split a regressor that is a sum of k-d trees (layers) among several devices, by region.

The layers' trees all differ, so the regions are a k-d tree of their own. In each device's model a
first layer names the owners of the other regions, and the rest keep only the leaves that overlap
its own. Positions are in ticks, the integers that a device takes.
"""

from dataclasses import replace

import numpy as np

from kriglet.codegen.field.cells import Elsewhere, Node, Split, route, walk, with_ends
from kriglet.codegen.field.sharing import nearest_owners, require_enough
from kriglet.codegen.layered.reduced import Layer, ReducedLayers
from kriglet.trainer.core.arrays import FloatArray, IntArray

_CELLS_PER_NODE = 16  # Nodes with positions get several cells each, to follow their borders.


def shards(model: ReducedLayers, nodes: int | IntArray, sites: IntArray) -> list[ReducedLayers]:
    """Each node's model, given their number or positions. Those and training `sites` are ticks."""
    grid, count = model.grid, nodes if isinstance(nodes, int) else len(nodes)
    steps = np.unique(grid.locate(sites)[0], axis=0)
    each, lengths = 1 if isinstance(nodes, int) else _CELLS_PER_NODE, model.step_lengths
    regions = _equal_regions(steps, count * each, lengths)
    cells = list(route(regions, grid.top, steps))
    require_enough(len(cells), count, "regions")
    owners = np.arange(count)
    if not isinstance(nodes, int):
        owners = nearest_owners(cells, steps, grid.locate(nodes)[0], lengths)
    boxes = np.array([(cell.low, cell.high) for cell, _ in cells])

    def shard(node: int) -> ReducedLayers:
        lows, highs = boxes[owners == node].transpose(1, 0, 2)

        def pruned(root: Node) -> Node:
            """The tree without the leaves that overlap none of this node's regions."""
            ends = (cell for cell in walk(root, grid.top) if not isinstance(cell.node, Split))
            kept = (
                end.node if ((end.low <= highs) & (lows <= end.high)).all(axis=1).any() else None
                for end in ends
            )
            return with_ends(root, kept)

        names = (None if owner == node else Elsewhere(owner) for owner in owners.tolist())
        layers = [replace(layer, roots=list(map(pruned, layer.roots))) for layer in model.layers]
        return replace(model, layers=[Layer([with_ends(regions, names)]), *layers])

    return [shard(node) for node in range(count)]


def _equal_regions(steps: IntArray, count: int, lengths: FloatArray) -> Node:
    """A tree of `count` empty cells with about as many of the distinct points in each."""
    if count == 1 or len(steps) < 2:
        return None
    axis = int((steps.std(axis=0) * lengths).argmax())
    ordered = np.sort(steps[:, axis])
    threshold = max(int(ordered[len(steps) * (count // 2) // count]), int(ordered[0]) + 1)
    below = steps[:, axis] < threshold
    on_left = min(max(count // 2, count - int((~below).sum())), int(below.sum()), count - 1)
    left = _equal_regions(steps[below], on_left, lengths)
    return Split(axis, threshold, left, _equal_regions(steps[~below], count - on_left, lengths))
