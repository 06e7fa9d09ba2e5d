"""Every folder that a release exported still opens, builds and gives its answers."""

import csv
from pathlib import Path

import pytest
from pseudo_terminal import emulated_port

from kriglet import verify
from kriglet.codegen.folder import Export
from kriglet.codegen.program import Answer, Call
from kriglet.hil.device import Device
from kriglet.hil.link import Link
from kriglet.hil.toolchain import HOST, SANITIZERS, WARNINGS

FROZEN = Path(__file__).parent / "frozen"
FOLDERS = sorted(path.parent.name for path in FROZEN.glob("export-*/model.blob"))


@pytest.mark.parametrize("name", FOLDERS)
def test_a_frozen_export_verifies(name, need):
    need("xtensa-lx106-elf-gcc", "qemu-system-xtensa")
    result = verify(FROZEN / name, "qemu", queries=300)
    assert result.passed, result.summary["failures"]
    assert result.summary["typed_functions"]["device"] == "qemu"


@pytest.mark.parametrize("name", FOLDERS)
def test_the_c_is_clean_under_the_sanitizers(name):
    strict = HOST.with_flags(*SANITIZERS, *WARNINGS)
    with emulated_port("host", FROZEN / name, strict, trust_code=True) as port:
        result = verify(FROZEN / name, Device(Link(port), "host"), queries=500)
    assert result.passed and result.summary["typed_functions"]["device"] == "host"


@pytest.mark.parametrize("path", sorted(FROZEN.glob("*/vectors.csv")), ids=lambda p: p.parent.name)
def test_the_reference_still_gives_the_frozen_answers(path):
    def numbers(text):
        return tuple(map(int, text.split()))

    rows = list(csv.DictReader(path.read_text().splitlines()))
    calls = [Call(int(row["operation"]), numbers(row["inputs"])) for row in rows]
    expected = [Answer(int(row["status"]), numbers(row["outputs"])) for row in rows]
    assert Export.open(path.parent).program.reference(calls) == expected
