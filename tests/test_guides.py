"""The guides' commands, output and code, as their pages have them.

tests/esphome/test_live.py follows the guide for Home Assistant.
"""

import re
import runpy
import shlex
import subprocess
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent
TABLES = runpy.run_path(ROOT / "examples" / "guide_tables.py")
GUIDES = sorted({page.stem for page in (ROOT / "docs/guides").glob("*.md")} - {"home-assistant"})
COMPILERS = {"c": ["gcc", "-std=c99", "-xc"], "cpp": ["g++", "-std=gnu++11", "-DESP8266", "-xc++"]}
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?")


def agrees(shown, printed):
    """Whether two lines have the same words and nearly the same numbers.

    Fits differ a little from processor to processor, so a number may be off by 2 %, or by one in
    its last digit. A plain 0, as in "0 unlike the integer reference", must be exact.
    """
    if NUMBER.sub("#", shown).split() != NUMBER.sub("#", printed).split():
        return False
    numbers = (
        [Decimal(number.replace(",", "")) for number in NUMBER.findall(line)]
        for line in (shown, printed)
    )
    for expected, found in zip(*numbers, strict=True):
        last_digit = 0 if str(expected) == "0" else Decimal(10) ** expected.as_tuple().exponent
        if abs(found - expected) > max(abs(expected) / 50, last_digit):
            return False
    return True


def unmatched(shown, printed):
    """The lines of `shown` that agree with no line of `printed`."""
    lines = printed.splitlines()
    return [
        line
        for line in filter(str.strip, shown.splitlines())
        if not any(agrees(line, other) for other in lines)
    ]


def test_a_stale_figure_is_noticed():
    printed = "blob bytes   17,672\nloss 0.4 %, 1 unlike"
    assert unmatched("blob bytes 17,500\n\nloss 0.3 %, 1 unlike", printed) == []
    stale = ["blob bytes 5,996", "loss 0.9 %, 1 unlike", "loss 0.4 %, 0 unlike", "bytes 17,672"]
    assert unmatched("\n".join(stale), printed) == stale


def run(cli, line):
    """What a command prints. One that needs a board only has its flags checked."""
    program, *arguments = shlex.split(line, comments=True)
    assert program == "kriglet"
    needs_board = arguments[0] in ("flash", "push") or "auto" in arguments
    outcome = cli(*arguments, *["--help"] * needs_board)
    assert outcome.status == 0, f"{line}\n{outcome.err}"
    assert "warning" not in outcome.err
    return outcome.err + outcome.out


def compile_against_export(language, code):
    folders = [*Path().glob("*/lib/*"), *Path().glob("*/lib/kriglet/src")]
    folders.append(ROOT / "tests/firmware/doubles/arduino")
    flags = ["-Wall", "-Werror", "-fsyntax-only", *(f"-I{folder}" for folder in folders)]
    subprocess.run([*COMPILERS[language], *flags, "-"], input=code, text=True, check=True)


@pytest.mark.parametrize("guide", GUIDES)
def test_a_guide_leads_from_a_table_to_a_verified_node(
    guide, cli, need, tmp_path, monkeypatch, caplog
):
    need("gcc", "g++")
    TABLES["write_tables"](guide, tmp_path)
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/guides" / f"{guide}.md").read_text()
    printed, names = [], {}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page, re.S | re.M):
        if language == "sh":
            printed.append("".join(run(cli, line) for line in block.splitlines()))
        elif language == "python":
            exec(block, names)
            assert not caplog.records
        elif language == "text":
            assert unmatched(block, printed[-1]) == [], printed[-1]
        elif language == "csv":
            header = block.partition("\n")[0] + "\n"
            tables = map(Path.read_text, Path().glob("*.csv"))
            rows = "".join(table for table in tables if table.startswith(header))
            assert unmatched(block.replace(",", " "), rows.replace(",", " ")) == []
        else:
            compile_against_export(language, block)
    assert "\nPASS: " in "".join(printed)
    if guide == "calibration":
        gains = pd.read_csv("corrected.csv").gain
        assert gains.iloc[0] == 1 and gains.iloc[-1] == pytest.approx(1.2, abs=0.1)
