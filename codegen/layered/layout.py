"""Sizes and tags in the blob of a regressor held as a sum of k-d trees (layers).

A compact leaf has 16-bit kernel terms; a wide one has a polynomial (trend) and 32-bit weights. They
match kg_layered_layout.h. docs/internals/regressors.md gives the format.
"""

from kriglet.codegen.field.layout import TABLE_COLUMNS

ENGINE = 6  # its number in a blob's header

TAG_COMPACT, TAG_EMPTY, TAG_WIDE = 28, 29, 31  # the low 5 bits of a leaf's first word
LIMIT_WORDS = 6  # the starting value and the two clipping limits, of the mean and of the log std
LAYER_WORDS = 3  # a layer's length, its categories, and its number of trees
COMPACT_WORDS, WIDE_WORDS = 2, 10  # the head of each kind of leaf
WIDE_INPUT_WORDS, TREND_WORDS = 2, 3  # in a wide leaf: for each input, and each polynomial term
COMPACT_SPARE = 4  # Each product of a compact leaf is shifted right by this, to make room.
MAX_FACTORS = 8  # inputs in one term of a trend
SEGMENT_WORDS = 4  # the coefficients of a cubic
ROW_WORDS = TABLE_COLUMNS * SEGMENT_WORDS

# The most that its C takes on the ESP8266; tests/firmware/test_lx106.py holds it to these.
CODE_BYTES, STACK_BYTES = 11_776, 1024


def wide_words(inputs: int) -> int:
    """Words of a wide leaf before its terms."""
    return WIDE_WORDS + WIDE_INPUT_WORDS * inputs


def kernel_term_words(inputs: int) -> int:
    """Two coordinates to a word, then the mean's weight and the deviation's."""
    return (inputs + 1) // 2 + 2
