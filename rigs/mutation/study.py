"""Branch coverage and the fate of a sample of mutants, for each engine."""

import random
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Literal, NamedTuple

from kriglet.codegen.folder import Export
from mutation.bench import Bench, Branch
from mutation.mutants import Mutant, mutants_of

_TESTS = Path(__file__).parents[2] / "tests"
UNTAKEN = Path(__file__).with_name("untaken.txt")


class Fate(NamedTuple):
    """killed: `verify` fails. missed: only the search finds a wrong answer, at `evidence`.
    silent: neither does."""

    mutant: Mutant
    model: str
    verdict: Literal["killed", "missed", "silent"]
    evidence: str | None


def stored_exports() -> list[Path]:
    """Every exported model that the tests keep."""
    patterns = ("frozen/export-*", "frozen/fleet/node-*", "firmware/seeds/*")
    return [path for pattern in patterns for path in sorted(_TESTS.glob(pattern))]


def benches_by_engine(
    exports: Iterable[Path], scratch: Path, search_calls: int, seed: int = 0
) -> dict[str, list[Bench]]:
    """Nothing is compiled or run until it is needed. seed: that of `verify`."""
    found: dict[str, list[Bench]] = {}
    for number, path in enumerate(exports):
        (folder := scratch / str(number)).mkdir()
        bench = Bench(Export.open(path), folder, search_calls, seed)
        found.setdefault(bench.engine, []).append(bench)
    return found


def missed_branches(bench: Bench) -> list[Branch]:
    """Those that the search takes with this model, and `verify` does not."""
    return sorted(set(+bench.searched.branches) - set(+bench.verified.branches))


def untaken_branches(benches: Sequence[Bench]) -> list[Branch]:
    """Those of the engines' files that `verify` takes with none of the models."""
    files = {file for bench in benches for file in bench.files}
    taken = {branch for bench in benches for branch in +bench.verified.branches}
    return sorted(b for b in benches[0].verified.branches if b.file in files and b not in taken)


def excused_lines() -> set[tuple[str, str]]:
    """The file and the text of each line in UNTAKEN."""
    lines = [line.partition(": ") for line in UNTAKEN.read_text().splitlines()]
    return {(file, text) for file, _, text in lines if file.startswith("kg_")}


def fate_of(mutant: Mutant, bench: Bench) -> Fate | None:
    """None if it does not compile."""
    if not (player := bench.build(mutant)):
        return None
    if found := bench.difference(player, bench.verify_tape):
        return Fate(mutant, bench.name, "killed", found)
    found = bench.difference(player, bench.search_tape)
    return Fate(mutant, bench.name, "missed" if found else "silent", found)


def sample(benches: Sequence[Bench], count: int, seed: int, files: str = "*") -> Iterator[Fate]:
    """The fates of `count` mutants of the files that match a pattern.

    Each meets one model, drawn from those that run its line, as a user's `verify` has only one.
    """
    rng = random.Random(seed)
    names = sorted({file for bench in benches for file in bench.files if Path(file).match(files)})
    mutants = [mutant for name in names for mutant in mutants_of(name)]
    rng.shuffle(mutants)

    def fates() -> Iterator[Fate]:
        for mutant in mutants:
            able = [bench for bench in benches if mutant.file in bench.files and bench.runs(mutant)]
            if able and (fate := fate_of(mutant, rng.choice(able))):
                yield fate

    return islice(fates(), count)
