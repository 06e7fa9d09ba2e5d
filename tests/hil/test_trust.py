"""A folder's C is never run unasked, and `verify` exercises the typed functions."""

import hashlib
import json
import re
import shutil
import tomllib
from pathlib import Path

import pytest

import kriglet
from kriglet.codegen import emit, provenance
from kriglet.codegen.esphome import esphome_files
from kriglet.codegen.folder import Export, write_folder
from kriglet.codegen.project import project_files
from kriglet.codegen.sketch import sketch_files
from kriglet.hil import identity
from kriglet.hil.toolchain import Toolchain

FROZEN = Path(__file__).parents[1] / "frozen"
QUICK = ("--device", "host", "--queries", 30)
MODEL_C, RUNTIME_C = "lib/model/frozen_model.c", "lib/kriglet/src/kg_math.c"
# A folder, a file of it, and two things that change places there.
SWAPS = [
    ("export-tree", "c", r"(query->\w+), (query->\w+)"),
    ("export-potential", "c", r"(result->mean), (result->std)"),
    ("export-flows", "c", r"(reading->vx), (reading->vy)"),
    ("export-counts", "c", r"sensor, (count), (exposure)\)"),
    ("export-spacetime", "h", r"_SENSOR_\w+ (0u)[^\n]*\n[^\n]* (1u)"),
    ("export-track", "c", r"elapsed, (east), (north), position"),
    ("export-track", "h", r"kg_value (east),\s+kg_value (north)"),
]


def swapped(text, pattern):
    found = re.search(pattern, text)
    (a, b), (c, d) = found.span(1), found.span(2)
    return text[:a] + text[c:d] + text[b:c] + text[a:b] + text[d:]


def edit(folder, name, change, manifest_too=False):
    path = folder / name
    path.write_text(change(path.read_text() if path.exists() else ""))
    if manifest_too:
        manifest = json.loads((folder / "manifest.json").read_text())
        manifest["files"][name] = hashlib.sha256(path.read_bytes()).hexdigest()
        (folder / "manifest.json").write_text(json.dumps(manifest))


@pytest.fixture
def folder(tmp_path, field):
    """As this kriglet exports it."""
    files = {name: (field.path / name).read_bytes() for name in ("model.blob", "reduced.zip")}
    files |= {k: v.encode() for k, v in emit.emit_c(field.program, "frozen", "tree").items()}
    files |= sketch_files(field.program, "frozen", "tree")
    files |= esphome_files(field.program, "frozen", "nodemcuv2", None)
    write_folder(tmp_path / "node", files | project_files("nodemcuv2"), field.summary)
    return tmp_path / "node"


@pytest.fixture
def trap(tmp_path):
    """C that leaves a file when it runs, and that file."""
    mark = tmp_path / "ran"
    body = f'{{ fclose(fopen("{mark}", "w")); }}'
    return f"\n#include <stdio.h>\n__attribute__((constructor)) static void f(void) {body}\n", mark


def test_an_untouched_folder_passes_also_with_windows_line_ends(cli, folder):
    for path in filter(Path.is_file, folder.glob("*/**/*")):
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))
    result = cli("verify", folder, *QUICK, "--json").json
    assert (result["code"], result["edited_files"]) == ("installed", [])
    assert result["typed_functions"]["calls"] > 200


@pytest.mark.parametrize(
    ("name", "manifest_too"),
    [
        *((name, True) for name in (MODEL_C, RUNTIME_C, "lib/model/more.c", "src/kg_builtin.c")),
        *((name, False) for name in (MODEL_C, "lib/model/more.c")),
    ],
)
def test_edited_c_is_named_and_not_run(cli, folder, trap, name, manifest_too):
    code, mark = trap
    edit(folder, name, lambda text: text + code, manifest_too)
    outcome = cli("verify", folder, *QUICK)
    assert outcome.status == 1 and "PASS" not in outcome.out
    is_new = "more.c" in name and not manifest_too
    said = "added: {}: not kriglet's" if is_new else "edited: {}: not as kriglet exported"
    assert said.format(name) in outcome.err
    assert not mark.exists()


def edited_in(folder):
    return provenance.provenance(Export.open(folder)).edited


def compiled_files(folder):
    """By what is left out, so that a new kind of source cannot be forgotten here too."""
    paths = (path.relative_to(folder).as_posix() for path in folder.glob("*/**/*.*"))
    not_compiled = r"platform/.*|.*/examples/.*|.*\.(yaml|pyc)|lib/kriglet/[^/]*"
    return sorted(path for path in paths if not re.fullmatch(not_compiled, path))


@pytest.fixture
def released(tmp_path):
    """A whole folder, as release 0.2.0 exported it."""
    shutil.unpack_archive(FROZEN / "folder-0.2.0.tar.xz", tmp_path / "released")
    return tmp_path / "released"


@pytest.mark.parametrize("release", provenance.RELEASES[:-1], ids=lambda path: path.name)
def test_a_releases_own_folder_counts_as_unedited(release, tmp_path):
    shutil.unpack_archive(FROZEN / f"folder-{release.name}.tar.xz", tmp_path)
    assert edited_in(tmp_path) == [] and len(compiled_files(tmp_path)) > 130


@pytest.mark.parametrize("which", ["folder", "released"])
def test_every_file_that_firmware_compiles_is_checked(request, which):
    folder = request.getfixturevalue(which)
    names = compiled_files(folder)
    assert edited_in(folder) == [] and len(names) > 130
    for name in names:
        more = {".py": "x = 1 // 2\n", ".json": "0"}.get(Path(name).suffix, "int more;\n")
        edit(folder, name, lambda text, more=more: text + more, manifest_too=True)
    assert sorted(edited_in(folder)) == names


@pytest.mark.parametrize("which", ["folder", "released"])
def test_a_swap_in_the_sketchs_class_fails_even_when_trusted(cli, request, which):
    folder = request.getfixturevalue(which)
    assert cli("verify", folder, *QUICK).status == 0
    name = next(folder.glob("lib/node/*.h")).relative_to(folder).as_posix()
    edit(folder, name, lambda text: swapped(text, r"inputs\[\] = {(\w+), (\w+)"), True)
    for flags in ([], ["--trust-code"]):
        outcome = cli("verify", folder, *QUICK, *flags)
        assert outcome.status == 1 and "PASS" not in outcome.out
        assert f"edited: {name}: not as" in outcome.err and "no emulator compiles" in outcome.err


def test_an_edited_port_can_be_trusted_on_a_board(cli, folder, field, start_node, monkeypatch):
    monkeypatch.setitem(identity._PORT_NAMES, 1, "arduino")
    edit(folder, "src/arduino/main.cpp", lambda text: text + "int more;\n")
    arguments = ("verify", folder, "--device", start_node(field), "--queries", 30)
    assert cli(*arguments).status == 1
    outcome = cli(*arguments, "--trust-code")
    assert outcome.status == 0 and "src/arduino/main.cpp: edited, and checked only" in outcome.err


@pytest.mark.parametrize("which", ["folder", "released"])
@pytest.mark.parametrize(
    "change",
    [
        lambda model: {"inputs": dict(reversed(model["inputs"].items()))},
        lambda model: {"blob": model["blob"][::-1]},
        lambda model: {"signatures": [1]},
    ],
)
def test_esphomes_copy_of_the_model_is_checked(request, which, change):
    folder, name = request.getfixturevalue(which), "esphome/components/kriglet/model.json"
    edit(folder, name, lambda text: json.dumps((model := json.loads(text)) | change(model)), True)
    assert edited_in(folder) == [name]


def test_a_part_may_go_and_ones_own_files_may_come_but_not_into_the_firmware(folder):
    shutil.rmtree(folder / "esphome/components")
    shutil.rmtree(folder / "src/bare_metal")
    for name in ("example.c", "local.ini", "mine.ino", "esphome/esp8266.yaml"):
        edit(folder, name, lambda text: text + "mine")
    assert edited_in(folder) == []
    (folder / "include").mkdir()
    for name in (added := ["include/kg_field.h", "src/mine.cpp"]):
        edit(folder, name, lambda _: "int more;")
    assert edited_in(folder) == added


def test_the_flag_runs_edited_c_and_nothing_else_does(cli, folder, trap, tmp_path, caplog):
    code, mark = trap
    edit(folder, RUNTIME_C, lambda text: text + code)
    with kriglet.connect(folder, "host"):
        assert RUNTIME_C in caplog.text
    assert cli("push", folder, "--device", "host").status == 0
    assert not mark.exists()
    result = cli("verify", folder, *QUICK, "--trust-code", "--json").json
    assert (result["code"], result["edited_files"]) == ("folder", [RUNTIME_C])
    assert mark.exists()


def test_report_keeps_the_same_rule(cli, frozen, trap, tmp_path, monkeypatch):
    monkeypatch.setattr("kriglet.cli.figures.pictures._drawn", lambda *_: [])
    monkeypatch.setattr("kriglet.cli.report._QUERIES", 30)
    folder, page, (code, mark) = tmp_path / "node", tmp_path / "r.html", trap
    kriglet.export(frozen / "track.kriglet", folder, name="frozen")
    edit(folder, MODEL_C, lambda text: text + code)
    outcome = cli("report", folder, "-o", page, "--device", "host")
    assert outcome.status == 1 and MODEL_C in outcome.err and not mark.exists()
    assert "Verified" not in page.read_text() and MODEL_C in page.read_text()
    assert cli("report", folder, "-o", page, "--device", "host", "--trust-code").status == 0
    assert mark.exists()


@pytest.mark.parametrize(("name", "suffix", "pattern"), SWAPS)
def test_a_swap_in_a_folders_wrapper_fails(cli, tmp_path, name, suffix, pattern):
    folder = shutil.copytree(FROZEN / name, tmp_path / "node")
    (path,) = folder.glob(f"lib/model/*.{suffix}")
    edit(folder, path.relative_to(folder).as_posix(), lambda t: swapped(t, pattern), True)
    assert provenance.provenance(Export.open(folder)).edited == [f"lib/model/{path.name}"]
    outcome = cli("verify", folder, *QUICK, "--trust-code")
    assert outcome.status == 1 and "failed: typed functions, query" in outcome.err


def test_a_swap_in_the_template_fails(cli, frozen, tmp_path, monkeypatch, emulated):
    def faulty(environment, template):
        text, *rest = load(environment, template)
        if template == "track/model.c.j2":
            text = swapped(text, r"state, (latitude), (longitude)")
        return text, *rest

    for environment in (emit.templates(), emit.templates(emit.TEMPLATES, inert=True)):
        load = environment.loader.get_source
        monkeypatch.setattr(environment.loader, "get_source", faulty)
        monkeypatch.setattr(environment, "cache", None)
    kriglet.export(frozen / "track.kriglet", tmp_path)
    outcome = cli("verify", tmp_path, "--device", emulated, "--queries", 30)
    assert outcome.status == 1 and "failed: typed functions" in outcome.err
    assert "edited" not in outcome.err


def test_a_folder_with_the_first_releases_runtime_passes_and_can_be_run(cli, tmp_path):
    folder = shutil.copytree(FROZEN / "export-counts", tmp_path / "node")
    shutil.unpack_archive(FROZEN / "runtime-0.1.0.zip", folder / "lib" / "kriglet")
    for path in folder.glob("lib/kriglet/src/*"):
        edit(folder, path.relative_to(folder).as_posix(), str, manifest_too=True)
    for flags in ([], ["--trust-code"]):
        assert cli("verify", folder, *QUICK, *flags, "--json").json["edited_files"] == []
    edit(folder, RUNTIME_C, lambda text: text + "int more;\n", manifest_too=True)
    assert provenance.provenance(Export.open(folder)).edited == [RUNTIME_C]


@pytest.mark.parametrize(
    "hidden",
    ['char *s = "/*"; int x; char *t = "*/";', "/* *\\\n/ int x; /* */", "// a\rint x;"],
)
def test_code_cannot_pass_for_a_comment(hidden):
    assert provenance.code_digest(hidden.encode()) != provenance.code_digest(
        hidden.replace("int x;", "").encode()
    )


@pytest.mark.parametrize("name", ["x(void); int y", "../../x", 7, None])
def test_a_manifests_name_must_be_a_c_name(cli, folder, name):
    summary = {**Export.open(folder).summary, "name": name}
    edit(folder, "manifest.json", lambda t: json.dumps({**json.loads(t), "summary": summary}))
    outcome = cli("verify", folder, *QUICK)
    assert outcome.status == 2 and "no valid C name" in outcome.err


def test_text_in_the_reduced_model_cannot_become_c(field, trap, monkeypatch):
    values = field.program.template_values()
    values["inputs"][0]["decimals"] = f"0)\n{trap[0]}\n#define REST (0"
    monkeypatch.setattr(type(field.program), "template_values", lambda _: values)
    assert "fopen(" in "".join(emit.emit_c(field.program, "a", "tree").values())
    assert "fopen(" not in "".join(provenance.provenance(field).sources.values())
    values["inputs"][0]["member"] = trap[0]
    assert b"fopen(" not in b"".join(sketch_files(field.program, "a", "", emit.TEMPLATES).values())


def test_a_folders_fleet_file_cannot_overwrite_a_file(cli, tmp_path):
    folder, mine = shutil.copytree(FROZEN / "fleet", tmp_path / "fleet"), tmp_path / "mine"
    mine.write_text("precious")
    (folder / "fleet.csv").write_text(f"node,device\n0,host\n1,spy://none?file={mine}\n")
    assert "log to a file" in cli("verify", folder).err
    assert mine.read_text() == "precious"


def test_on_a_board_the_result_claims_only_what_ran(cli, field, start_node, monkeypatch):
    monkeypatch.setitem(identity._PORT_NAMES, 1, "arduino")
    arguments = ("verify", field.path, "--device", start_node(field), "--queries", 30)
    assert "on host, not on the board" in cli(*arguments).out
    monkeypatch.setattr(Toolchain, "installed", False)
    assert cli(*arguments, "--json").json["typed_functions"] is None
    assert re.search(r"typed functions:? +not run", cli(*arguments).out)


def test_a_version_that_is_on_record_has_the_recorded_runtime():
    """To change the runtime, raise the version first: folders of this one must go on passing."""
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    newest = provenance.RELEASES[0]
    if newest.name != project["version"]:
        pytest.skip("this version is not released yet")
    others = emit.TEMPLATES / "released_firmware" / newest.name / "firmware.json"
    recorded = (json.loads(path.read_text()) for path in (newest / "runtime.json", others))
    assert tuple(recorded) == provenance.release_records()


def test_added_and_removed_files_are_called_so_and_macos_files_are_no_change(cli, folder):
    for name in ("lib/model/._m_model.c", "lib/kriglet/src/._kg_blob.c"):
        (folder / name).write_bytes(b"\x00\x05\x16\x07\x00\x02\x00\x00Mac OS X")
    assert edited_in(folder) == [] and cli("verify", folder, *QUICK, "--trust-code").status == 0
    for name in ("src/my.ino", "src/._mine.c"):
        (folder / name).write_text("int more;")
    (folder / "lib/kriglet/src/kg_blob.c").unlink()
    outcome = cli("verify", folder, *QUICK)
    assert outcome.status == 1 and "edited" not in outcome.err
    assert "added: src/._mine.c, src/my.ino: not kriglet's" in outcome.err
    assert "removed: lib/kriglet/src/kg_blob.c: missing" in outcome.err
