"""Each cause fails `verify` on its own, and at its stated limit."""

import re
from dataclasses import replace

import pytest

from kriglet.codegen.folder import Export
from kriglet.codegen.loss import Comparison
from kriglet.codegen.program import OUTSIDE, Trial
from kriglet.hil.faithfulness import LossCheck
from kriglet.hil.outcomes import judge


@pytest.fixture(scope="module")
def sine(frozen):
    return Export.open(frozen / "export-converted")


def test_a_wrong_status_or_an_error_just_over_the_limit_is_a_failure(sine):
    program, check = sine.program, sine.program.checks(20, 0)[0]
    answers = program.reference(check.calls)
    worst = judge(program, check, answers).max_error
    assert not judge(program, replace(check, limit=worst), answers).failures
    assert judge(program, replace(check, limit=0.99 * worst), answers).failures
    answers[0] = answers[0]._replace(status=answers[0].status ^ OUTSIDE)
    assert judge(program, check, answers).mismatches == 1


def test_right_bits_that_are_far_from_the_reduced_model_fail(sine, cli, tmp_path, monkeypatch):
    checks, seeds = type(sine.program).checks, []

    def strict(program, count, seed, table=None):
        seeds.append(seed)
        return [replace(check, limit=0) for check in checks(program, count, seed, table)]

    monkeypatch.setattr(type(sine.program), "checks", strict)
    (rows := tmp_path / "rows.csv").write_text("x,y\n1,0.8415\n2,0.9093\n")
    flags = "--device", "host", "--queries", 20, "--seed", 7, "--data", rows
    outcome = cli("verify", sine.path, *flags)
    assert outcome.status == 1 and set(seeds) == {7}
    assert re.search(r"\nFAIL: .* 0 unlike the integer reference, [1-9]\d* too far", outcome.out)
    assert "failed: your rows, query" in outcome.err
    assert len(set(re.findall(r"RMSE (\S+)", outcome.out))) == 2  # the model's, and the device's


@pytest.mark.parametrize(
    ("typical", "real", "passed"), [(0.49, 0.14, True), (0.51, 0, False), (0, 0.16, False)]
)
def test_the_loss_may_be_half_and_a_real_excess_less(sine, monkeypatch, typical, real, passed):
    def trial(_program, _model, _count, _seed, table=None):
        errors = {"trained_rmse": 1, "device_rmse": 1 + real} if table else {}
        return Trial([], lambda _: Comparison(typical, 100, errors))

    monkeypatch.setattr(type(sine.program), "trial", trial)
    summary = {"version": 1, "passed": True, "failures": []}
    check = LossCheck(sine, 20, 0, table="some rows", max_loss=50)
    assert check.judge(summary, run=list)["passed"] is passed
