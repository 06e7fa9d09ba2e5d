"""Count the leaves, terms and worst-case reads of a sum of k-d trees (layers), for `export`."""

from typing import Any

import numpy as np

from kriglet.codegen.field import layout as field_layout
from kriglet.codegen.field.cells import Cell, is_leaf, walk
from kriglet.codegen.field.cost import QueryCost, summary
from kriglet.codegen.field.reduced import Leaf
from kriglet.codegen.layered import layout, postprocess
from kriglet.codegen.layered.reduced import ReducedLayers


def work(model: ReducedLayers) -> dict[str, Any]:
    """The worst query is taken to reach the costliest leaf of every layer."""
    fixed = field_layout.table_offset(len(model.grid.span), 1) + layout.LIMIT_WORDS + 1
    worst = np.array(QueryCost(0, 0, fixed + postprocess.size_in_words(model.postprocess)))
    for layer in model.layers:
        worst += np.max([_cost(c) for root in layer.roots for c in walk(root, model.grid.top)], 0)
    return summary(model.leaves(), QueryCost(*worst), layout.CODE_BYTES, layout.STACK_BYTES)


def _cost(cell: Cell) -> QueryCost:
    words, inputs = layout.LAYER_WORDS + 2 + field_layout.SPLIT_WORDS * cell.depth, len(cell.low)
    if not is_leaf(leaf := cell.node):
        return QueryCost(cell.depth, 0, words)
    if isinstance(leaf, Leaf):
        words += layout.COMPACT_WORDS + (field_layout.term_words(inputs, 1) + 1) * len(leaf.points)
    else:
        words += layout.wide_words(inputs) + 2 * inputs + layout.TREND_WORDS * len(leaf.degrees)
        words += (layout.kernel_term_words(inputs) + layout.SEGMENT_WORDS) * len(leaf.points)
    return QueryCost(cell.depth, len(leaf.weights), words)
