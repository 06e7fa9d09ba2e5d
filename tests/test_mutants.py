"""The default `verify` takes the engines' branches, and fails when their C is changed."""

from collections import Counter

import pytest
from mutation.mutants import mutants_of, text_of
from mutation.study import (
    UNTAKEN,
    benches_by_engine,
    excused_lines,
    fate_of,
    missed_branches,
    sample,
    stored_exports,
    untaken_branches,
)

from kriglet import export, verify

SEARCH_CALLS = 20_000
OFTEN = 10  # Under once in 2,000 calls, a branch is as much a matter of luck for `verify`.
FAR_RUN = "pooled->run >= (far ? 4u : 2u)"


@pytest.fixture(autouse=True)
def _tools(need):
    need("gcc", "gcov")


def test_a_changed_run_of_far_outliers_fails_verify(frozen, tmp_path):
    folder = export(frozen / "export-counts-watched" / "model.kriglet", tmp_path / "node").path
    [path] = folder.rglob("lib/*/src/kg_pooled_observe.c")
    text = path.read_text()
    assert FAR_RUN in text
    path.write_text(text.replace(FAR_RUN, FAR_RUN.replace("4u", "3u")))
    summary = verify(folder, "host", trust_code=True).summary
    assert not summary["passed"]
    assert {check["check"]: check for check in summary["checks"]}["rare events"]["mismatches"]


def test_verify_takes_every_branch_and_kills_mutants(tmp_path):
    """One test, so that each model's queries are worked out once."""
    engines = benches_by_engine(stored_exports(), tmp_path, SEARCH_CALLS)
    benches = [bench for some in engines.values() for bench in some]
    for bench in engines["counts"] + engines["spacetime"]:  # Their references are slow.
        bench.longest_run = 2_500

    excused = excused_lines()
    unexplained = [str(b) for b in untaken_branches(benches) if (b.file, b.source) not in excused]
    assert not unexplained, f"Freeze a model or add queries that take these, or see {UNTAKEN}."
    missed = [
        f"{bench.name}: {branch}"
        for bench in benches
        for branch in missed_branches(bench)
        if bench.searched.branches[branch] >= OFTEN
    ]
    assert not missed, "A blind search takes these. Add to the program's rare_events."

    # The constants that say what is a far outlier, and for how long.
    text = text_of("kg_pooled_observe.c")
    starts = [text.index(FAR_RUN) + FAR_RUN.index(digit) for digit in "42"]
    starts.append(text.index("FAR_FROM KG_WHOLE(") + len("FAR_FROM KG_WHOLE("))
    named = [mutant for mutant in mutants_of("kg_pooled_observe.c") if mutant.start in starts]
    watched = [bench for bench in benches if bench.name.endswith("-watched")]
    verdicts = [fate_of(mutant, bench).verdict for mutant in named for bench in watched]
    assert verdicts == ["killed"] * 6 * len(watched) and watched

    fates = [fate for some in engines.values() for fate in sample(some, 10, seed=0)]
    counts = Counter(fate.verdict for fate in fates)
    survivors = [str(fate.mutant) for fate in fates if fate.verdict == "missed"]
    assert counts["killed"] >= max(0.95 * (counts["killed"] + counts["missed"]), 30), survivors
