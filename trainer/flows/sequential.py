"""The paper's algorithm 1: each frame goes to its most probable pattern, old or new."""

from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.flows.chain import Chain

Fields = TypeVar("Fields")


class Fit(NamedTuple, Generic[Fields]):
    """labels: (t,) each frame's pattern. tails: the ν of the filter's Student's t."""

    fields: Fields
    chain: Chain
    labels: IntArray
    tails: int


class Learner(Protocol):
    """Fields that take frames one at a time."""

    def evidence(self, positions: FloatArray, velocities: FloatArray) -> FloatArray:
        """(k + 1,) the frame's joint log density under each pattern, and under a new one."""

    def absorb(self, pattern: int) -> None:
        """Add the frame last given to `evidence` to a pattern; k starts a new one."""


def assign(
    chain: Chain, learner: Learner, positions: FloatArray, velocities: FloatArray, most: int
) -> tuple[int, float]:
    """One step: the frame's pattern, and log P(pattern, frame | the frames before).

    No new pattern is opened once there are `most`.
    """
    scores = np.log(chain.after(chain.current)) + learner.evidence(positions, velocities)
    pattern = int(scores[: max(most, len(chain))].argmax())
    chain.step(pattern)
    learner.absorb(pattern)
    return pattern, float(scores[pattern])
