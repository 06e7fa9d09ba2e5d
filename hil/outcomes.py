"""`verify`'s check of one node's arithmetic.

Its answers must equal those of the integer reference (the Python copy of the C), and lie within a
limit of the reduced model's (the exported model in floating point).
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from kriglet.codegen.folder import Export
from kriglet.codegen.program import ERROR_ARGUMENT, Answer, Call, Check, Program
from kriglet.codegen.stress import stress_checks
from kriglet.hil.baseline import RESULT_VERSION
from kriglet.hil.device import Device
from kriglet.hil.emulators import INSTRUCTIONS_PER_TICK

_NAMED_FAILURES = 3  # the most failures described for each check


@dataclass(frozen=True)
class Outcome:
    """The result of one kind of query.

    mismatches: answers unlike the integer reference. over_limit: answers beyond `limit`.
    errors: each answer's distance from the reduced model, or NaN. max_error: None if all are NaN.
    """

    check: str
    queries: int
    mismatches: int
    over_limit: int
    max_error: float | None
    limit: float
    failures: list[str]
    errors: Any = field(repr=False, compare=False)


@dataclass(frozen=True)
class Verification:
    """What `verify` found. `summary` is what `kriglet verify --json` prints."""

    summary: dict[str, Any]
    outcomes: list[Outcome]  # not a public interface

    @property
    def passed(self) -> bool:
        """Whether the loss was within its limit, and every answer had the reference's bits and was
        close enough to the reduced model's."""
        return bool(self.summary["passed"])


def verify_node(export: Export, device: Device, checks: list[Check], seed: int) -> Verification:
    """Send the checks' calls and those of stress.py, and measure what typical ones cost."""
    program = export.program
    device.require(export)
    optional = program.optional_checks(sum(len(check.calls) for check in checks), seed)
    checks = [*checks, *stress_checks(program, checks, seed)]
    checks += [c for c in optional if device.run(c.calls[:1])[0].status != ERROR_ARGUMENT]
    outcomes = [judge(program, check, device.run(check.calls)) for check in checks]
    costs = _costs(program, device, seed)
    return summed_up(program, outcomes, device.name, device.identity.port, seed, **costs)


def summed_up(
    program: Program, outcomes: list[Outcome], device: str, port: str, seed: int, **costs: float
) -> Verification:
    failures = [failure for outcome in outcomes for failure in outcome.failures]
    counts = ("queries", "mismatches", "over_limit")
    keys = ("check", *counts, "max_error", "limit")
    summary = {
        "version": RESULT_VERSION,
        "passed": not failures,
        "device": device,
        "port": port,
        "model_id": program.blob.label,
        "blob_bytes": len(program.blob.data),
        "seed": seed,
        **{key: sum(getattr(outcome, key) for outcome in outcomes) for key in counts},
        "max_error": largest(outcome.max_error for outcome in outcomes),
        "bound": program.bound,
        "target_std": program.target_std,
        **costs,
        "checks": [{key: getattr(outcome, key) for key in keys} for outcome in outcomes],
        "failures": failures,
    }
    return Verification(summary, outcomes)


def judge(
    program: Program, check: Check, answers: list[Answer], expected: list[Answer] | None = None
) -> Outcome:
    """Compare answers with `expected`, by default the integer reference's, and the float model."""
    expected = program.reference(check.calls) if expected is None else expected
    pairs = list(zip(answers, expected, strict=True))
    wrong = [i for i, (got, right) in enumerate(pairs) if got != right]
    # The float comparison needs answers of the right shape; a wrong shape is a mismatch already.
    shaped = [
        got if (got.status, len(got.values)) == (right.status, len(right.values)) else right
        for got, right in pairs
    ]
    errors = check.errors(shaped)
    far = np.flatnonzero(errors > check.limit).tolist()
    describe = _raw if check.is_raw else program.describe
    failures = [
        f"{check.name}, query {i + 1} ({describe(check.calls[i])}): "
        + (
            f"the device answered {_text(answers[i])}, and the reference {_text(expected[i])}"
            if answers[i] != expected[i]
            else f"{errors[i]:.4g} from the reduced model, over the limit of {check.limit:.4g}"
        )
        for i in list(dict.fromkeys(wrong + far))[:_NAMED_FAILURES]
    ]
    worst = largest(errors[~np.isnan(errors)].tolist())
    counts = len(answers), len(wrong), len(far)
    return Outcome(check.name, *counts, worst, check.limit, failures, errors)


def largest(errors: Iterable[float | None]) -> float | None:
    """The greatest error; None if nothing was compared."""
    return max((error for error in errors if error is not None), default=None)


def _raw(call: Call) -> str:
    return f"operation {call.operation} with {list(call.values)}"


def _text(answer: Answer) -> str:
    return f"{list(answer.values)}" + (f" with status {answer.status}" if answer.status else "")


def _costs(program: Program, device: Device, seed: int) -> dict[str, float]:
    """A call's mean and worst cost: instructions on QEMU, time on a board, none on the host."""
    if device.identity.port == "qemu":
        unit, per_tick = "instructions", INSTRUCTIONS_PER_TICK
    elif device.identity.port != "host":
        unit, per_tick = "microseconds", 1e6 / max(device.identity.ticks_per_second, 1)
    else:
        return {}  # The host's speed says nothing about a node's.
    costs: dict[str, float] = {}
    for key, (calls, operation) in program.timings(seed).items():
        wanted = [call.operation == operation for call in calls]
        spent = np.array(device.time(calls))[wanted] * per_tick
        costs[f"{unit}_{key}"] = round(float(spent.mean()), 1)
        costs[f"max_{unit}_{key}"] = round(float(spent.max()), 1)
    if stack := device.stack_bytes():
        costs["stack_bytes"] = stack
    return costs
