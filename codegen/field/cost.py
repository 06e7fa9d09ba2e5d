"""What a field takes on a node."""

from typing import Any

import numpy as np

from kriglet.codegen.field import layout
from kriglet.codegen.field.reduced import ReducedField


def work(field: ReducedField) -> dict[str, Any]:
    """Its size, and the most that a mean costs."""
    inputs, outputs, cells = len(field.grid.span), field.outputs, field.leaf_cells()
    terms = np.array([len(cell.node.points) for cell in cells])
    depths = np.array([cell.depth for cell in cells])
    # A split's two words; a term's own words and one of the table; the header, each input's
    # origin, span and multiplier; the leaf's head, and each output's sum and base.
    words = 2 * depths + terms * outputs * (layout.term_words(inputs, 1) + 1)
    words += layout.HEADER_WORDS + 4 * inputs + 1 + outputs * (layout.SUM_WORDS + 2)
    return {
        "leaves": len(terms),
        "terms": int(terms.sum()),
        "runtime": {
            "code_bytes": layout.CODE_BYTES,
            "ram_bytes": layout.RAM_BYTES,
            "stack_bytes": layout.STACK_BYTES,
        },
        "worst_query": {
            "splits": int(depths.max()),
            "terms": int(terms.max()),
            "bytes_read": 4 * int(words.max()),
        },
    }
