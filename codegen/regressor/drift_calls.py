"""Send a device the calls of its drift filter, which corrects predictions from reference readings.

The filter's state travels in each call, and comes back in the answer. The integer reference (the
Python copy of the C) works out the sequence of states beforehand, so that calls can go in batches.
The device must then give that same sequence.
"""

import random
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from kriglet.codegen.blob import Blob
from kriglet.codegen.boundaries import clipped
from kriglet.codegen.field.grid import from_ticks
from kriglet.codegen.program import ERROR_ARGUMENT, Answer, Call, Check, Run
from kriglet.codegen.regressor.drift import FRESH, GAIN_ONE, OPERATION, answer
from kriglet.codegen.stress import any_size, uncompared
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.errors import CheckError
from kriglet.trainer.surfaces.learning import References

_SINCE, _STATE = 4, 5  # places in an answer, after the mean, deviation, offset and gain
_SHARE, _MOST_CALLS = 0.05, 500  # the check's size: this share of the other calls, up to so many


def epoch_of(blob: Blob) -> int:
    """The Unix time of the last training row, or 0."""
    return answer(blob, (*FRESH, 0, 0, 0)).values[_SINCE]


def correct(
    blob: Blob, run: Run, answers: Sequence[Answer], given: References, decimals: int
) -> tuple[list[Answer], FloatArray]:
    """A regressor's answers after the device's filter, which learns from `given` in time order; and
    (n, 3) the offset, the gain and the age in seconds at each."""
    times = given.unix_times(epoch_of(blob))
    with np.errstate(over="ignore"):
        references = np.clip(given.values * 10.0**decimals, -(2**62), 2**62)
    rows = [i for i in given.order.tolist() if answers[i].has_values]
    state: tuple[int, ...] = FRESH
    calls, states = [], []
    for row in rows:
        values = (*state, times[row], *answers[row].values)
        if learns := bool(np.isfinite(given.values[row])):
            values += (round(references[row]),)
            state = answer(blob, values).values[_STATE:]
        calls.append(Call(OPERATION, values))
        states.append(state * learns)
    corrected, terms = list(answers), np.full((len(answers), 3), np.nan)
    for row, (status, values), wanted in zip(rows, run(calls), states, strict=True):
        if status == ERROR_ARGUMENT:
            raise CheckError(
                "the node's firmware does not correct drift. Build it again with learning turned "
                "on, or pass --device host."
            )
        if status or values[_STATE:] != wanted:
            raise CheckError("the node's correction is unlike the reference's. Run kriglet verify.")
        mean, std, offset, gain, since = values[:_STATE]
        corrected[row] = Answer(answers[row].status, (mean, std))
        terms[row] = offset, gain / GAIN_ONE, max(times[row] - since, 0) if since else np.nan
    terms[:, 0] = from_ticks(terms[:, 0], np.array(decimals))
    return corrected, terms


def drift_check(
    blob: Blob, predictions: Sequence[Sequence[int]], count: int, seed: int, limit: float
) -> Check:
    """Random calls for `verify`, at (mean, std) `predictions`. Its other checks make `count`."""
    calls = _random_calls(blob, predictions, random.Random(seed))
    size = min(max(round(_SHARE * count), 1), _MOST_CALLS)
    return Check("drift", list(islice(calls, size)), uncompared, limit, is_raw=True)


def _random_calls(
    blob: Blob, predictions: Sequence[Sequence[int]], rng: random.Random
) -> Iterator[Call]:
    """Short runs from a fresh state, with jumps, outliers, bad clocks and damaged values."""
    while True:
        state, time, jump = list(FRESH), epoch_of(blob) or 1_700_000_000, 0.0
        for step in range(rng.choice((4, 8, 16))):
            mean, std = rng.choice(predictions)
            if rng.random() < (0.15 if step else 0.5):
                jump = rng.gauss(0, 1) * std * rng.choice((2, 4, 8, 100))
            time += int(2 ** rng.uniform(0, 25))
            now = rng.choices((time, 0, rng.getrandbits(32)), (18, 1, 1))[0]
            values = [*state, now, mean, std, mean + round(jump + rng.gauss(0, 1.3) * std)]
            if step and rng.random() < 0.2:
                values[rng.randrange(12)] = any_size(rng) * (rng.random() < 0.8)
            size = rng.choices((12, 11, 10, 13), (30, 6, 1, 1))[0] if step else 12  # 10, 13: wrong
            call = Call(OPERATION, (*map(clipped, values), 0)[:size])
            yield call
            state = list(answer(blob, call.values).values[_STATE:]) or state
