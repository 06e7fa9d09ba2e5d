"""Fuzz the runtime and the node under AddressSanitizer and UBSan (firmware/ports/fuzz)."""

import json
import os
import struct
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from kriglet import firmware
from kriglet.codegen.program import Call, Program
from kriglet.hil.toolchain import HOST, SANITIZERS, Toolchain
from kriglet.trainer.errors import CheckError

FUZZER = replace(HOST.with_flags(*SANITIZERS), port=firmware.FOLDER / "ports" / "fuzz")
_SEED_QUERIES = 200
_OPTIONS = {
    "ASAN_OPTIONS": "abort_on_error=1:detect_leaks=0",
    "UBSAN_OPTIONS": "abort_on_error=1:print_stacktrace=1",
}


def fuzz(
    programs: Sequence[Program],
    blobs: int,
    frames: int,
    seed: int = 0,
    toolchain: Toolchain = FUZZER,
) -> dict[str, int]:
    """Damage these programs' blobs, calls and frames, with every checksum repaired.

    Returns how far the cases got: blobs `opened`, `calls` to them, calls `answered` with no error,
    calls on bad flash (`faults`), `replies` to frames, and `switches` to a pushed blob.
    A finding raises CheckError.
    """
    return _run(programs, toolchain, seed, blobs, frames, 0, 0)


def sweep(
    programs: Sequence[Program], calls: int, every_bit: bool = False, toolchain: Toolchain = FUZZER
) -> dict[str, int]:
    """Fail, and change, each read in turn: of opening, and of `calls` calls of each operation.

    Returns the number of `calls` swept and of `faults` tried. A finding raises CheckError.
    """
    return _run(programs, toolchain, 0, 0, 0, calls, int(every_bit))


def _run(
    programs: Sequence[Program], toolchain: Toolchain, seed: int, *amounts: int
) -> dict[str, int]:
    with tempfile.TemporaryDirectory(prefix="kriglet-") as name:
        scratch = Path(name)
        (scratch / "seeds").write_bytes(b"".join(map(_seed_of, programs)))
        fuzzer = toolchain.build_node(scratch, scratch / "fuzz", blank=True)
        result = subprocess.run(
            [fuzzer, scratch / "seeds", *map(str, (seed, *amounts))],
            env=os.environ | _OPTIONS,
            capture_output=True,
            text=True,
            errors="replace",
        )
    if result.returncode:
        raise CheckError(f"the fuzzer, with seed {seed}, found this:\n{result.stderr}")
    tally: dict[str, int] = json.loads(result.stdout)
    return tally


def _seed_of(program: Program) -> bytes:
    runs = [check.calls for check in program.checks(_SEED_QUERIES, seed=0)]
    runs += [timing.calls[:_SEED_QUERIES] for timing in program.timings(seed=0).values()]
    # Those that `verify` does not use, such as sealing a state, take no value or one index.
    runs.append(
        [Call(operation, values) for values in ((0,), ()) for operation in range(15, 0, -1)]
    )
    calls = [
        struct.pack(f"=II{len(values)}q", operation, len(values), *values)
        for run in runs
        for operation, values in run
    ]
    data = program.blob.data
    return (
        struct.pack("=I", len(data) // 4) + data + struct.pack("=I", len(calls)) + b"".join(calls)
    )
