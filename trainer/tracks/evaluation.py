"""Leave-k-out cross-validation: how well each track method bridges a gap in the GPS fixes."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from kriglet.trainer.core.arrays import BoolArray, FloatArray, IntArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.progress import Advance, progress
from kriglet.trainer.core.scores import coverage, log_density, rmse
from kriglet.trainer.tracks.base.geodesy import displacement
from kriglet.trainer.tracks.base.method import AXES, Method, Settings
from kriglet.trainer.tracks.base.trip import Trip
from kriglet.trainer.tracks.data.reading import FEWEST_FIXES, Fixes, TooFewFixes
from kriglet.trainer.tracks.methods import METHODS

_NEARBY = 50  # fixes on each side of a block, for a method that needs no others
_WORK = 200_000  # blocks times fixes; a longer trip is scored on evenly spaced blocks


class HeldOutErrors(NamedTuple):
    fixes: int
    refits: int
    methods: dict[str, FloatArray]  # (2, scored, 2) the errors and their predicted stds, in metres
    doubted: BoolArray  # (scored,) which fixes are outliers

    @classmethod
    def pooled(cls, parts: Sequence[Self]) -> Self:
        joined = {k: np.hstack([part.methods[k] for part in parts]) for k in parts[0].methods}
        fixes, refits = sum(part.fixes for part in parts), max(part.refits for part in parts)
        return cls(fixes, refits, joined, np.concatenate([part.doubted for part in parts]))

    def summary(self, leave: int) -> dict[str, Any]:
        rows = [
            {"method": name, **_scores(errors, std, METHODS[name].has_uncertainty)}
            for name, (errors, std) in self.methods.items()
        ]
        if self.doubted.any():
            for row, (errors, _) in zip(rows, self.methods.values(), strict=True):
                distances = np.hypot(*errors[~self.doubted].T)
                row["rmse_undoubted"] = rmse(0 * distances, distances)
        doubted = int(self.doubted.sum())
        counts = {"fixes": self.fixes, "scored": len(self.doubted), "doubted": doubted}
        return {**counts, "leave": leave, "refits": self.refits, "methods": rows}


def leave_out(
    fixes: Fixes, methods: Sequence[str], settings: Settings, leave: int, refits: int
) -> HeldOutErrors:
    """Each block of `leave` fixes is predicted from all the others. The ends always stay.

    The blocks are split into `refits` folds, and a fold's parameters are fitted without any of its
    blocks. With as many refits as blocks, each block has its own. A doubted fix (an outlier) is
    predicted from all the believed ones.
    """
    trip, doubted = fixes
    count = len(trip.times)
    if leave < 1 or refits < 2:
        raise InputError("--leave must be at least 1, and --refits at least 2.")
    if count - leave < FEWEST_FIXES:
        raise TooFewFixes(
            f"leaving {leave:,} of {count:,} fixes out leaves fewer than {FEWEST_FIXES}. "
            "Pass a smaller --leave."
        )
    blocks = np.split(np.arange(1, count - 1), range(leave, count - 2, leave))
    stride = -(-len(blocks) // max(_WORK // count, 10))
    blocks, scored = blocks[::stride], doubted.take(np.arange(0, len(doubted.times), stride))
    folds = [blocks[first::refits] for first in range(min(refits, len(blocks)))]
    errors = {}
    with progress("Leaving fixes out", len(methods) * len(blocks)) as advance:
        for name in methods:
            parts = [held_out(trip, METHODS[name], settings, fold, advance) for fold in folds]
            if len(scored.times):
                parts.append(_errors_at(METHODS[name](trip, settings), trip, scored))
            errors[name] = np.hstack(parts)
    is_doubted = np.repeat([False, True], [sum(map(len, blocks)), len(scored.times)])
    return HeldOutErrors(count + len(doubted.times), len(folds), errors, is_doubted)


def held_out(
    trip: Trip, method: type[Method], settings: Settings, fold: list[IntArray], advance: Advance
) -> tuple[FloatArray, FloatArray]:
    """The errors at a fold's fixes and their predicted deviations, in metres east and north."""
    everything = np.arange(len(trip.times))
    fitted = method(trip.take(np.delete(everything, np.concatenate(fold))), settings)
    parts = []
    for block in fold:
        rest = trip.take(np.delete(everything, block))
        if fitted.is_local:
            rest = rest.stretch(max(block[0] - _NEARBY, 0), block[0] + _NEARBY)
        parts.append(_errors_at(fitted, rest, trip.take(block)))
        advance(1)
    errors, std = np.hstack(parts)
    return errors, std


def _errors_at(fitted: Method, given: Trip, asked: Trip) -> tuple[FloatArray, FloatArray]:
    mean, variance = fitted.posterior(given).at(asked.times, asked.path)
    errors = displacement(asked.degrees, given.to_degrees(asked.times, mean))
    return errors, np.sqrt(variance + fitted.noise().variances(asked.errors))


def _scores(errors: FloatArray, std: FloatArray, has_uncertainty: bool) -> dict[str, Any]:
    truth, axes = np.zeros(len(errors)), list(enumerate(AXES))[::-1]
    scores = {"rmse": rmse(truth, np.hypot(*errors.T))}
    scores |= {f"rmse_{name}_m": rmse(truth, errors[:, i]) for i, name in axes}
    if has_uncertainty:
        scores["coverage"] = coverage(0 * errors, errors, std)
        scores |= {f"coverage_{name}": coverage(truth, errors[:, i], std[:, i]) for i, name in axes}
        scores["log_density"] = log_density(0 * errors, errors, std)
    return scores
