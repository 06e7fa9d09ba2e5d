"""One exported model, compiled for this computer, with tapes of calls to play to it (tape.h)."""

import json
import re
import shutil
import subprocess
from array import array
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from pathlib import Path
from typing import NamedTuple

from kriglet.codegen.emit import MODEL_FOLDER, emit_adapter, emit_again, header_path
from kriglet.codegen.folder import Export
from kriglet.codegen.program import Answer, Call, Program
from kriglet.codegen.regressor.program import FieldProgram
from kriglet.codegen.stress import stress_checks
from kriglet.hil.toolchain import HOST
from kriglet.hil.verification import DEFAULT_QUERIES
from kriglet.trainer.core.errors import CheckError, DeviceError
from mutation.mutants import RUNTIME, Mutant, text_of

GCC = replace(HOST, compiler="gcc")
# A mutant is compiled quickly. Its variables start with a pattern, so that a run can be repeated.
_QUICK = GCC.with_flags("-O0", "-pipe", "-Werror=return-type", "-ftrivial-auto-var-init=pattern")
_COUNTING = GCC.with_flags("-O0", "--coverage")
_HERE = Path(__file__).parent
# What opens and reads the blob of any engine. The fuzzer tries it.
_CONTAINER = {"kg_blob.c", "kg_reader.c", "kg_engine.h", "kg_engines.c", "kg_state.c"}
_TYPED_QUERIES, _TYPED_RUN = 200, 1000  # as in hil/typed.py
_SEARCH_SEED = 1000
_CALLS_A_SECOND = 5000  # A mutant that is slower has hung.


class Branch(NamedTuple):
    """One way out of a condition, numbered within its line as gcov does."""

    file: str
    line: int
    function: str
    number: int

    @property
    def source(self) -> str:
        return text_of(self.file).splitlines()[self.line - 1].strip()

    def __str__(self) -> str:
        return f"{self.file}:{self.line}, branch {self.number}: {self.source}"


class Coverage(NamedTuple):
    """How often each branch was taken, and each (file, line) run."""

    branches: Counter[Branch]
    lines: Counter[tuple[str, int]]


@dataclass
class Bench:
    """folder: an empty one to work in. search_calls: the size of the search.

    longest_run: only so many calls of each of `verify`'s runs are played, to save time.
    """

    export: Export
    folder: Path
    search_calls: int
    seed: int = 0
    longest_run: int | None = None

    @property
    def name(self) -> str:
        return self.export.path.name

    @cached_property
    def program(self) -> Program:
        """As if exported today: the first release's folders lack the interval's function."""
        program = self.export.program
        if isinstance(program, FieldProgram):
            return replace(program, has_interval=len(program.outputs) == 1)
        return program

    @cached_property
    def engine(self) -> str:
        """Its name in C."""
        [name] = set(re.findall(r"&kg_(\w+)_engine", self._sources["subject_model.c"]))
        return str(name)

    @cached_property
    def verify_tape(self) -> Path:
        """The calls that the default `verify` compares with the reference, and its answers."""
        program = self.program
        runs = [run[: self.longest_run] for run in _runs(program, self.seed)]
        records = [_records(0, run, program.reference(run)) for run in runs]
        typed = [c.calls[:_TYPED_RUN] for c in program.checks(_TYPED_QUERIES, self.seed)]
        records += [_records(1, run, program.reference(run)) for run in typed]
        further = program.typed_only(self.seed)
        records.append(_records(1, list(further), further.values()))
        (path := self.folder / "verify.tape").write_bytes(b"".join(records))
        return path

    @cached_property
    def search_tape(self) -> Path:
        """Random changes to the calls of another seed, with the answers of the unchanged C."""
        program, seed = self.program, self.seed + _SEARCH_SEED
        runs = [(0, run) for run in _runs(program, seed)] + [(1, list(program.typed_only(seed)))]
        start, path = self.folder / "start.tape", self.folder / "search.tape"
        start.write_bytes(b"".join(_records(t, run, [Answer(0)] * len(run)) for t, run in runs))
        player = self._link(GCC.runtime_objects(), "original")
        subprocess.run([player, start, str(self.search_calls), path], check=True)
        return path

    @cached_property
    def verified(self) -> Coverage:
        return self._coverage(self.verify_tape)

    @cached_property
    def searched(self) -> Coverage:
        return self._coverage(self.search_tape)

    @cached_property
    def files(self) -> list[str]:
        """The engine's: those in which this model runs a line."""
        return sorted({file for file, _ in +self.verified.lines})

    def runs(self, mutant: Mutant) -> bool:
        """False if the changed line is code that neither `verify` nor the search comes to."""
        place, lines = (mutant.file, mutant.line), self.verified.lines
        return place not in lines or bool(lines[place] or self.searched.lines[place])

    def build(self, mutant: Mutant) -> Path | None:
        """The player with this change, or None if it does not compile."""
        shutil.rmtree(changed := self.folder / "changed", ignore_errors=True)
        changed.mkdir()
        for header in RUNTIME.glob("*.h"):
            (changed / header.name).write_text(text_of(header.name))
        units = [f for f in self.files if f.endswith(".c") and mutant.file in _included(f)]
        for name in {*units, mutant.file}:
            (changed / name).write_text(mutant.text if name == mutant.file else text_of(name))
        others = [path for path in self._objects if f"{path.stem}.c" not in units]
        try:
            inputs = [*(changed / unit for unit in units), *others, *self._own_objects]
            return _QUICK.link(inputs, [], changed / "player")
        except DeviceError:
            return None

    def difference(self, player: Path, tape: Path) -> str | None:
        """The first call that is answered otherwise than on the tape, if any."""
        calls = self.search_calls if tape.stem == "search" else DEFAULT_QUERIES
        seconds = str(1 + calls // _CALLS_A_SECOND)
        result = subprocess.run([player, tape, seconds], capture_output=True, text=True)
        if result.returncode == 2:
            raise CheckError(f"cannot play {tape}.")
        return (result.stdout or "no answer") if result.returncode else None

    @cached_property
    def _sources(self) -> dict[str, str]:
        program = self.program
        files = emit_again(program, "subject", "")
        header = files[header_path("subject")]
        sources = {
            "subject_model.h": header,
            "subject_model.c": files[f"{MODEL_FOLDER}/subject_model.c"],
            "subject_adapter.c": emit_adapter(program, "subject", header),
        }
        return {k: v.decode() if isinstance(v, bytes) else v for k, v in sources.items()}

    @cached_property
    def _objects(self) -> list[Path]:
        return GCC.runtime_objects()

    @cached_property
    def _own_objects(self) -> list[Path]:
        for name, text in self._sources.items():
            (self.folder / name).write_text(text)
        own = [*sorted(self.folder.glob("subject_*.c")), _HERE / "player.c"]
        search = GCC.objects([_HERE / "search.c"], [_HERE, RUNTIME])
        return [*_QUICK.objects(own, [self.folder, _HERE, RUNTIME]), *search]

    def _link(self, runtime: Sequence[Path], name: str, *flags: str) -> Path:
        return GCC.with_flags(*flags).link([*runtime, *self._own_objects], [], self.folder / name)

    def _coverage(self, tape: Path) -> Coverage:
        built = _counting_runtime(self.folder.parent)
        for counts in built.glob("*.gcda"):
            counts.unlink()
        player = self._link(sorted(built.glob("*.o")), "counting", "--coverage")
        if found := self.difference(player, tape):
            raise CheckError(f"{self.name}: the unchanged C is unlike {tape.name} at {found}.")
        command = ["gcov", "--branch-probabilities", "--json-format", "--stdout"]
        reports = subprocess.check_output([*command, *sorted(built.glob("*.gcda"))], cwd=built)
        coverage = Coverage(Counter(), Counter())
        for file in (file for unit in reports.splitlines() for file in json.loads(unit)["files"]):
            if (name := Path(file["file"]).name) in _CONTAINER:
                continue
            for line in file["lines"]:
                place = name, line["line_number"]
                coverage.lines[place] += line["count"]
                for number, branch in enumerate(line["branches"]):
                    key = Branch(*place, line.get("function_name", ""), number)
                    coverage.branches[key] += branch["count"]
        return coverage


def _runs(program: Program, seed: int) -> list[Sequence[Call]]:
    checks = program.checks(DEFAULT_QUERIES, seed)
    optional = program.optional_checks(sum(len(check.calls) for check in checks), seed)
    return [check.calls for check in (*checks, *stress_checks(program, checks, seed), *optional)]


def _records(typed: int, calls: Sequence[Call], answers: Iterable[Answer]) -> bytes:
    words = array("q")
    for (operation, given), (status, values) in zip(calls, answers, strict=True):
        words.extend((typed, operation, len(given), *given, status, len(values), *values))
    return words.tobytes()


@cache
def _counting_runtime(parent: Path) -> Path:
    """Inline functions stay whole here, so that each of their branches is counted once."""
    (folder := parent / "counting").mkdir()
    flags = ("-Dalways_inline=unused", "-c")
    _COUNTING.run(*flags, *sorted(RUNTIME.glob("*.c")), folder=folder)
    return folder


@cache
def _included(file: str) -> frozenset[str]:
    """A file of the runtime, and all that it includes."""
    names = re.findall(r'^#include "(.*)"', text_of(file), re.M)
    return frozenset({file}).union(*map(_included, names))
