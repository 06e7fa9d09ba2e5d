"""Sizes and tags in the blob of a regressor held as one k-d tree of kernel sums (a "field").

They match kg_field_layout.h. docs/internals/regressors.md gives the format.
"""

ENGINE = 1  # its number in a blob's header
MEAN, MEAN_AND_STD = 1, 2  # its operations
INTERVAL = 3  # not an operation: the number by which `verify` calls the C's NAME_interval

MAX_INPUTS, MAX_OUTPUTS, MAX_DEPTH = 24, 8, 32  # the sizes of arrays on the C's stack
MAX_TERMS = 127  # in a leaf, whose first word has 7 bits for their number
HEADER_WORDS, INPUT_WORDS, OUTPUT_WORDS, SPLIT_WORDS = 2, 7, 3, 2  # 32-bit words of each
SUM_WORDS = 3  # a constant and two limits, for each mean and each deviation of a leaf
TAG_ELSEWHERE, TAG_LEAF = 30, 31  # A tree node's low 5 bits; a split has its input's index there.
TABLE_COLUMNS, TABLE_WINDOW = 16, 32  # the kernel table's entries in a row, and rows for a leaf

# The most that its C takes on the ESP8266; tests/firmware/test_lx106.py holds it to these.
CODE_BYTES, RAM_BYTES, STACK_BYTES = 4096, 20, 512


def table_offset(inputs: int, outputs: int) -> int:
    """Words before the kernel table."""
    return HEADER_WORDS + INPUT_WORDS * inputs + OUTPUT_WORDS * outputs


def leaf_words(outputs: int) -> int:
    """Words of a leaf before its terms: the head, and two sums for each output."""
    return 1 + 2 * SUM_WORDS * outputs


def term_words(inputs: int, outputs: int) -> int:
    """Two coordinates to a word, then one word of weights for each output."""
    return (inputs + 1) // 2 + outputs


def product_shift(inputs: int) -> int:
    """Each product of a weight and a kernel value is shifted right by this before it is summed.

    Leaves of three or more inputs have more terms, and need the headroom; the others skip it.
    """
    return 4 if inputs > 2 else 0
