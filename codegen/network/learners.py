"""Cuts the online forecasters down to a node's sensors and integer unit, and to blob words."""

import numpy as np

from kriglet.codegen.network.reduced import reals
from kriglet.codegen.network.timebase import STEPS, Timebase
from kriglet.trainer.core.arrays import IntArray
from kriglet.trainer.network.learner import layout as at
from kriglet.trainer.network.learner.learner import Learners


def served_learners(
    whole: Learners, columns: IntArray, tick: float = 1, offset: int = 0
) -> Learners | None:
    """The learners of some sensors, for readings given as reading / tick − offset.

    columns: each one's number in `whole`, or −1 for an unmeasured place, whose learner idles.
    """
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
