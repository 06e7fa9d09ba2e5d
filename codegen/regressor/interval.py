"""A regressor's 95 % interval from its integer mean and std, bit for bit as kg_field_interval.c.

It is mean ± 1.96 std. For a skewed target its ends are interpolated by std / mean, in a table
that lies among the model's 32-bit `words`.
"""

from collections.abc import Sequence

import numpy as np

from kriglet.codegen.field import layout
from kriglet.codegen.integers import signed
from kriglet.codegen.layered import postprocess
from kriglet.trainer.surfaces.intervals import OCTAVES, Z95, SkewedIntervals

WORDS = 49  # of the table: one for each quarter of an octave of std / mean, from 2⁻⁸ to 2⁴
_NORMAL = round(Z95 * 2**28)  # Q4.28


def with_table(words: list[int], intervals: SkewedIntervals | None) -> list[int]:
    """A model's words, with the table of its skewed intervals if it has such.

    An entry's high half is how far below the mean the interval starts, in means, Q1.15. Its low
    half is how far above the mean it ends, in deviations, Q4.12.
    """
    if intervals is None:
        return words
    ratios = 2 ** np.linspace(OCTAVES[0], OCTAVES[-1], WORDS)
    low, high = intervals.ends(np.ones(WORDS), ratios)
    below = np.round(np.clip(1 - low, 0, 1) * 2**15).astype(np.int64)
    above = np.round(np.clip((high - 1) / ratios * 2**12, 0, 2**16 - 1)).astype(np.int64)
    return with_words(words, (below << 16 | above).tolist())


def with_words(words: list[int], extra: Sequence[int]) -> list[int]:
    """A model's words, with `extra` just before its tree or limits, whose offset is word 1."""
    shape, at = words[:2]
    return [shape, at + len(extra), *words[2:at], *extra, *words[at:]]


def has_table(words: Sequence[int]) -> bool:
    """Whether a model has the table. All else before its tree comes in rows of 16 words."""
    header = layout.table_offset(words[0] & 0xFF, words[0] >> 8 & 0xFF)
    return (words[1] - header) % layout.TABLE_COLUMNS == WORDS % layout.TABLE_COLUMNS


def ends(words: Sequence[int], mean: int, std: int) -> tuple[int, ...]:
    """The interval's low and high end, clipped to any limits in the model's `words`."""
    normal = _times(std << 4, _NORMAL)
    pair = _skewed_ends(words, mean, std) if has_table(words) else (mean - normal, mean + normal)
    return tuple(postprocess.limited(words, signed(end, 64)) for end in pair)


def _skewed_ends(words: Sequence[int], mean: int, std: int) -> tuple[int, int]:
    """From the table's entries, interpolated at log₂(std / mean)."""
    mean, std = max(mean, 0), max(std, 0)
    # The place in the table: log₂(std / mean) + 8 in Q14, so that an entry spans 4096.
    place = min(max(_log2(std) - _log2(mean) + (8 << 14), 0), (12 << 14) - 1)
    first, second = words[words[1] - WORDS + (place >> 12) :][:2]
    below, above = (
        (first >> bit & 0xFFFF) * (4096 - place % 4096) + (second >> bit & 0xFFFF) * (place % 4096)
        for bit in (16, 0)
    )
    # Below the table's least ratio, the low end keeps its distance in deviations.
    low = mean - _times((mean if std > mean >> 8 else std << 8) << 1, below << 4)
    return low, mean + _times(std << 4, above << 4)


def _times(value: int, fraction: int) -> int:
    """value · fraction / 2³², with the value as the C's unsigned 64 bits."""
    return value % 2**64 * fraction >> 32


def _log2(value: int) -> int:
    """log₂ in Q6.14, within 0.008 for a value of at least 1."""
    whole = (value | 1).bit_length() - 1
    fraction = (value | 1) << 14 >> whole & 0x3FFF
    return (whole << 14) + fraction + (fraction * (0x4000 - fraction) * 11 >> 19)
