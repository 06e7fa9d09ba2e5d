import json
from xml.etree import ElementTree

import pytest

from kriglet import verify
from kriglet.hil.baseline import compare, read_baseline


@pytest.fixture
def earlier(frozen):
    return read_baseline(frozen / "verify.json")


def test_a_frozen_result_is_still_read(earlier):
    assert (earlier["device"], earlier["queries"], earlier["mismatches"]) == ("qemu", 200, 0)
    measures = {row["measure"] for row in compare(earlier, earlier, 0)["baseline"]}
    assert measures >= {"blob_bytes", "max_error", "bound", "instructions_per_query"}


@pytest.mark.parametrize("key", ["max_error", "bound", "blob_bytes", "max_instructions_with_std"])
@pytest.mark.parametrize(("factor", "passed"), [(0.5, True), (1.04, True), (1.06, False)])
def test_only_growth_past_the_tolerance_is_a_regression(earlier, key, factor, passed):
    result = compare({**earlier, key: factor * earlier[key]}, earlier, 5)
    assert result["passed"] == passed
    assert [text.split()[0] for text in result["regressions"]] == [key] * (not passed)


def test_a_released_baseline_has_the_same_measured_queries(earlier, frozen, caplog):
    summary = verify(frozen / "export-tree", "host", queries=200, baseline=earlier).summary
    assert summary["passed"] and summary["queries"] > earlier["queries"]
    assert summary["max_error"] == pytest.approx(earlier["max_error"])
    assert "other queries" not in caplog.text
    verify(frozen / "export-tree", "host", queries=300, baseline=earlier)
    assert "other queries" in caplog.text


def test_costs_of_another_port_are_not_compared(earlier, caplog):
    slower = {**earlier, "port": "bare metal", "instructions_per_query": 1e9}
    assert compare(slower, earlier, 5)["passed"]
    assert "not compared" in caplog.text


def test_a_regression_fails_the_command_and_its_junit(field, cli, tmp_path):
    arguments = ("verify", field.path, "--device", "host", "--queries", 200)
    before, baseline, junit = (
        cli(*arguments, "--json").json,
        tmp_path / "b.json",
        tmp_path / "j.xml",
    )
    baseline.write_text(json.dumps(before), "utf-16")  # as PowerShell's > writes it
    assert cli(*arguments, "--baseline", baseline).status == 0
    baseline.write_text(json.dumps({**before, "max_error": before["max_error"] / 2}))
    outcome = cli(*arguments, "--baseline", baseline, "--junit", junit)
    assert (outcome.status, "max_error rose" in outcome.err) == (1, True)
    assert ElementTree.parse(junit).find(".//testcase[@name='baseline']/failure") is not None
    assert cli(*arguments, "--baseline", baseline, "--tolerance", 101).status == 0


@pytest.mark.parametrize(
    "text",
    ["", "[1]", "{}", "[" * 10**5, '{"version": 2, "max_error": 1, "blob_bytes": 1}'],
    ids=lambda text: text[:12],
)
def test_what_is_not_a_baseline_gets_one_line(field, cli, tmp_path, text):
    (tmp_path / "b.json").write_text(text)
    outcome = cli("verify", field.path, "--baseline", tmp_path / "b.json")
    assert (outcome.status, outcome.err.count("\n"), "b.json" in outcome.err) == (2, 1, True)
