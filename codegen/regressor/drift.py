"""A dated model's words about drift, and the integer reference of kg_drift.c."""

from collections.abc import Sequence

from kriglet.codegen.blob import Blob
from kriglet.codegen.field import layout
from kriglet.codegen.filter import real
from kriglet.codegen.filter.core import IntegerFilter
from kriglet.codegen.filter.real import ONE, ZERO, Real, add, divide, multiply, subtract
from kriglet.codegen.integers import signed
from kriglet.codegen.layered import postprocess
from kriglet.codegen.program import ERROR_ARGUMENT, Answer
from kriglet.codegen.regressor import interval
from kriglet.trainer.surfaces import drift as floats

OPERATION = 16
BLOCK_WORDS = 16  # A multiple of 16, by which the intervals' table is still told.
FRESH = (0,) * 8  # the state, as the operation carries it
GAIN_ONE = 1 << 24
_MARK = int.from_bytes(b"DRFT", "little")
_SUSPECTS, _SETTLED, _HISTORY = 3, 4, 7  # the low bits of the state's tag
_START, _SUSPECT_INVERSE, _AGREEING, _UNDATED_RATE = map(
    real.from_float,
    (floats.START, 1 / floats.SUSPECT, floats.AGREEING / floats.SUSPECT, floats.UNDATED_RATE),
)


def with_block(words: list[int], drift: floats.Drift | None, decimals: int) -> list[int]:
    """A model's words, with the block just before its tree or its limits. An older runtime takes
    it for a part of the kernel's table that no leaf uses."""
    if drift is None:
        return words
    sizes = [value * 10.0**decimals for value in (drift.error, drift.centre, drift.spread)]
    block, at = [_MARK, drift.epoch, *map(real.to_word, (drift.rate, *sizes))], words[1]
    block += [0] * (BLOCK_WORDS - len(block))
    return [words[0], at + BLOCK_WORDS, *words[2:at], *block, *words[at:]]


def answer(blob: Blob, values: Sequence[int]) -> Answer:
    """`kg_drift_call`: from a state, a time, a mean, a deviation and perhaps a reference."""
    if len(values) not in (11, 12) or blob.body[0] >> 8 & 0xFF != 1:
        return Answer(ERROR_ARGUMENT)
    state, (time, mean, std, *reference) = values[:8], values[8:]
    time &= 0xFFFFFFFF
    found = _Work(blob, state, time, mean, std).corrected(mean, std)
    found += _Work(blob, state, 0, 0, 0).terms()
    if reference:
        found += _Work(blob, state, time, mean, std, True).learnt(time, reference[0] - mean)
    return Answer(0, found)


def _packed(x: Real) -> int:
    return (x[0] >> 7 << 8 | x[1] + 7 & 0xFF) & 0xFFFFFFFF


def _squared(x: Real) -> Real:
    return multiply(x, x)


def _widen(state: IntegerFilter, variance: Real, size: Real) -> None:
    (offset_variance,), (old, gain_variance) = state.columns
    added = divide(variance, size)
    total = add(gain_variance, added)
    coupling = multiply(old, divide(gain_variance, total))
    added = multiply(multiply(old, coupling), added)
    state.columns = [[add(offset_variance, add(variance, added))], [coupling, total]]


class _Work:
    """What `begin` leaves: the state, or a fresh one, brought to `time`."""

    def __init__(
        self, blob: Blob, state: Sequence[int], time: int, mean: int, std: int, learns: bool = False
    ) -> None:
        self.body = body = blob.body
        room = body[1] - (header := layout.table_offset(body[0] & 0xFF, 1))
        self.is_skewed = room % layout.TABLE_COLUMNS == interval.WORDS % layout.TABLE_COLUMNS
        room -= BLOCK_WORDS + interval.WORDS * self.is_skewed
        is_dated = room >= 0 and body[header + room] == _MARK
        epoch, rate, error, centre, spread = (
            body[header + room + 1 :][:5] if is_dated else FRESH[:5]
        )
        level, deviation, tag = real.of(mean), real.of(max(std, 1)), blob.id & 0xFFFFFFF8
        words = [value >> shift & 0xFFFFFFFF for value in state[5:] for shift in (0, 32)]
        self.filter = IntegerFilter(2)
        if is_new := not 0 < words[5] - tag <= _HISTORY:
            first = [centre, error] if is_dated else [_packed(level), _packed(deviation)]
            words = [*first, 0, 0, epoch, tag]
        else:
            self.filter.cells = list(map(real.clean, state[:5]))
        self.scales, self.suspect, self.time, self.tag = words[:2], words[2:4], *words[4:]
        self.centre, self.noise = real.from_word(words[0]), _squared(deviation)
        self.loading = [ONE, subtract(level, self.centre)]
        if is_dated or learns:
            elapsed = real.of(max(time - self.time, 0) if self.time else 0)
            unit, size = _squared(real.from_word(words[1])), _squared(real.from_word(spread))
            if not is_dated:
                size = add(add(_squared(level), _squared(self.centre)), unit)
            share = multiply(real.from_word(rate) if is_dated else _UNDATED_RATE, elapsed)
            _widen(self.filter, multiply(unit, add(share, _START if is_new else ZERO)), size)

    def corrected(self, mean: int, std: int) -> tuple[int, ...]:
        """`kg_drift_correct`."""
        variance = self.filter.variance(self.loading)
        moved = signed(mean + real.rounded(self.filter.mean(self.loading)), 64)
        wider = real.rounded(real.sqrt(add(self.noise, variance))) if variance[0] else std
        if self.is_skewed:
            moved = max(moved, mean >> 3)
            wider = min(wider, max(std, signed(moved << 2, 64)))
        if (block := postprocess.block_at(self.body)) is not None:
            moved = postprocess.limited(self.body, block, moved)
        return moved, wider

    def terms(self) -> tuple[int, ...]:
        """`kg_drift_report`, after a start at a mean of 0."""
        gain = multiply(add(ONE, self.filter.means[1]), real.of(GAIN_ONE))
        return real.rounded(self.filter.mean(self.loading)), real.rounded(gain), self.time

    def learnt(self, time: int, difference: int) -> tuple[int, ...]:
        """The state after `kg_drift_learn`."""
        residual, state, noise = real.of(signed(difference, 64)), self.filter, self.noise
        run, settled, history = self.tag & _SUSPECTS, self.tag & _SETTLED, _SETTLED
        if real.less(ONE, surprise := self._surprise(state, residual)):
            history = settled + 1
            if run and not real.less(_AGREEING, self._surprise(jumped := self._jumped(), residual)):
                history = _SETTLED if run > settled // _SETTLED else settled + 2
            if history == _SETTLED:
                state = jumped
            else:
                noise = multiply(noise, surprise)
            self.suspect = [_packed(self.loading[1]), _packed(residual)]
        state.observe(self.loading, residual, noise)
        words = [*self.scales, *self.suspect, time or self.time, self.tag & ~_HISTORY | history]
        pairs = (signed(words[i + 1] << 32 | words[i], 64) for i in (0, 2, 4))
        return *map(real.to_bits, state.cells), *pairs

    def _jumped(self) -> IntegerFilter:
        """The filter if the sensor had jumped before the last suspect."""
        lever, residual = map(real.from_word, self.suspect)
        state = IntegerFilter(2)
        state.cells = self.filter.cells
        jump = _squared(subtract(residual, state.mean([ONE, lever])))
        _widen(state, jump, add(_squared(self.centre), divide(jump, _SUSPECT_INVERSE)))
        state.observe([ONE, lever], residual, self.noise)
        return state

    def _surprise(self, state: IntegerFilter, residual: Real) -> Real:
        innovation = subtract(residual, state.mean(self.loading))
        ratio = divide(_squared(innovation), add(self.noise, state.variance(self.loading)))
        return multiply(ratio, _SUSPECT_INVERSE)
