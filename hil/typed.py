"""`verify`'s check of the exported C, whose typed functions (such as NAME_predict) users call.

They must give the answers of the integer reference, the Python copy of the C. And no source file
may differ from what kriglet wrote, unless the user trusts it.
"""

import logging
import re
from dataclasses import replace

from kriglet.codegen.folder import Export, node_folder, read_blob
from kriglet.codegen.program import Check
from kriglet.codegen.provenance import Provenance, is_emulated, provenance
from kriglet.codegen.stress import uncompared
from kriglet.hil.device import started
from kriglet.hil.emulators import EMULATORS, typed_node
from kriglet.hil.outcomes import Verification, judge
from kriglet.trainer.core.errors import CheckError

logger = logging.getLogger(__name__)

CHECK = "typed functions"
_QUERIES, _LONGEST_RUN = 200, 1000  # Few calls suffice, as the typed functions are thin wrappers.
_NAMED_FILES = 8  # in one message


def judge_code(export: Export, result: Verification, seed: int, trust_code: bool) -> Verification:
    """Add to a device's result what an emulator finds of the folder's typed functions.

    A board answers numbered operations, so its own copy of those functions never runs. With no
    compiler, nothing does, and the result says so. No emulator compiles the sketch's class, a
    board's code or the ESPHome component, so only a real node can vouch for an edit there.
    """
    summary = result.summary
    emulator = _emulator(summary["port"], trust_code)
    is_real = EMULATORS.keys().isdisjoint(summary["port"].split(", "))
    changes: dict[str, str] = {}  # by path in the folder: "edited", "added" or "removed"
    unchecked: list[str] = []
    failures: list[str] = []
    calls = mismatches = 0
    for row in summary.get("nodes", [{}]):  # A lone node has an empty row.
        if "error" in row:
            continue
        part = export.node(row["node"]) if row else export
        if read_blob(part.path) != part.program.blob:
            continue  # The folder has been exported again, so its C is another model's.
        audit, prefix = provenance(part), f"{node_folder(row['node'])}/" if row else ""
        changes |= {prefix + path: audit.changes[path] for path in audit.edited}
        not_run = [prefix + path for path in audit.edited if not (trust_code and is_emulated(path))]
        if not_run and trust_code and is_real:
            logger.warning(
                "%s: %s, and checked only as far as the node's own answers pass through them.",
                *(_listed(not_run), " or ".join(sorted({changes[path] for path in not_run}))),
            )
            not_run = []
        sent, wrong, texts = _exercise(part, audit, emulator, seed, trust_code)
        calls, mismatches, unchecked = calls + sent, mismatches + wrong, unchecked + not_run
        failures += [f"{text} (node {row['node']})" if row else text for text in texts]
        if row and (texts or not_run):
            row["passed"] = False
    for change in ("removed", "added", "edited"):
        if files := [path for path in unchecked if changes[path] == change]:
            failures.insert(0, f"{change}: {_edited_text(files, change)}")
    typed = {"device": emulator, "calls": calls, "mismatches": mismatches} if calls else None
    facts = {
        "passed": summary["passed"] and not failures,
        "code": "folder" if trust_code else "installed",
        "edited_files": list(changes),
        "typed_functions": typed,
        "failures": [*failures, *summary["failures"]],
    }
    return replace(result, summary=summary | facts)


def _listed(files: list[str]) -> str:
    more = f" and {len(files) - _NAMED_FILES} more" if len(files) > _NAMED_FILES else ""
    return ", ".join(files[:_NAMED_FILES]) + more


def _edited_text(files: list[str], change: str) -> str:
    """Which files were edited, added or removed, and what to do."""
    if change == "removed":
        return f"{_listed(files)}: missing from the folder. Export the model again."
    remedy = "pass --trust-code to compile and run it"
    if not all(is_emulated(re.sub(r"^node-\d+/", "", file)) for file in files):
        remedy = "upload it and verify the node with --trust-code: no emulator compiles all of it"
    state = "not as kriglet exported, and not run. Export the model again"
    if change == "added":
        state = "not kriglet's, and firmware would compile it. Move it out of the folder"
    return f"{_listed(files)}: {state} or, if you trust the folder's C, {remedy}."


def _emulator(port: str, required: bool) -> str | None:
    """The emulator that was just used, or else the host if it can be built or is `required`."""
    if port in EMULATORS and not EMULATORS[port].obstacle():
        return port
    return "host" if required or not EMULATORS["host"].obstacle() else None


def _exercise(
    export: Export, found: Provenance, emulator: str | None, seed: int, trust_code: bool
) -> tuple[int, int, list[str]]:
    """Run the typed functions. Returns the counts of calls and wrong answers, and the failures."""
    if emulator is None:
        return 0, 0, []
    program = export.program
    runs = [check.calls for check in program.checks(_QUERIES, seed)]
    runs += [timing.calls[:_QUERIES] for timing in program.timings(seed).values()]
    calls = [call for run in runs for call in run[:_LONGEST_RUN]]
    further = program.typed_only(seed)
    calls, expected = [*calls, *further], [*program.reference(calls), *further.values()]
    check = Check(CHECK, calls, uncompared, 0)
    try:
        with (
            typed_node(emulator, export, found, trust_code) as node,
            started(node, emulator) as device,
        ):
            outcome = judge(program, check, device.run(calls), expected)
    except CheckError as error:
        return 0, 0, [f"{CHECK}: {error}"]
    return outcome.queries, outcome.mismatches, outcome.failures
