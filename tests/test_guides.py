"""The guides' commands, output and code, as their pages have them.

tests/esphome/test_live.py follows the guide for Home Assistant.
"""

import re
import runpy
import shlex
import subprocess
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parent.parent
TABLES = runpy.run_path(ROOT / "examples" / "guide_tables.py")
GUIDES = sorted({page.stem for page in (ROOT / "docs/guides").glob("*.md")} - {"home-assistant"})
COMPILERS = {"c": ["gcc", "-std=c99", "-xc"], "cpp": ["g++", "-std=gnu++11", "-DESP8266", "-xc++"]}


def wording(text):
    """The lines without their figures, whose last digits differ from processor to processor."""
    masked = re.sub(r"-?\d[\d,.]*(e[-+]\d+)?", "#", text)
    return {" ".join(line.split()) for line in masked.splitlines() if line.strip()}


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
            assert wording(block) <= wording(printed[-1])
        elif language == "csv":
            headers = [table.read_text().partition("\n")[0] for table in Path().glob("*.csv")]
            assert block.partition("\n")[0] in headers
        else:
            compile_against_export(language, block)
    assert "\nPASS: " in "".join(printed)
    if guide == "calibration":
        gains = pd.read_csv("corrected.csv").gain
        assert gains.iloc[0] == 1 and gains.iloc[-1] == pytest.approx(1.2, abs=0.1)
