"""The checks that `verify` derives from any program."""

import pytest

from kriglet.codegen.boundaries import Line, boundaries
from kriglet.codegen.folder import Export
from kriglet.codegen.program import RESTART, Answer, Call
from kriglet.codegen.stress import stress_checks
from kriglet.codegen.track.reference import DEGREE, FIX
from kriglet.hil.outcomes import judge


def test_bisection_finds_both_sides_of_each_limit(frozen):
    program = Export.open(frozen / "export-track").program
    line = Line([Call(RESTART)], Call(FIX, (0, 0, 0)), 0)
    found = [run[-1].values[0] for run in boundaries(program, [line], lambda got: got.status)]
    north = [89 * DEGREE, 89 * DEGREE + 1, 90 * DEGREE, 90 * DEGREE + 1]
    assert found == sorted([*north, *(-value for value in north)])


@pytest.mark.parametrize("name", ["tree", "counts-watched", "flows", "track", "reckoning"])
def test_stress_is_seeded_and_in_proportion(name, frozen):
    program = Export.open(frozen / f"export-{name}").program
    checks = program.checks(500, 0)
    first, again, other = (
        [check.calls for check in stress_checks(program, checks, seed)] for seed in (0, 0, 1)
    )
    assert first == again != other
    assert sum(map(len, first)) < 0.5 * sum(len(check.calls) for check in checks)


def test_a_wrong_answer_to_a_malformed_call_is_named(frozen):
    program = Export.open(frozen / "export-categories").program
    check = stress_checks(program, program.checks(500, 0), 0)[0]
    outcome = judge(program, check, [Answer(0, (1,))] * len(check.calls))
    assert outcome.mismatches == len(check.calls) and outcome.max_error is None
    assert outcome.failures[0].startswith("limits, query 1 (operation ")
