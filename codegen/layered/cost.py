"""What a layered model takes on a node."""

from typing import Any

import numpy as np

from kriglet.codegen.field import layout as field_layout
from kriglet.codegen.field.cells import Cell, is_leaf, walk
from kriglet.codegen.field.reduced import Leaf
from kriglet.codegen.layered import layout, postprocess
from kriglet.codegen.layered.reduced import ReducedLayers


def work(model: ReducedLayers) -> dict[str, Any]:
    """Its size, and the most that a mean costs: that of the dearest leaf of each layer."""
    worst = np.array([0, 0, field_layout.table_offset(len(model.grid.span), 1)])
    worst[2] += layout.LIMIT_WORDS + 1 + postprocess.size_in_words(model.postprocess)
    for layer in model.layers:
        cells = (cell for root in layer.roots for cell in walk(root, model.grid.top))
        worst += np.max(list(map(_work_of, cells)), axis=0)
    leaves, (splits, terms, words) = model.leaves(), worst.tolist()
    return {
        "leaves": len(leaves),
        "terms": sum(len(leaf.weights) for leaf in leaves),
        "runtime": {
            "code_bytes": layout.CODE_BYTES,
            "ram_bytes": field_layout.RAM_BYTES,
            "stack_bytes": layout.STACK_BYTES,
        },
        "worst_query": {"splits": splits, "terms": terms, "bytes_read": 4 * words},
    }


def _work_of(cell: Cell) -> tuple[int, int, int]:
    """Splits, terms, and words read."""
    words = layout.LAYER_WORDS + 2 + field_layout.SPLIT_WORDS * cell.depth
    if not is_leaf(leaf := cell.node):
        return cell.depth, 0, words
    inputs = len(cell.low)
    if isinstance(leaf, Leaf):
        words += layout.COMPACT_WORDS + (field_layout.term_words(inputs, 1) + 1) * len(leaf.points)
    else:
        words += layout.wide_words(inputs) + 2 * inputs + layout.TREND_WORDS * len(leaf.degrees)
        words += (layout.kernel_term_words(inputs) + layout.SEGMENT_WORDS) * len(leaf.points)
    return cell.depth, len(leaf.weights), words
