"""Correct a regressor's drift from reference readings in integers, bit for bit as kg_drift.c.

    reference − mean = offset + gain · lever + noise,   where lever = mean − centre

The offset and gain are random walks, with a Kalman filter for each hypothesis: the likeliest (the
leader), an earlier jump (the rival), a jump just now, and no drift (steady). Likelihoods set their
odds. trainer/surfaces/drift.py (`floats`) has the same filter in floats, and explains the
constants. A `Number` is the C's software float, so each formula keeps the order of the C's steps.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

from kriglet.codegen.blob import Blob
from kriglet.codegen.field import layout
from kriglet.codegen.filter import real
from kriglet.codegen.filter.number import ONE, ZERO, Number
from kriglet.codegen.integers import signed
from kriglet.codegen.layered import postprocess
from kriglet.codegen.program import ERROR_ARGUMENT, Answer
from kriglet.codegen.regressor import interval
from kriglet.trainer.surfaces import drift as floats
from kriglet.trainer.surfaces.postprocess import LEAST_SHARE, MOST_RATIO

OPERATION = 16  # KG_DRIFT_OPERATION: the filter's number among a device's calls
BLOCK_WORDS = 16  # the constants in a blob, padded so that `interval.has_table` still works
FRESH = (0,) * 8  # the state before any reference, as the 64-bit values of a call
GAIN_ONE = 1 << 24  # KG_DRIFT_ONE: a gain of 1
_MARK = int.from_bytes(b"DRFT", "little")
_WORD = 0xFFFFFFFF


def block_for(drift: floats.Drift | None, decimals: int) -> list[int]:
    """The filter's constants as words of a blob; none for a model with no dates."""
    if drift is None:
        return []
    sizes = [value * 10.0**decimals for value in (drift.error, drift.spread, drift.centre)]
    block = [_MARK, drift.epoch, *map(real.to_word, (drift.rate, *sizes))]
    return block + [0] * (BLOCK_WORDS - len(block))


def block_in(body: Sequence[int]) -> list[int]:
    """Those words of a blob, if it has them. They lie before the interval table and the tree, where
    an older runtime takes them for a row of the kernel's table that no leaf uses."""
    at = body[1] - BLOCK_WORDS - interval.WORDS * interval.has_table(body)
    is_dated = at >= layout.table_offset(body[0] & 0xFF, 1) and body[at] == _MARK
    return list(body[at : at + BLOCK_WORDS]) if is_dated else []


def answer(blob: Blob, values: Sequence[int]) -> Answer:
    """The answer to a call of (state, time, mean, std), and perhaps a reference reading.

    It holds the corrected mean and std, the offset, the gain and the last reference's time; and
    after a reference, the new state.
    """
    if len(values) not in (11, 12) or blob.body[0] >> 8 & 0xFF != 1:  # It takes one output only.
        return Answer(ERROR_ARGUMENT)
    state, (time, mean, std, *reference) = values[:8], values[8:]
    time &= _WORD
    results = _DriftState(blob, state, time, mean, std).corrected(mean, std)
    results += _DriftState(blob, state, 0, 0, 0).terms()
    if reference:
        results += _DriftState(blob, state, time, mean, std, True).learnt(time, reference[0] - mean)
    return Answer(0, results)


def _word(x: Number) -> int:
    """A number as the state stores it: the mantissa's top 24 bits, and 8 of the exponent."""
    mantissa, exponent = x.real[0] >> 7, x.real[1] + 7
    return 0 if exponent < -128 else (mantissa << 8 | exponent & 0xFF) & _WORD


class _Factored(NamedTuple):
    """A hypothesis: its odds, its offset and gain, and their covariance in the factors U D U', with
    U = [[1, coupling], [0, 1]] and D = diag(offset_variance, gain_variance)."""

    odds: Number
    offset: Number = ZERO
    gain: Number = ZERO
    offset_variance: Number = ZERO
    coupling: Number = ZERO
    gain_variance: Number = ZERO

    def walked(self, offset_step: Number, gain_step: Number) -> Self:
        """After a step of the random walks: those variances join the covariance's diagonal."""
        total = self.gain_variance + gain_step
        coupling = self.gain_variance * self.coupling / total
        added = offset_step + gain_step * self.coupling * coupling
        return self._replace(
            offset_variance=self.offset_variance + added, coupling=coupling, gain_variance=total
        )

    def observed(self, lever: Number, residual: Number, noise: Number) -> Self:
        """Bierman's update, for residual = offset + gain · lever + an error of variance `noise`.

        The odds are multiplied by the likelihood, as in the trainer's `Hypothesis.observed`.
        """
        odds, offset, gain, offset_variance, coupling, gain_variance = self
        innovation, loading = residual - offset - gain * lever, coupling + lever
        pull = gain_variance * loading
        variance = noise + offset_variance + pull * loading
        q = innovation * innovation / variance * floats.TAIL  # for a Student's t likelihood
        power = 1 + q
        for _ in range(3):  # to the 8th
            power *= power
        odds *= floats.OUTLIER + (noise / variance) ** 0.5 / power
        noise += noise * (q * q)  # so that an outlier counts for little
        partial = noise + offset_variance
        total = partial + pull * loading
        innovation /= total
        share = offset_variance / partial
        return type(self)(
            odds,
            offset + (offset_variance + pull * coupling) * innovation,
            gain + pull * innovation,
            noise * share,
            coupling - share * loading,
            gain_variance * (partial / total),
        )


class _DriftState:
    """The filter for one call, as the C's `begin` leaves it: the given state, or a fresh one if
    that is another model's, brought forward to `time`. `mean` and `std` are the regressor's own."""

    def __init__(
        self, blob: Blob, state: Sequence[int], time: int, mean: int, std: int, learns: bool = False
    ) -> None:
        self.body, self.is_skewed = blob.body, interval.has_table(blob.body)
        is_dated = bool(stored := block_in(blob.body))
        epoch, *block = stored[1:6] or [0] * 5
        self.id, self.earliest = blob.id & _WORD | 1, epoch if is_dated else floats.EARLIEST
        *words, self.since, kept_id = (v >> shift & _WORD for v in state for shift in (0, 32))
        if is_new := kept_id != self.id:
            words, self.since = [0] * len(words), epoch
        numbers = map(Number.from_word, (*block, *words))
        rate, error, spread, centre, kept_centre, self.steady_odds, *cells = numbers
        self.leader, self.rival = _Factored(*cells[:6]), _Factored(*cells[6:])
        elapsed = max(time - self.since, 0) if self.since else 0
        given = min(elapsed, floats.LONGEST_GAP) if learns else elapsed, mean, std, is_new
        self.elapsed, self.mean, self.std, self.is_new = map(Number.of, given)
        if not is_dated:  # The first reference gives the centre, and the deviation the error.
            centre, error = kept_centre + self.mean * self.is_new, self.std + 1
            spread = (self.mean * self.mean + centre * centre + error * error) ** 0.5
            rate = ONE * floats.UNDATED_RATE
        self.centre, self.lever = centre, self.mean - centre
        self.error_2, self.spread_2 = error * error, spread * spread
        if is_dated or learns:  # The random walks' step, and a new sensor's prior.
            seconds = self.elapsed + self.is_new * floats.HEAD_START
            step = (rate * seconds + self.is_new * floats.START) * self.error_2
            steps = step, step / self.spread_2 * floats.GAIN_SHARE
            self.leader, self.rival = self.leader.walked(*steps), self.rival.walked(*steps)

    def _shift(self) -> Any:
        """The correction of the mean: the leader's, shrunk by the odds that nothing drifts."""
        return (self.leader.offset + self.leader.gain * self.lever) / (1 + self.steady_odds)

    def corrected(self, mean: int, std: int) -> tuple[int, ...]:
        """The corrected mean and deviation, as from `kg_drift_correct`."""
        shift, loading = self._shift(), self.leader.coupling + self.lever
        variance = self.leader.offset_variance + self.leader.gain_variance * loading * loading
        widening = variance / ((variance + self.std * self.std) ** 0.5 + self.std)
        if self.is_skewed:  # A target that cannot be negative keeps its mean above 0.
            room = self.mean - self.mean * LEAST_SHARE
            shift = max(shift + room, ZERO) - room
            room = max((self.mean + shift) * MOST_RATIO - self.std, ZERO)
            widening -= max(widening - room, ZERO)
        moved = postprocess.limited(self.body, signed(mean + round(shift), 64))
        return moved, signed(std + round(widening), 64)

    def terms(self) -> tuple[int, ...]:
        """The offset, gain and last time, as from `kg_drift_report`. The mean given must be 0."""
        gain = 1 + self.leader.gain / (1 + self.steady_odds)
        return round(self._shift()), round(gain * GAIN_ONE), self.since

    def learnt(self, time: int, difference: int) -> tuple[int, ...]:
        """The state after a reference `difference` above the mean, as by `kg_drift_learn`."""
        residual, lever, leader = Number.of(signed(difference, 64)), self.lever, self.leader
        noise = self.error_2 * (1 + lever * lever / self.spread_2 * floats.LEVEL_SHARE)
        variance = self.std * self.std
        noise += variance * (variance / noise) * floats.FAR_SHARE
        gap = 1 + self.elapsed * floats.FADING
        steady_odds = floats.STEADY_BEGINS + self.steady_odds
        steady_odds += self.is_new * floats.STEADY_START
        innovation = residual - leader.offset - leader.gain * lever
        square, scale = innovation * innovation, self.spread_2 * floats.JUMP
        leader, rival, jumped, steady = (
            hypothesis.observed(lever, residual, noise)
            for hypothesis in (
                leader._replace(odds=ONE),
                self.rival._replace(odds=self.rival.odds / gap),
                _Factored(ZERO, *leader[1:3], square + scale, ZERO, ONE * floats.JUMP),
                _Factored(steady_odds / (1 + self.steady_odds * floats.STEADY_ENDS)),
            )
        )
        likelihood = ((noise + scale) * noise) ** 0.5 / (square + (noise + scale))  # Cauchy
        prior = gap * floats.HAZARD + self.is_new * floats.NEW_UNIT  # the odds of a jump just now
        if leader.odds < rival.odds:  # The rival takes the lead.
            leader, rival, steady = rival, leader, _Factored(ZERO)
        elif rival.odds < prior * likelihood:
            rival = jumped._replace(odds=prior * likelihood)  # Only the likeliest jump is kept.
        kept = self.centre, steady.odds / leader.odds, *leader, rival.odds / leader.odds, *rival[1:]
        words = [*map(_word, kept), time if time >= self.earliest else self.since, self.id]
        return tuple(signed(words[i + 1] << 32 | words[i], 64) for i in range(0, 16, 2))
