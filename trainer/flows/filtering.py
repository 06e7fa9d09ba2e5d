"""Hidden Markov model inference: the forward filter, and Viterbi's most probable path.

A state is one of k traffic patterns (maps of velocity), or last an unseen one. An observation is a
frame: the positions and velocities (readings) of all vehicles in a short interval. Evidence is its
log density.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.model import Columns
from kriglet.trainer.flows.frames import Frames, chunks

# The degrees of freedom ν that a reading's Student-t may have. A device takes even ones up to 60.
FREEDOMS = (4, 6, 8, 12, 20, 60)
FLOOR = 600  # nats by which the best known pattern may trail an unseen one; e⁻⁷⁴⁵ underflows
_SAMPLE = 4000  # readings that choose ν, which bounds the time

# positions (n, 2) -> the mean and a reading's deviation along the axes, each (n, k + 1, 2).
Predict = Callable[[FloatArray], tuple[FloatArray, FloatArray]]


def log_student(errors: FloatArray, variances: FloatArray, freedom: float) -> FloatArray:
    """(...) log density of a bivariate Student's t with ν = `freedom`, from (..., 2) arrays.

    p = ν / (2π (ν − 2) σ₁σ₂) · (1 + Σ (error / σ)² / (ν − 2))^−(ν/2 + 1)
    """
    squares = errors**2 / variances
    log_kernel = np.log1p((squares[..., 0] + squares[..., 1]) / (freedom - 2))
    log_peak = np.log(freedom / (2 * np.pi * (freedom - 2)))
    log_scale = np.log(variances[..., 0] * variances[..., 1]) / 2
    return log_peak - log_scale - (freedom / 2 + 1) * log_kernel


def best_freedom(
    errors: FloatArray, variances: FloatArray, choices: tuple[int, ...]
) -> tuple[float, int]:
    """The highest log likelihood of a sample of (n, 2) errors, and the ν that gives it."""
    rows = slice(None, None, -(-len(errors) // _SAMPLE))
    return max((float(log_student(errors[rows], variances[rows], v).sum()), v) for v in choices)


@dataclass(frozen=True)
class Recognition:
    """The forward filter's results for t frames, empty ones included, and k patterns.

    Attributes
    ----------
    time, readings : ndarray of shape (t,)
        Each frame's start, and how many readings it held.
    probabilities, next_probabilities : ndarray of shape (t, k + 1)
        Of each pattern and, last, of one never seen: in this frame and in the next, given the
        frames so far.
    log_likelihood : ndarray of shape (t,)
        The log density of a frame's velocities, given the frames before it.
    """

    time: FloatArray
    readings: IntArray
    probabilities: FloatArray
    next_probabilities: FloatArray
    log_likelihood: FloatArray

    @property
    def pattern(self) -> IntArray:
        """(t,) the most probable of the known patterns."""
        return self.probabilities[:, :-1].argmax(axis=1)

    @property
    def next_pattern(self) -> IntArray:
        """(t,) the known pattern most likely in the frame after."""
        return self.next_probabilities[:, :-1].argmax(axis=1)

    @property
    def novelty(self) -> FloatArray:
        """(t,) the probability that a frame shows none of the known patterns."""
        return self.probabilities[:, -1]


def frame_columns(
    probabilities: FloatArray, pattern: IntArray, next_pattern: IntArray, index: FloatArray
) -> Columns:
    """Per-frame results as columns for table rows, whose frames are `index`; NaN if it has none."""
    known = (index >= 0) & (index < len(pattern))
    rows = np.where(known, index, 0).astype(np.int64)
    columns = {
        "pattern": pattern[rows],
        "probability": probabilities[rows, pattern[rows]],
        "next_pattern": next_pattern[rows],
        "novelty": probabilities[rows, -1],
    }
    return {k: v if known.all() else np.where(known, v, np.nan) for k, v in columns.items()}


@dataclass(frozen=True)
class ForwardFilter:
    """A hidden Markov model of k patterns and an unseen one. Given the pattern, a frame's readings
    are independent, with Student-t errors of `freedom` degrees of freedom.

    axes: (2, 2) a rotation; `velocities @ axes` is what `predict` describes.
    start: (k + 1,) the probabilities before the first frame. matrix: the transition matrix A.
    """

    predict: Predict
    axes: FloatArray
    freedom: int
    start: FloatArray
    matrix: FloatArray

    def reading_evidence(self, positions: FloatArray, velocities: FloatArray) -> FloatArray:
        """(n, k + 1) each reading's log density under each pattern."""
        mean, std = self.predict(positions)
        return log_student((velocities @ self.axes)[:, None] - mean, std**2, self.freedom)

    def evidence(self, frames: Frames) -> FloatArray:
        """(t, k + 1) each frame's log density under each pattern."""
        total, frame = np.zeros((len(frames), len(self.start))), frames.frame_of_reading
        for rows in chunks(len(frame)):
            each = self.reading_evidence(frames.positions[rows], frames.velocities[rows])
            np.add.at(total, frame[rows], each)
        return total

    def forward(self, evidence: FloatArray) -> tuple[FloatArray, FloatArray]:
        """pₜ ∝ (pₜ₋₁ A) · exp(evidenceₜ), (t, k + 1), and the logarithms of the (t,) sums."""
        peak = evidence.max(axis=1)
        # The floor keeps the known patterns in order, however much better an unseen one fits.
        below = evidence - peak[:, None]
        below[:, :-1] += np.maximum(-FLOOR - below[:, :-1].max(axis=1, keepdims=True), 0)
        probabilities, sums, last = np.exp(below), np.empty(len(evidence)), self.start
        for t, row in enumerate(probabilities):
            row *= last @ self.matrix
            sums[t] = row.sum()
            row /= sums[t]
            last = row
        return probabilities, peak + np.log(sums)

    def recognise(self, frames: Frames, length: float) -> Recognition:
        """Run over frames in rising order, and over the empty ones between them."""
        index = frames.numbers - frames.numbers[0]
        evidence = np.zeros((index[-1] + 1, len(self.start)))
        evidence[index] = self.evidence(frames)
        probabilities, log_likelihood = self.forward(evidence)
        time = (frames.numbers[0] + np.arange(len(evidence))) * length
        readings = np.bincount(index, frames.sizes).astype(np.int64)
        ahead = probabilities @ self.matrix
        return Recognition(time, readings, probabilities, ahead, log_likelihood)

    def velocity(
        self, positions: FloatArray, probabilities: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The mean and deviation, each (n, 2), of a reading under a mixture of the patterns.

        `probabilities` is (k + 1,), or (n, k + 1) for a mixture at each position.
        """
        mean, std = self.predict(positions)
        mean, variance = mean @ self.axes.T, std**2 @ self.axes.T**2
        weights = probabilities[..., None]
        expected = (weights * mean).sum(axis=1)
        spread = (weights * (variance + (mean - expected[:, None]) ** 2)).sum(axis=1)
        return expected, np.sqrt(spread)


def viterbi(
    evidence: FloatArray, follows: BoolArray, start: FloatArray, matrix: FloatArray
) -> tuple[IntArray, float]:
    """The most probable (t,) patterns for (t, k) log densities, and their joint log probability.

    Where `follows` is false, the chain restarts from `start`.
    """
    joined, broken = np.log(matrix), np.tile(np.log(start), (len(start), 1))
    came_from, score = np.empty(evidence.shape, np.int64), np.zeros(len(start))
    for t, row in enumerate(evidence):
        ways = score[:, None] + (joined if follows[t] else broken)
        came_from[t] = ways.argmax(axis=0)
        score = ways.max(axis=0) + row
    path = np.full(len(evidence), score.argmax())
    for t in range(len(evidence) - 1, 0, -1):
        path[t - 1] = came_from[t, path[t]]
    return path, float(score.max())
