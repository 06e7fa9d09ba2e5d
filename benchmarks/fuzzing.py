"""The runtime under sanitizers: a fault at every read, then guided fuzzing and its branch coverage.

python benchmarks/fuzzing.py [--minutes 30] [--corpus DIR] [--calls 2] [--uncovered]

Minutes are processor time, in one process. A finding stops the run with the sanitizer's report, and
leaves its input in the corpus's folder. It needs Debian's clang, libclang-rt-dev and llvm.
"""

import argparse
import json
import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from markdown_table import print_table

from kriglet import firmware
from kriglet.codegen.folder import Export
from kriglet.codegen.program import Program

sys.path.append(str(Path(__file__).parents[1] / "rigs"))
from fuzzer import FUZZER, SANITIZER_OPTIONS, SEED_FILE, build_fuzzer, sweep

TESTS = Path(__file__).parents[1] / "tests"
SEEDS = [
    *sorted(TESTS.glob("frozen/export-*")),
    *sorted(TESTS.glob("firmware/seeds/*")),
    TESTS / "frozen" / "fleet" / "node-1",
]
MEASURED = {"runtime": firmware.FOLDER / "library" / "src", "node": firmware.NODE}
# Feedback from these would only slow the run: checksums, and the fuzzer's own code.
UNGUIDED = "fun:kg_crc32\nsrc:*/rigs/fuzz/*\n"


def llvm_tool(name: str) -> str:
    """Debian may install it only with a version in its name."""
    versions = sorted(Path("/usr/bin").glob(f"{name}-[0-9]*"))
    if found := shutil.which(name) or next(map(str, reversed(versions)), None):
        return found
    sys.exit(f"{name} is missing: apt install clang libclang-rt-dev llvm.")


def run(
    programs: list[Program], folder: Path, flags: list[str], *arguments: object, **settings: str
) -> str:
    """Build with clang and these flags, run, and return libFuzzer's log."""
    folder.mkdir()
    flags = ["-std=c99", "-g", "-DFUZZ_GUIDED", *flags]
    clang = replace(FUZZER, compiler=llvm_tool("clang"), flags=tuple(flags))
    fuzzer = build_fuzzer(programs, clang, folder)
    environment = os.environ | SANITIZER_OPTIONS | {"FUZZ_SEEDS": str(folder / SEED_FILE)}
    result = subprocess.run(
        [fuzzer, *map(str, arguments)], env=environment | settings, capture_output=True, text=True
    )
    if result.returncode:
        sys.exit("\n".join(line for line in result.stderr.splitlines() if not line.startswith("#")))
    return result.stderr


def guided(programs: list[Program], scratch: Path, corpus: Path, minutes: float) -> int:
    """Returns the number of inputs that it tried."""
    (ignored := scratch / "unguided").write_text(UNGUIDED)
    flags = ["-O2", "-fsanitize=fuzzer,address,undefined", "-fno-sanitize-recover=all"]
    # An input is a list of choices, so the values that the code compares are no guide to it.
    flags += [f"-fsanitize-coverage-ignorelist={ignored}", "-fno-sanitize-coverage=trace-cmp"]
    options = ["-max_len=2048", "-len_control=0", "-timeout=600", "-print_final_stats=1"]
    options += [f"-artifact_prefix={corpus}/finding-"]
    seconds = str(round(60 * minutes))
    log = run(programs, scratch / "guided", flags, corpus, *options, FUZZ_SECONDS=seconds)
    return int(re.findall(r"number_of_executed_units: *(\d+)", log)[-1])


def coverage(
    programs: list[Program], scratch: Path, corpus: Path, show_uncovered: bool
) -> dict[str, tuple[int, int]]:
    """Branches taken and branches in all, by part, when the corpus alone is run again."""
    folder = scratch / "measured"
    flags = ["-O1", "-fsanitize=fuzzer", "-fprofile-instr-generate", "-fcoverage-mapping"]
    raw, merged = scratch / "raw", scratch / "merged"
    run(programs, folder, flags, corpus, "-runs=0", FUZZ_SECONDS="9999", LLVM_PROFILE_FILE=str(raw))
    subprocess.run([llvm_tool("llvm-profdata"), "merge", raw, "-o", merged], check=True)
    command = [llvm_tool("llvm-cov"), "export", folder / "fuzz", f"-instr-profile={merged}"]
    files = json.loads(subprocess.check_output(command))["data"][0]["files"]
    totals = {}
    for part, home in MEASURED.items():
        own = [file for file in files if Path(file["filename"]).resolve().parent == home.resolve()]
        branches = [file["summary"]["branches"] for file in own]
        totals[part] = sum(b["covered"] for b in branches), sum(b["count"] for b in branches)
        for file in own:
            lines = sorted({branch[0] for branch in file["branches"] if not all(branch[4:6])})
            if lines and show_uncovered:
                print(Path(file["filename"]).name, *lines, file=sys.stderr)
    return totals


def processor_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=30)
    parser.add_argument("--corpus", type=Path, help="Keep the inputs here, and start from them.")
    parser.add_argument("--calls", type=int, default=2, help="To sweep, of each kind; 0 for none.")
    parser.add_argument("--uncovered", action="store_true", help="List lines with a missed branch.")
    arguments = parser.parse_args()

    programs = [Export.open(path).program for path in SEEDS]
    engines = sorted({program.blob.engine for program in programs})
    rows = {"Models; engines": f"{len(programs)}; {', '.join(map(str, engines))}"}
    if arguments.calls:
        swept = sweep(programs, arguments.calls, every_bit=True)
        rows["Calls swept; faults tried"] = f"{swept['calls']:,}; {swept['faults']:,}"
    with tempfile.TemporaryDirectory(prefix="kriglet-") as name:
        corpus = arguments.corpus or Path(tempfile.mkdtemp(prefix="kriglet-corpus-"))
        corpus.mkdir(exist_ok=True)
        if arguments.minutes:
            before = processor_seconds()
            inputs = guided(programs, Path(name), corpus, arguments.minutes)
            spent = (processor_seconds() - before) / 60
            rows["Guided inputs; processor minutes"] = f"{inputs:,}; {spent:.1f}"
        totals = coverage(programs, Path(name), corpus, arguments.uncovered)
    for part, (taken, count) in totals.items():
        rows[f"Branches of the {part}"] = f"{taken} of {count}, {100 * taken / count:.1f} %"
    print_table(["", ""], rows.items())


if __name__ == "__main__":
    main()
