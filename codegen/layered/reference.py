"""Evaluate a regressor's blob in Python integers, bit for bit as kg_layered.c does.

The model is a sum of layers. In each, the categories pick a k-d tree and the numeric inputs a leaf,
which adds to the mean and the log std. A compact leaf is a constant plus 16-bit kernel terms, and a
wide one has 32-bit weights and a Chebyshev series too. Queries that reach the same wide leaf are
summed together, as it may have thousands of terms.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from kriglet.codegen.field import layout as field_layout
from kriglet.codegen.field.reference import descend, long_at, place, sum_terms
from kriglet.codegen.integers import exp2, signed
from kriglet.codegen.layered import layout, postprocess
from kriglet.codegen.layered.table import ONE
from kriglet.codegen.program import ELSEWHERE, ERROR_ARGUMENT, OUTSIDE, Answer, Call
from kriglet.trainer.core.arrays import IntArray

# 2^f − 1 in Q0.32, from f⁶ to f, for a log target's mean; and the most error that it has.
_EXP2_SEXTIC = (928268, 5354899, 41555749, 238307465, 1031777011, 2977043887)
FINE_EXP2_RELATIVE_ERROR = 1e-8
_AT_ONCE = 1 << 16  # products, to bound memory


class IntegerLayers:
    """Evaluates a layered model's words, which start at its header."""

    def __init__(self, words: Sequence[int]) -> None:
        self._words, self._signed = words, np.array(words, np.uint32).view(np.int32).astype(int)
        self._inputs, self._log = words[0] & 0xFF, bool(words[0] >> 16 & 1)
        self._block = postprocess.block_at(words)

    def run(self, calls: Sequence[Call]) -> list[Answer]:
        """Each call's status and mean, and for MEAN_AND_STD its deviation too."""
        known = (field_layout.MEAN, field_layout.MEAN_AND_STD)
        valid = [c.operation in known and len(c.values) == self._inputs for c in calls]
        results = iter(self._evaluate([c.values for c, ok in zip(calls, valid, strict=True) if ok]))
        answers = [next(results) if ok else Answer(ERROR_ARGUMENT) for ok in valid]
        return [
            Answer(answer.status, answer.values[: call.operation])  # MEAN is 1, and MEAN_AND_STD 2.
            for call, answer in zip(calls, answers, strict=True)
        ]

    def _evaluate(self, queries: list[tuple[int, ...]]) -> list[Answer]:
        """Sum each layer's leaf, clip the sums, undo their logarithms, and then extrapolate."""
        words, limits = self._words, self._words[1]
        start, low, high = self._signed[limits : limits + layout.LIMIT_WORDS].reshape(2, 3).T
        placed, totals = list(map(self._place, queries)), np.tile(start, (len(queries), 1))
        layer, owners = limits + layout.LIMIT_WORDS, dict[int, int]()
        while layer < len(words):
            length, categories, trees = words[layer : layer + layout.LAYER_WORDS]
            directory, arrivals = layer + layout.LAYER_WORDS, defaultdict(list)
            for row, (values, (steps, _)) in enumerate(zip(queries, placed, strict=True)):
                number = self._tree_number(values, categories)
                if root := words[directory + (number if number < trees else 0)]:
                    node = descend(words, layer + root, query := list(steps))
                    arrivals[node].append((row, *query))
            for node, arrived in arrivals.items():
                rows, steps_in = np.hsplit(np.array(arrived), [1])
                if (tag := words[node] & 31) == field_layout.TAG_ELSEWHERE:
                    owners = dict.fromkeys(rows[:, 0].tolist(), words[node] >> 5) | owners
                elif tag == layout.TAG_WIDE:
                    totals[rows[:, 0]] += self._wide(node, directory + trees, steps_in)
                elif tag == layout.TAG_COMPACT:
                    for row, *query in arrived:
                        totals[row] += self._compact(node, directory + trees, query)
            layer += length
        base = signed(long_at(words, field_layout.table_offset(self._inputs, 0)), 64)
        answers = []  # The totals wrap at 32 bits, as the C's do.
        for row, (mean, std) in enumerate(np.clip(totals.astype(np.int32), low, high).tolist()):
            status, mean = placed[row][1], exp2(mean, _EXP2_SEXTIC) if self._log else base + mean
            if row in owners:
                answers.append(Answer(status | ELSEWHERE, (owners[row],)))
                continue
            std = exp2(std)
            if self._block is not None:
                answer = status, mean, std
                status, mean, std = postprocess.applied(words, self._block, queries[row], *answer)
            answers.append(Answer(status, (mean, std)))
        return answers

    def _place(self, values: Sequence[int]) -> tuple[list[int], int]:
        """The numeric inputs' grid steps, and the status."""
        steps, status = [], 0
        for index, value in enumerate(values):
            step, outside = place(self._words, index, value)
            if self._words[field_layout.table_offset(index, 0) + 3]:  # its multiplier
                steps.append(step)
            status |= OUTSIDE * outside
        if self._block is not None:
            steps = postprocess.with_logarithms(self._words, self._block, steps)
        return steps, status

    def _tree_number(self, values: Sequence[int], categories: int) -> int:
        """The levels as the digits of a mixed-radix number. One out of range counts as 0."""
        number = 0
        for index, level in enumerate(values):
            if categories >> index & 1:
                last = self._words[field_layout.table_offset(index, 0) + 2]
                number = number * (last + 1) + (level if 0 <= level <= last else 0) & 0xFFFFFFFF
        return number

    def _compact(self, node: int, table: int, query: list[int]) -> list[int]:
        """What the compact leaf at `node` adds to the two sums."""
        (head, constants), spare = self._words[node : node + 2], layout.COMPACT_SPARE
        mean, std = sum_terms(self._words, head, node + 2, table, query, 1, spare)
        return [
            signed(mean + (signed(constants >> 16, 16) << 16 - spare)) >> (head >> 22 & 31),
            signed(std + (signed(constants, 16) << 16 - spare)) >> (head >> 27),
        ]

    def _wide(self, node: int, table: int, steps: IntArray) -> IntArray:
        """(n, 2) what a wide leaf adds, at grid steps (n, d) within its cell."""
        words, inputs = self._words, steps.shape[1]
        head, scales = words[node : node + 2]  # bit fields, packed by quantize.py's `_wide_words`
        trend_at = node + layout.wide_words(inputs)
        kernel_at = trend_at + layout.TREND_WORDS * (head >> 5 & 8191)
        stride = layout.kernel_term_words(inputs)
        stretch, shrink = np.array(words[node + layout.WIDE_WORDS : trend_at], int).reshape(-1, 2).T
        trend = self._signed[trend_at:kernel_at].reshape(-1, layout.TREND_WORDS)
        sums = _sum_trend(trend, (steps * stretch - 2**31).T)
        if count := head >> 18 & 8191:
            terms = self._signed[kernel_at : kernel_at + count * stride].reshape(count, stride)
            rows = self._signed[table + (scales >> 15 & 127) * layout.ROW_WORDS :]
            least = 1 << 31 - (scales >> 10 & 31)
            queries = steps * stretch * shrink >> 32
            parts = np.array_split(queries, 1 + count * len(steps) // _AT_ONCE)
            sums += np.concatenate([_sum_kernel(terms, rows, least, part) for part in parts])
        for channel, at in enumerate((node + 2, node + 6)):
            constant, shift = signed(long_at(words, at), 64), scales >> 5 * channel & 31
            low, high = self._signed[at + 2 : at + 4]
            sums[:, channel] = np.clip((sums[:, channel] + constant) >> shift, low, high)
        return sums


def _times(a: IntArray, b: IntArray) -> IntArray:
    """a · b / 2^32, without the product of the low halves."""
    a_high, b_high = a >> 16, b >> 16
    return a_high * b_high + (a_high * (b & 0xFFFF) >> 16) + ((a & 0xFFFF) * b_high >> 16)


def _sum_trend(terms: IntArray, x: IntArray) -> IntArray:
    """(n, 2) Σ weight · term by Chebyshev's recurrence (see `step_to`), for x (d, n) in Q31."""
    sums = np.zeros((2, x.shape[1]), np.int64)
    values, before = ([np.full(x.shape[1], ONE)] * (layout.MAX_FACTORS + 1) for _ in range(2))
    for step, weights in zip(terms[:, 0].tolist(), terms[:, 1:, None], strict=True):
        axis, depth = step & 31, (step >> 5 & 7) + 1
        if step < 0:  # T_k+1 = 2x T_k − T_k−1; otherwise a new factor, T_1 = x
            higher = 4 * _times(values[depth], x[axis]) - before[depth]
            before[depth], values[depth] = values[depth], higher
        else:
            before[depth], values[depth] = values[depth - 1], 2 * _times(values[depth - 1], x[axis])
        sums += _times(weights, values[depth])
    return sums.T


def _sum_kernel(terms: IntArray, rows: IntArray, least: int, queries: IntArray) -> IntArray:
    """(n, 2) Σ weight · kernel by the table's cubics, for queries (n, d) in the leaf's steps."""
    points = terms[:, :-2].astype("<i4").view("<i2")
    squares = np.full((len(queries), len(terms)), least)
    for axis in range(queries.shape[1]):
        squares += (queries[:, axis, None] - points[:, axis]) ** 2
    zeros = 32 - np.frexp(squares)[1].astype(np.int64)  # Leading zeros pick the table's row,
    normal = squares << zeros  # the next 4 bits after the top one a segment, and the rest its x.
    at = zeros * layout.ROW_WORDS + layout.SEGMENT_WORDS * (normal >> 27 & 15)
    fraction = (normal & (1 << 27) - 1) << 4
    value = rows[at + 2] + (rows[at + 3] * (fraction >> 16) >> 11)
    value = rows[at] + _times(rows[at + 1] + _times(value, fraction), fraction)
    return np.column_stack([_times(weights, value).sum(axis=1) for weights in terms[:, -2:].T])
