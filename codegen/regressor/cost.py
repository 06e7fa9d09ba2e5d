"""Count a regressor's leaves and terms, and the most work that one mean can take, for `export`.

That work is the splits passed in its k-d trees, the terms summed, and the 32-bit words read.
"""

from typing import Any

import numpy as np

from kriglet.codegen.field import layout
from kriglet.codegen.field.cells import Cell, is_leaf, walk
from kriglet.codegen.field.reduced import Leaf, ReducedField
from kriglet.codegen.layered import layout as layered
from kriglet.codegen.layered import postprocess
from kriglet.codegen.regressor.engines import Reduced


def cost_summary(model: Reduced) -> dict[str, Any]:
    """As JSON values. The worst query is taken to reach the costliest leaf of every layer."""
    inputs, top, leaves = len(model.grid.span), model.grid.top, model.leaves()
    if isinstance(model, ReducedField):
        code, stack = layout.CODE_BYTES, layout.STACK_BYTES
        fixed = layout.HEADER_WORDS + 4 * inputs  # each input's origin, span and multiplier
        costs = [[_in_field(c, model.outputs) for c in model.cells() if is_leaf(c.node)]]
    else:
        code, stack = layered.CODE_BYTES, layered.STACK_BYTES
        fixed = layout.table_offset(inputs, 1) + layered.LIMIT_WORDS + 1
        fixed += postprocess.size_in_words(model.postprocess)
        costs = [[_in_layer(c) for r in each.roots for c in walk(r, top)] for each in model.layers]
    splits, terms, words = np.sum([np.max(layer, axis=0) for layer in costs], axis=0).tolist()
    return {
        "leaves": len(leaves),
        "terms": sum(len(leaf.weights) for leaf in leaves),
        "runtime": {"code_bytes": code, "ram_bytes": layout.RAM_BYTES, "stack_bytes": stack},
        "worst_query": {"splits": splits, "terms": terms, "bytes_read": 4 * (fixed + words)},
    }


def _in_field(cell: Cell, outputs: int) -> tuple[int, int, int]:
    """The splits, terms and words of a query that ends in this cell. Each output reads its sum's
    constants, its 64-bit base, and every term with one entry of the kernel's table."""
    terms = len(cell.node.points)
    each = layout.SUM_WORDS + 2 + (layout.term_words(len(cell.low), 1) + 1) * terms
    return cell.depth, terms, layout.SPLIT_WORDS * cell.depth + 1 + outputs * each


def _in_layer(cell: Cell) -> tuple[int, int, int]:
    """The same in one layer, whose header, root offset and leaf's head are read too."""
    words, inputs = layered.LAYER_WORDS + 2 + layout.SPLIT_WORDS * cell.depth, len(cell.low)
    if not is_leaf(leaf := cell.node):
        return cell.depth, 0, words
    if isinstance(leaf, Leaf):
        words += layered.COMPACT_WORDS + (layout.term_words(inputs, 1) + 1) * len(leaf.points)
    else:
        words += layered.wide_words(inputs) + 2 * inputs + layered.TREND_WORDS * len(leaf.degrees)
        words += (layered.kernel_term_words(inputs) + layered.SEGMENT_WORDS) * len(leaf.points)
    return cell.depth, len(leaf.weights), words
