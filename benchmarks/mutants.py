"""Branch coverage and mutation score of the default `verify`, on each engine's C.

python benchmarks/mutants.py [EXPORT ...] [--engine NAME] [--files 'kg_pooled*'] [--mutants 200]
                             [--seed 0] [--search 200000] [--silent]

The models are the exported folders named, or else those of the tests. Each branch and each mutant
that `verify` misses is printed as it is found. It needs gcc and gcov.
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from markdown_table import print_table

sys.path.insert(0, str(Path(__file__).parents[1] / "rigs"))
from mutation.bench import Bench
from mutation.study import benches_by_engine, missed_branches, sample, stored_exports

HEADER = ["Engine", "Models", "Branches taken", "Mutants", "Change an answer", "Killed", "Share"]


def row(engine: str, benches: list[Bench], options: argparse.Namespace) -> list[object]:
    """Branches are summed over the models, and out of those that verify or the search takes."""
    taken = missed = 0
    for bench in benches:
        taken += len(+bench.verified.branches)
        for branch in missed_branches(bench):
            missed += 1
            times = bench.searched.branches[branch]
            print(f"missed with {bench.name}: {branch} (the search: {times:,} times)", flush=True)
    counts: Counter[str] = Counter()
    for fate in sample(benches, options.mutants, options.seed, options.files):
        counts[fate.verdict] += 1
        if fate.verdict == "missed" or (fate.verdict == "silent" and options.silent):
            evidence = f" (the search: {fate.evidence})" if fate.evidence else ""
            print(f"{fate.verdict} with {fate.model}: {fate.mutant}{evidence}", flush=True)
    changing = counts["killed"] + counts["missed"]
    share = f"{100 * counts['killed'] / changing:.1f} %" if changing else ""
    cells = (f"{taken:,} of {taken + missed:,}", counts.total(), changing, counts["killed"], share)
    return [engine, len(benches), *cells]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("exports", nargs="*", type=Path)
    parser.add_argument("--engine", action="append", help="only this one")
    parser.add_argument("--files", default="*", help="change only the files that match")
    parser.add_argument("--mutants", type=int, default=200, help="for each engine")
    parser.add_argument("--seed", type=int, default=0, help="of the sample of mutants")
    parser.add_argument("--search", type=int, default=200_000, help="calls for each model")
    parser.add_argument("--silent", action="store_true", help="list those that changed no answer")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory(prefix="kriglet-") as scratch:
        found = benches_by_engine(
            options.exports or stored_exports(), Path(scratch), options.search
        )
        rows = [row(name, found[name], options) for name in options.engine or sorted(found)]
    print_table(HEADER, rows)


if __name__ == "__main__":
    main()
