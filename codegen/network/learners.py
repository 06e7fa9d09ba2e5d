"""The served sensors' learners in a device's ticks, and their words in a blob."""

import numpy as np

from kriglet.codegen.network.reduced import reals
from kriglet.codegen.network.timebase import STEPS, Timebase
from kriglet.trainer.core.arrays import IntArray
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.learner.learner import Learners


def served_learners(
    whole: Learners, columns: IntArray, tick: float = 1, offset: int = 0
) -> Learners | None:
    """columns: each served sensor's number in `whole`, or −1 for a place, whose learner idles."""
    if (columns < 0).all():
        return None
    own = whole.take(columns)
    own.constants[:, at.ORIGIN] = own.constants[:, at.ORIGIN] / tick - offset
    own.constants[:, at.SCALE] *= tick
    in_unit = [at.READING, at.FLOOR, at.CEILING, at.RESTING]
    values = own.states[:, in_unit]
    own.states[:, in_unit] = np.where(
        np.abs(values) < at.NO_LIMIT, np.rint(values / tick) - offset, values
    )
    return own


def learner_words(learners: Learners, time: Timebase) -> list[int]:
    """As docs/internals/forecasters.md lists them."""
    shape = learners.shape
    first = min(max(shape.learns_from - time.base, 0), STEPS) if shape.rows else 0
    words = [*reals(np.hstack([learners.constants, learners.states])), *shape[2:-1], first]
    return [*words, len(words) + 1]
