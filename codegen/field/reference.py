"""Evaluate a regressor's blob in Python integers, bit for bit as kg_field_evaluate.c does.

The "field" engine approximates a GP's mean and deviation by a k-d tree. Inputs become steps on a
grid, the tree leads to a leaf, and each output is that leaf's

    constant + Σⱼ weightⱼ · k(|x − pointⱼ|²), clipped to the leaf's range.
"""

from collections.abc import Sequence

from kriglet.codegen.field import layout
from kriglet.codegen.integers import exp2, signed
from kriglet.codegen.program import ELSEWHERE, ERROR_ARGUMENT, OUTSIDE, Answer, Call


class IntegerField:
    """Evaluates a field from its 32-bit words, laid out as in docs/internals/regressors.md."""

    def __init__(self, words: Sequence[int]) -> None:
        self._words = words
        self.inputs, self.outputs = words[0] & 0xFF, words[0] >> 8 & 0xFF
        self._log = bool(words[0] >> 16)

    def call(self, call: Call) -> Answer:
        """The status and the values for one operation: the means, or the means and deviations."""
        known = call.operation in (layout.MEAN, layout.MEAN_AND_STD)
        if not known or len(call.values) != self.inputs:
            return Answer(ERROR_ARGUMENT)
        status, means, stds = self.evaluate(call.values)
        return Answer(status, tuple(means if call.operation == layout.MEAN else means + stds))

    def evaluate(self, values: Sequence[int]) -> tuple[int, list[int], list[int]]:
        """The status, means and deviations; or, in a fleet, the number of the node to ask."""
        words = self._words
        placed = [place(words, i, value) for i, value in enumerate(values)]
        status = OUTSIDE if any(outside for _, outside in placed) else 0
        query = [step for step, _ in placed]

        at = descend(words, words[1], query)
        head = words[at]
        if head & 31 == layout.TAG_ELSEWHERE:
            return status | ELSEWHERE, [head >> 5], []

        table = layout.table_offset(self.inputs, self.outputs)
        terms = at + layout.leaf_words(self.outputs)
        spare = layout.product_shift(self.inputs)
        sums = sum_terms(words, head, terms, table, query, self.outputs, spare)
        results = []
        for channel, total in enumerate(sums):
            first = at + 1 + layout.SUM_WORDS * channel
            constant, low, high = map(signed, words[first : first + layout.SUM_WORDS])
            is_std = channel % 2
            value = signed(constant + (signed(total) >> (head >> (27 if is_std else 22) & 31)))
            value = low if value < low else min(value, high)
            base = 0 if is_std else long_at(words, layout.table_offset(self.inputs, channel // 2))
            results.append(exp2(value) if self._log else signed(base + value, 64))
        return status, results[0::2], results[1::2]


def sum_terms(
    words: Sequence[int],
    head: int,
    first: int,
    table: int,
    query: list[int],
    outputs: int,
    spare: int,
) -> list[int]:
    """Σ weight · k >> spare, for the mean and the deviation of each output.

    `first` and `table` are the offsets of the leaf's terms and of the kernel table. From bit 0,
    `head` has the tag (5 bits), the number of terms (7), the shift of coordinates (4), the table's
    first row (6), and the shifts of the mean's and the deviation's sums (5 each).
    """
    table += (head >> 16 & 63) * layout.TABLE_COLUMNS
    stride, shift = layout.term_words(len(query), outputs), head >> 12 & 15
    sums = [0] * (2 * outputs)
    axes = [(i // 2, 16 * (i % 2), (step >> shift) + 0x8000) for i, step in enumerate(query)]
    for at in range(first, first + (head >> 5 & 127) * stride, stride):
        square = 0
        for word, bit, step in axes:  # Each difference is 16 bits, signed.
            square += ((step - (words[at + word] >> bit) & 0xFFFF) - 0x8000) ** 2
        square = square & 0xFFFFFFFF or 1
        # The table has a row for each power of two of the squared distance, and 16 segments in a
        # row. An entry holds a value and its fall, for linear interpolation.
        zeros = 32 - square.bit_length()
        normal = square << zeros
        entry = words[table + zeros * layout.TABLE_COLUMNS + (normal >> 27 & 15)]
        kernel = (entry - (entry & 0xFFFF) * (normal >> 11 & 0xFFFF)) >> 16 & 0xFFFF
        for output in range(outputs):
            weights = words[at + stride - outputs + output] ^ 0x80008000  # two signed halves
            sums[2 * output] += ((weights >> 16) - 0x8000) * kernel >> spare
            sums[2 * output + 1] += ((weights & 0xFFFF) - 0x8000) * kernel >> spare
    return sums


def long_at(words: Sequence[int], at: int) -> int:
    """The unsigned 64-bit number in two words, the low one first."""
    return words[at] | words[at + 1] << 32


def place(words: Sequence[int], index: int, value: int) -> tuple[int, bool]:
    """An input's grid step, and whether it lay outside. A periodic input first wraps once."""
    at = layout.table_offset(index, 0)
    span, multiplier = words[at + 2 : at + 4]
    offset, period = value - signed(long_at(words, at), 64), long_at(words, at + 4)
    gap = -offset if offset < 0 else offset - span
    if 0 < gap <= period and 2 * gap + span > period:  # nearer to the domain if wrapped
        offset += period if offset < 0 else -period
    return min(max(offset, 0), span) * multiplier >> 32, not 0 <= offset <= span


def descend(words: Sequence[int], at: int, query: list[int]) -> int:
    """The offset of a query's leaf in the tree at `at`. `query` becomes relative to its cell."""
    while (tag := words[at] & 31) < len(query):  # a split, on that input; threshold above it
        if query[tag] < words[at] >> 5:
            at += layout.SPLIT_WORDS
        else:
            query[tag] -= words[at] >> 5
            at += words[at + 1]
    return at
