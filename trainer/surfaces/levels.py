"""A category's levels: their labels, and the numbers that models and nodes know them by.

Levels are numbered from 1 in the order of their labels. 0 is a level that is blank or unseen.
"""

import logging
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from kriglet.trainer.core.arrays import FloatArray, IntArray

logger = logging.getLogger(__name__)

Levels = Mapping[int, Sequence[str]]  # an input's index -> its labels
UNKNOWN = 0  # the number of a blank or unseen level
_NAMED = 4  # labels that a message lists


def label_of(value: object) -> str:
    """Trimmed text. A whole number is the same label whether it was kept as 3 or as 3.0."""
    text = " ".join(str(value).split())
    return whole[1] if (whole := re.fullmatch(r"(-?\d+)[.,]0{1,2}", text)) else text


def loose_key(label: str) -> str:
    """A key that ignores case, Unicode compatibility forms and a final full stop."""
    return unicodedata.normalize("NFKC", label).casefold().rstrip(".")


def numbered(
    name: str | None, labels: Sequence[str], codes: IntArray, known: Sequence[str]
) -> FloatArray:
    """The (n,) level numbers of rows whose `codes` index `labels`, with −1 for a blank.

    A label whose `loose_key` matches that of just one `known` label counts as that one. Given the
    column's `name`, it warns of unknown labels.
    """
    exact = {label: number for number, label in enumerate(known, 1)}
    spellings = Counter(loose_key(label) for label in known)
    loose = {loose_key(k): number for k, number in exact.items() if spellings[loose_key(k)] == 1}
    labels = list(map(label_of, labels))
    numbers = [exact.get(label) or loose.get(loose_key(label), UNKNOWN) for label in labels]
    levels = np.array([*numbers, UNKNOWN], float)[codes]
    if name is not None and (count := int((levels == UNKNOWN).sum())):
        unseen = [labels[i] if i >= 0 else "" for i in np.unique(codes[levels == UNKNOWN])]
        logger.warning(
            '"%s" is blank, or has a level that the model has not seen, in %s of %s rows (%s). '
            "They are predicted from the other inputs, with a wider interval.",
            *(name, f"{count:,}", f"{len(levels):,}", quoted_labels(unseen)),
        )
    return levels


def quoted_labels(labels: Iterable[str]) -> str:
    """The first few labels in quotes, for a message."""
    texts = [f'"{label[:40]}"' if label else "blank" for label in labels]
    return ", ".join(texts[:_NAMED]) + (", …" if len(texts) > _NAMED else "")


def labelled(points: FloatArray, levels: Levels) -> list[NDArray[Any]]:
    """The columns of points (n, d), with labels in place of the levels' numbers."""
    return [
        np.array(["", *levels[axis]], object)[column.astype(int)] if axis in levels else column
        for axis, column in enumerate(points.T)
    ]
