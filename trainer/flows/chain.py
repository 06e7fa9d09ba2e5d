"""The Markov chain of an infinite hidden Markov model (a hierarchical Dirichlet process).

A state is a traffic pattern, and an observation a frame: the vehicles' velocities in a short
interval. `assign` gives each frame in turn its most probable pattern (algorithm 1 of Chakraborty,
Guha, Lei and Nguyen, arXiv:2102.07695).
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from kriglet.trainer.core.archive import Record
from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray

Fields = TypeVar("Fields")


@dataclass
class Chain:
    """The counts of a hierarchical Dirichlet process over k patterns; index k is a new pattern.

    A transition either repeats an earlier one from the same pattern or, with weight α, asks the
    "oracle": the top-level process that all patterns share, which opens a new one with weight γ.

    moves: (k, k) nᵢⱼ, transitions from i to j. oracle: (k,) mⱼ, arrivals by way of the oracle.
    visits: (k,) Nⱼ, frames in each pattern.
    dynamics: False for a plain mixture (DP-GP), where a pattern does not depend on the last.
    current: the pattern of the frame before, or -1 if that frame was empty.
    """

    alpha: float = 1.0
    gamma: float = 1.0
    dynamics: bool = True
    moves: FloatArray = field(default_factory=lambda: np.zeros((0, 0)))
    oracle: FloatArray = field(default_factory=lambda: np.zeros(0))
    visits: FloatArray = field(default_factory=lambda: np.zeros(0))
    current: int = -1

    def __len__(self) -> int:
        return len(self.visits)

    def shares(self) -> FloatArray:
        """(k + 1,) (N, α) / (ΣN + α): what to expect when the frame before is unknown."""
        return np.append(self.visits, self.alpha) / (self.visits.sum() + self.alpha)

    def after(self, pattern: int) -> FloatArray:
        """(k + 1,) P(j | i) = (nᵢⱼ + α · oracle(j)) / (Σnᵢ + α); oracle = (m, γ) / (Σm + γ)."""
        if pattern < 0 or not self.dynamics:
            return self.shares()
        moves = np.append(self.moves[pattern], 0)
        oracle = np.append(self.oracle, self.gamma) / (self.oracle.sum() + self.gamma)
        return (moves + self.alpha * oracle) / (moves.sum() + self.alpha)

    def step(self, pattern: int) -> None:
        """Count a frame. It counts for the oracle too if that is the more probable route to it."""
        if pattern == len(self):
            self.moves = np.pad(self.moves, (0, 1))
            self.oracle, self.visits = np.append(self.oracle, 0), np.append(self.visits, 0)
        direct = self.moves[self.current, pattern] if self.current >= 0 else 0
        by_oracle = self.alpha * self.oracle[pattern] / (self.oracle.sum() + self.gamma)
        self.oracle[pattern] += direct == 0 or by_oracle > direct
        if self.current >= 0:
            self.moves[self.current, pattern] += 1
        self.visits[pattern] += 1
        self.current = pattern

    def walk(self, labels: IntArray, follows: BoolArray) -> None:
        """Count frames with these patterns. Where `follows` is false, no transition is counted."""
        for label, joined in zip(labels.tolist(), follows.tolist(), strict=True):
            self.current = self.current if joined else -1
            self.step(label)

    def recounted(self, labels: IntArray, follows: BoolArray) -> Self:
        """The counts of another sequence, whose patterns run from 0 with none unused."""
        k = int(labels.max()) + 1
        counts = np.zeros((k, k)), np.zeros(k), np.zeros(k)
        chain = type(self)(self.alpha, self.gamma, self.dynamics, *counts)
        chain.walk(labels, follows)
        return chain

    def relabelled(self, names: IntArray) -> Self:
        """The counts when pattern i becomes names[i]. Patterns given one number are merged."""
        member = np.eye(names.max() + 1)[names]
        counts = member.T @ self.moves @ member, self.oracle @ member, self.visits @ member
        current = int(names[self.current]) if self.current >= 0 else -1
        return type(self)(self.alpha, self.gamma, self.dynamics, *counts, current)

    def matrix(self) -> FloatArray:
        """(k + 1, k + 1) transition matrix. A new pattern persists as the others do on average."""
        rows = np.array([self.after(i) for i in [*range(len(self)), -1]])
        if self.dynamics:
            stay = np.trace(self.moves) / (self.moves.sum() + self.alpha)
            rows[-1] *= 1 - stay
            rows[-1, -1] += stay
        return rows

    def to_record(self) -> Record:
        values = {name: getattr(self, name) for name in ("alpha", "gamma", "dynamics", "current")}
        return Record(values, {"moves": self.moves, "oracle": self.oracle, "visits": self.visits})

    @classmethod
    def from_record(cls, record: Record) -> Self:
        members: dict[str, Any] = {**record.values, **record.arrays}
        chain = cls(**members)
        k = len(chain)
        if chain.moves.shape != (k, k) or chain.oracle.shape != (k,) or not -1 <= chain.current < k:
            raise ValueError("the chain's counts do not fit together")
        if not (chain.matrix() > 0).all():
            raise ValueError("the chain's counts are not counts")
        return chain


class FlowFit(NamedTuple, Generic[Fields]):
    """labels: (t,) each frame's pattern. freedom: the ν of a reading's Student-t error."""

    fields: Fields
    chain: Chain
    labels: IntArray
    freedom: int


class FrameLearner(Protocol):
    """The patterns' maps of velocity (fields), learnt one frame at a time."""

    def evidence(self, positions: FloatArray, velocities: FloatArray) -> FloatArray:
        """(k + 1,) the frame's joint log density under each pattern, and under a new one."""

    def absorb(self, pattern: int) -> None:
        """Add the frame last given to `evidence` to a pattern; k starts a new one."""


def assign(
    chain: Chain, learner: FrameLearner, frame: Sequence[FloatArray], follows: bool, most: int
) -> tuple[int, float]:
    """Give a frame the pattern j that maximises log P(j | previous) + log p(frame | j).

    Returns j and that maximum. No new pattern is opened once there are `most`.
    """
    chain.current = chain.current if follows else -1
    scores = np.log(chain.after(chain.current)) + learner.evidence(*frame)
    pattern = int(scores[: max(most, len(chain))].argmax())
    chain.step(pattern)
    learner.absorb(pattern)
    return pattern, float(scores[pattern])
