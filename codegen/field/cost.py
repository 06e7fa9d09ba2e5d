"""Count the leaves, terms and worst-case reads of a k-d tree of kernel sums (a "field")."""

from typing import Any, NamedTuple

import numpy as np

from kriglet.codegen.field import layout
from kriglet.codegen.field.cells import is_leaf
from kriglet.codegen.field.reduced import ReducedField


class QueryCost(NamedTuple):
    """Splits passed, terms summed and words read, for one mean."""

    splits: int
    terms: int
    words: int


def summary(leaves: list[Any], worst: QueryCost, code: int, stack: int) -> dict[str, Any]:
    """The JSON values for either engine, given its bytes of code and stack."""
    splits, terms, words = map(int, worst)
    return {
        "leaves": len(leaves),
        "terms": sum(len(leaf.weights) for leaf in leaves),
        "runtime": {"code_bytes": code, "ram_bytes": layout.RAM_BYTES, "stack_bytes": stack},
        "worst_query": {"splits": splits, "terms": terms, "bytes_read": 4 * words},
    }


def work(field: ReducedField) -> dict[str, Any]:
    """What `export` prints: the sizes, and the most splits, terms and bytes of any query."""
    inputs, outputs = len(field.grid.span), field.outputs
    # The header, four words of each input, the leaf's head, and each output's sum and base.
    fixed = layout.HEADER_WORDS + 4 * inputs + 1 + outputs * (layout.SUM_WORDS + 2)
    per_term = outputs * (layout.term_words(inputs, 1) + 1)  # with its entry of the table
    sizes = [(cell.depth, len(cell.node.points)) for cell in field.cells() if is_leaf(cell.node)]
    costs = [(d, terms, fixed + layout.SPLIT_WORDS * d + per_term * terms) for d, terms in sizes]
    worst = QueryCost(*np.max(costs, axis=0))
    return summary(field.leaves(), worst, layout.CODE_BYTES, layout.STACK_BYTES)
