"""Score the hidden Markov model of traffic patterns beside simpler models, on later time."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from kriglet.trainer.core.aliases import repeat_key
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.core.scores import coverage, rmse
from kriglet.trainer.flows.filtering import ForwardFilter
from kriglet.trainer.flows.frames import Frames, chunks
from kriglet.trainer.tables import Table

if TYPE_CHECKING:
    from kriglet.trainer.flows.patterns import FlowPatterns


def evaluate(model: "FlowPatterns", table: Table, latest: float) -> dict[str, Any]:
    """Train on the first frames, and predict each later one from those before it.

    A frame is one interval's velocities; the `latest` per cent of the time is held out. The
    baselines are `model` without transitions (DP-GP), and with one pattern (a single field).
    """
    if not 0 < latest < 100:
        raise InputError(f"--latest is {latest:g}. Give a percentage between 0 and 100.")
    framing = model._framing_for(table)
    frames, _, _, with_jumps = framing.cut(table)
    elapsed = frames.numbers - frames.numbers[0]
    cut = int(np.searchsorted(elapsed, round((100 - latest) / 100 * (elapsed[-1] + 1))))
    if not 0 < cut < len(frames):
        raise InputError(
            f"{table.name} has too few frames ({len(frames)}) to train on some and test on the "
            "rest. Pass a shorter --frame, or another --latest."
        )
    training, cleaned = frames.between(0, cut), frames.between(cut, len(frames))
    raw = with_jumps() if with_jumps else frames  # A score counts the outliers too.
    test = raw.take(raw.numbers >= cleaned.numbers[0])
    variants = {
        "flow patterns": replace(model),
        "DP-GP": replace(model, dynamics=False),
        "single field": replace(model, max_patterns=1),
    }
    rows = []
    for name, variant in variants.items():
        hmm = variant._fit_frames(training)._filter()
        if name == "single field":  # which has no unseen pattern to fall back on
            hmm = replace(hmm, start=np.eye(2)[0], matrix=np.eye(2))
        rows.append({"method": name, "patterns": variant.n_patterns_, **_scores(hmm, test)})
        if not np.array_equal(test.velocities, cleaned.velocities):
            rows[-1]["rmse_undoubted"] = _scores(hmm, cleaned)["rmse"]
    repeat_key(rows, "log_density", "log_likelihood")
    return {
        "frame": framing.length,
        "training_frames": len(training),
        "test_frames": len(test),
        "test_readings": len(test.tracks),
        "methods": rows,
    }


def _scores(hmm: ForwardFilter, frames: Frames) -> dict[str, float]:
    """One-step-ahead scores: each frame's velocities are predicted from the frames before it."""
    filtered = hmm.recognise(frames, 1)
    expected = np.vstack([hmm.start @ hmm.matrix, filtered.next_probabilities])
    index = np.repeat(frames.numbers - frames.numbers[0], frames.sizes)
    parts = [
        hmm.velocity(frames.positions[rows], expected[index[rows]]) for rows in chunks(len(index))
    ]
    mean, std = np.concatenate(parts, axis=1)
    return {
        "log_density": float(filtered.log_likelihood.sum() / len(index)),
        "rmse": rmse(frames.velocities, mean),
        "coverage": coverage(frames.velocities, mean, std),
        "novel_frames": float(np.mean(filtered.novelty[filtered.readings > 0] > 0.5)),
    }
