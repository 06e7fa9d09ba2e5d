"""Fuzz the runtime and the node under AddressSanitizer and UBSan (rigs/fuzz)."""

import json
import os
import struct
import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from kriglet import firmware
from kriglet.codegen.emit import MODEL_FOLDER, emit_adapter, emit_again, header_path, templates
from kriglet.codegen.program import Call, Program
from kriglet.hil.toolchain import HOST, SANITIZERS, Toolchain, runtime_of
from kriglet.trainer.core.errors import CheckError
from kriglet.trainer.core.files import write_file

FUZZER = replace(HOST.with_flags(*SANITIZERS), port=Path(__file__).parent / "fuzz")
SEED_FILE = "seeds"
_SEED_QUERIES = 200
SANITIZER_OPTIONS = {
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
    those of the drift's operation (`corrected`), calls on bad flash (`faults`), `replies` to
    frames, and `switches` to a pushed blob. A finding raises CheckError.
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
        fuzzer = build_fuzzer(programs, toolchain, scratch)
        result = subprocess.run(
            [fuzzer, scratch / SEED_FILE, *map(str, (seed, *amounts))],
            env=os.environ | SANITIZER_OPTIONS,
            capture_output=True,
            text=True,
            errors="replace",
        )
    if result.returncode:
        raise CheckError(f"the fuzzer, with seed {seed}, found this:\n{result.stderr}")
    tally: dict[str, int] = json.loads(result.stdout)
    return tally


def build_fuzzer(programs: Sequence[Program], toolchain: Toolchain, folder: Path) -> Path:
    """The fuzzer, with these programs' typed functions in it and SEED_FILE beside it."""
    write_file(folder / SEED_FILE, b"".join(map(_seed_of, programs)))
    names = [f"seed{number}" for number in range(len(programs))]
    for name, program in zip(names, programs, strict=True):
        files = emit_again(program, name, "")
        header = files[header_path(name)]
        write_file(folder / f"{name}_model.h", header)
        source = files[f"{MODEL_FOLDER}/{name}_model.c"]
        write_file(folder / f"{name}_model.c", source)
        write_file(folder / f"{name}_adapter.c", emit_adapter(program, name, header))
    write_file(
        folder / "typed.c", templates(FUZZER.port).get_template("typed.c.j2").render(names=names)
    )
    includes = [folder, runtime_of(folder), firmware.NODE, toolchain.port]
    typed = toolchain.objects(sorted(folder.glob("*.c")), includes)
    return toolchain.build_node(folder, folder / "fuzz", blank=True, extra=typed)


def _seed_of(program: Program) -> bytes:
    runs = [check.calls for check in program.checks(_SEED_QUERIES, seed=0)]
    runs += [timing.calls[:_SEED_QUERIES] for timing in program.timings(seed=0).values()]
    runs.append(list(program.typed_only(seed=0))[:20])
    for check in program.optional_checks(_SEED_QUERIES * 5, seed=0):
        # The sweep takes the last call, and the longest reads the most.
        runs.append(sorted(check.calls, key=lambda call: len(call.values)))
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
