"""`verify` for a fleet: devices ("nodes") that each hold one region of a model. Together they must
answer as the whole model does, bit for bit. A query's owner is the node whose region holds it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from kriglet.codegen.fleet import owners_of
from kriglet.codegen.folder import Export
from kriglet.codegen.program import ELSEWHERE, Answer, Check
from kriglet.codegen.stress import uncompared
from kriglet.hil.baseline import COSTS
from kriglet.hil.fleet import Fleet, on_each_node
from kriglet.hil.outcomes import Outcome, Verification, judge, largest, summed_up, verify_node

_LEAST_QUERIES = 50  # sent to each node about its own region, and about the others


class _Report(NamedTuple):
    """One node's own verification, and its answers to the whole model's queries, by their index."""

    own: Verification
    answers: dict[int, Answer]


def verify_fleet(export: Export, fleet: Fleet, checks: list[Check], seed: int) -> Verification:
    """Each query of the whole model's `checks` goes to its owner, and some to another node too,
    which must name the owner. Each node also gets checks of its own, however small its region."""
    fleet.require(export)
    whole, count = export.program, len(fleet.devices)
    calls = [call for check in checks for call in check.calls]
    expected, owners = whole.reference(calls), np.array(owners_of(export, calls))
    share = max(len(calls) // (4 * count), _LEAST_QUERIES)

    def examine(number: int, part: Export, _device: str) -> _Report:
        owned = np.flatnonzero(owners == number).tolist()
        others = np.random.default_rng([seed, number]).permutation(np.flatnonzero(owners != number))
        foreign = others[:share].tolist()
        asked = [calls[i] for i in foreign]
        referrals = Check("other regions", asked, uncompared, whole.bound or 0)
        named = [Answer(expected[i].status | ELSEWHERE, (int(owners[i]),)) for i in foreign]
        with fleet.visit(number) as device:
            answers = dict(zip(owned, device.run([calls[i] for i in owned]), strict=True))
            referred = judge(whole, referrals, device.run(asked), named)
            own = verify_node(part, device, part.program.checks(share, seed), seed)
        return _Report(replace(own, outcomes=[*own.outcomes, referred]), answers)

    done = list(on_each_node("Verifying", export, fleet.devices, examine))
    reports = {row["node"]: report for row, report in done if report}
    answers = {i: answer for report in reports.values() for i, answer in report.answers.items()}
    outcomes, first = [], 0
    for check in checks:
        span = range(first, first := first + len(check.calls))
        # The reference stands in for a node that is down, which fails the run anyway.
        got = [answers.get(i, expected[i]) for i in span]
        outcome = judge(whole, check, got, expected[span.start : span.stop])
        outcomes.append(replace(outcome, queries=sum(i in answers for i in span)))
    for name, part in (("each node's own", slice(-1)), ("other regions", slice(-1, None))):
        outcomes.append(_merged(name, {n: r.own.outcomes[part] for n, r in reports.items()}))

    summaries = [report.own.summary for report in reports.values()]
    ports = ", ".join(sorted({summary["port"] for summary in summaries}))
    keys = [key for own in summaries for key in own if COSTS.fullmatch(key)]
    keys += ["stack_bytes" for own in summaries if "stack_bytes" in own]
    worst_costs = {key: max(own.get(key, 0) for own in summaries) for key in keys}
    result = summed_up(whole, outcomes, fleet.name, ports, seed, **worst_costs)
    wrong = [owners[i] for i, answer in answers.items() if answer != expected[i]]
    rows = [row | _row(report, wrong.count(row["node"])) for row, report in done]
    errors = [f"node {row['node']}: {row['error']}" for row in rows if "error" in row]
    failures = [*errors, *result.summary["failures"]]
    totals = {"passed": not failures, "nodes": rows, "failures": failures}
    return replace(result, summary=result.summary | totals)


def _merged(name: str, by_node: dict[int, list[Outcome]]) -> Outcome:
    parts = [outcome for outcomes in by_node.values() for outcome in outcomes]
    return Outcome(
        name,
        sum(part.queries for part in parts),
        sum(part.mismatches for part in parts),
        sum(part.over_limit for part in parts),
        largest(part.max_error for part in parts),
        max((part.limit for part in parts), default=0.0),
        [f"node {n}, {text}" for n, own in by_node.items() for o in own for text in o.failures],
        np.concatenate([np.empty(0), *(part.errors for part in parts)]),
    )


def _row(report: _Report | None, unlike_whole: int) -> dict[str, Any]:
    """One node's summary. `unlike_whole` counts its answers that differ from the whole model's."""
    if report is None:
        return {"passed": False}
    total = _merged("", {0: report.own.outcomes})
    return {
        "passed": not (total.failures or unlike_whole),
        **{key: report.own.summary[key] for key in ("model_id", "blob_bytes")},
        "queries": total.queries + len(report.answers),
        "mismatches": total.mismatches + unlike_whole,
    }
