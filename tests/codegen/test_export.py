"""The exported folder and its C."""

import json
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from kriglet import GaussianModelTree, InputError, export
from kriglet.codegen.export import parse_size
from kriglet.codegen.names import member_names, model_name
from kriglet.hil.toolchain import HOST, LX106, WARNINGS

HOSTILE = ["*/ #include <x>", "<script>", "=1+1"]


def fit(columns=("x", "y"), target="flow", rows=30):
    X = pd.DataFrame(np.random.default_rng(0).random((rows, len(columns))), columns=list(columns))
    return GaussianModelTree().fit(X, pd.Series(np.sin(4 * X.sum(axis=1)), name=target))


@pytest.fixture(scope="module")
def model():
    return fit()


def contents(folder):
    return {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


def includes(*folders):
    return [folders[0] / "lib/kriglet/src", *(folder / "lib/model" for folder in folders)]


def run_c(main, *folders):
    toolchain = HOST.with_flags(*WARNINGS)
    sources = [path for folder in folders for path in (folder / "lib/model").glob("*.c")]
    inputs = [main, *sources, *HOST.runtime_objects()]
    program = toolchain.link(inputs, includes(*folders), main.with_suffix(""))
    return subprocess.run([program], capture_output=True, text=True, check=True).stdout


def test_the_same_model_gives_the_same_bytes(model, tmp_path):
    first, second = (export(model, tmp_path / name, flash="4K").path for name in "ab")
    assert contents(first) == contents(second)
    assert not any(str(tmp_path).encode() in content for content in contents(first).values())


def test_the_example_prints_what_the_model_predicts(model, tmp_path):
    exported = export(model, tmp_path, flash="16K")
    name, mean, _, std, *_ = run_c(tmp_path / "example.c", tmp_path).split()
    row = exported.program.field.grid.values(exported.program.sites[:1])
    expected = model.predict(pd.DataFrame(row, columns=["x", "y"]), return_std=True)
    assert name == "flow:"
    assert [float(mean), float(std)] == pytest.approx(np.ravel(expected), abs=0.01)


def test_two_models_live_in_one_firmware(model, tmp_path):
    a = export(model, tmp_path / "a", flash="3K", name="int").path
    b = export(fit(["t"]), tmp_path / "b", flash="3K", name="other").path
    main = tmp_path / "main.c"
    main.write_text(
        '#include <stdio.h>\n#include "int_model.h"\n#include "other_model.h"\n'
        "int main(void) { kg_model a, b; int s = int_open(&a) | other_open(&b);\n"
        'printf("%d %u %u", s, kg_field_inputs(&a), kg_field_inputs(&b)); return 0; }\n'
    )
    assert run_c(main, a, b) == "0 2 1"


def test_the_output_compiles_as_cpp_with_no_cpp_library(model, tmp_path, need):
    need("xtensa-lx106-elf-g++")
    export(model, tmp_path, flash="3K")
    flags = [f"-I{folder}" for folder in includes(tmp_path)]
    command = ["xtensa-lx106-elf-g++", "-std=c++11", "-ffreestanding", "-DESP8266", "-x", "c++"]
    command += [*WARNINGS, *flags, "-c", tmp_path / "lib/model/model_model.c", "-o", tmp_path / "o"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert (result.returncode, result.stderr) == (0, "")


def test_hostile_column_names_stay_text_in_c_and_junit(tmp_path, cli):
    columns = [*HOSTILE, "int", "a\\", "??/", "/*\n#error", "\x1b[0m"]
    exported = export(fit(columns, target='%s"*/ boom'), tmp_path, flash="3K")
    assert run_c(tmp_path / "example.c", tmp_path).startswith("s_boom: ")
    assert "* / #include <x>" in (tmp_path / "lib/model/model_model.h").read_text()

    from kriglet.hil.junit import write_junit
    from kriglet.hil.verification import verify

    exported.program.bound = 0  # so that failures name their queries
    write_junit(tmp_path / "junit.xml", [verify(exported, "host", queries=20)])
    message = ElementTree.parse(tmp_path / "junit.xml").find(".//failure").get("message")
    assert all(f"{name}=" in message for name in HOSTILE)


def test_names_become_valid_c_or_are_refused():
    assert model_name(None, "2nd-floor") == "model_2nd_floor"
    assert model_name(None, "Zürich Süd") == "zurich_sud"
    assert model_name(None, "kg_field") == "model_kg_field"
    assert model_name(None, "東京") == "model"
    with pytest.raises(InputError, match="--name model_2nd_floor"):
        model_name("2nd-floor", "")
    with pytest.raises(InputError, match="clash"):
        model_name("kg", "")
    assert member_names(["A b", "a-b", "class", "7"]) == ["a_b", "a_b_2", "class_value", "column_7"]


def test_sizes_are_read_as_people_write_them():
    assert [parse_size(s) for s in (4096, "4k", "4 KB", "4KiB", "0.5M")] == [4096] * 4 + [524_288]
    with pytest.raises(InputError, match="not a size"):
        parse_size("lots")


def test_exporting_again_drops_stale_files_and_keeps_the_users(model, tmp_path):
    export(model, tmp_path, flash="3K", name="old")
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "example.c").write_text("edited")
    export(model, tmp_path, flash="3K", name="new")
    assert {p.name for p in (tmp_path / "lib/model").iterdir()} == {"new_model.c", "new_model.h"}
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert [p.read_text() for p in tmp_path.glob("example.c.*")] == ["edited"]


@pytest.mark.parametrize("file", ["manifest.json", "model.blob", "reduced.zip"])
def test_a_truncated_file_in_a_folder_gets_one_line(frozen, tmp_path, cli, file):
    folder = shutil.copytree(frozen / "export-tree", tmp_path / "node")
    (folder / file).write_bytes((folder / file).read_bytes()[:200])
    outcome = cli("verify", folder, "--device", "host")
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert f"{file} is truncated or damaged" in outcome.err


def test_files_of_two_models_and_a_newer_folder_are_refused(frozen, tmp_path, cli):
    folder = shutil.copytree(frozen / "export-tree", tmp_path / "node")
    shutil.copy(frozen / "export-four-inputs/model.blob", folder)
    assert "mixes files of two models" in cli("info", folder).err
    manifest = json.loads((folder / "manifest.json").read_text())
    (folder / "manifest.json").write_text(json.dumps({**manifest, "version": 99}))
    assert "Upgrade kriglet" in cli("info", folder).err


def test_a_large_model_stays_in_flash(frozen, tmp_path, need):
    need(LX106.compiler)
    elf = LX106.build_node(frozen / "export-tree", tmp_path / "node.elf")
    symbols = subprocess.check_output(["xtensa-lx106-elf-nm", elf], text=True).splitlines()
    (address,) = [int(line.split()[0], 16) for line in symbols if line.endswith(" frozen_blob")]
    assert 0x40200000 <= address < 0x40300000 and address % 4 == 0
