"""The Arduino port and example, against a test double. The official core is never used here."""

import configparser
import json
import re
import subprocess
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pytest
from pseudo_terminal import behind_terminal

from kriglet import firmware
from kriglet.codegen.boards import BOARDS
from kriglet.codegen.emit import emit_c
from kriglet.codegen.folder import Export
from kriglet.codegen.signature import interface_of
from kriglet.codegen.sketch import sketch_files
from kriglet.hil import link
from kriglet.hil.device import open_device
from kriglet.hil.framing import pack_numbers
from kriglet.hil.toolchain import HOST, LX106, SANITIZERS, WARNINGS
from kriglet.hil.update import NeedsFirmwareError, OwnFirmwareError, push, send_blob
from kriglet.hil.verification import verify
from kriglet.trainer.core.errors import CheckError, DeviceError

DOUBLE = Path(__file__).parent / "doubles" / "arduino"
LIBRARY, NODE = firmware.FOLDER / "library", firmware.NODE
PORT, EXAMPLE = (
    firmware.FOLDER / "ports" / "arduino" / "main.cpp",
    LIBRARY / "examples" / "Surprise",
)
INCLUDES = [DOUBLE, LIBRARY / "src", NODE]
SKETCH_BYTES = 300_016
WINDOW, AREA = 0x40200000, 0x40020  # where the linker puts a KRIGLET_FLASH


def cplusplus(toolchain, compiler):
    flags = [flag for flag in toolchain.flags if flag != "-std=c99"]
    return replace(toolchain, compiler=compiler, flags=(*flags, "-std=gnu++11", *WARNINGS))


def link_sketch(sketch, c_sources, includes, output, *flags, toolchain=HOST):
    objects = toolchain.objects(sorted(NODE.glob("*.c")), INCLUDES) + toolchain.runtime_objects()
    layout = f"-Wl,--section-start=.irom.text.kriglet_area={WINDOW + AREA:#x}"
    layout += ",--section-start=.after_window=0x40300000"
    compiler = cplusplus(toolchain, "g++").with_flags("-O0", "-DESP8266", "-no-pie", layout, *flags)
    objects += toolchain.objects(c_sources, includes)
    return compiler.link([sketch, DOUBLE / "core.cpp", *objects], includes, output)


@contextmanager
def running(program, folder, name="nodemcuv2", fitted=None, **settings):
    start, end = BOARDS[name].file_system
    settings = {"FS_START": start, "FS_END": end, "SKETCH": SKETCH_BYTES, **settings}
    with (folder / "chip.bin").open("ab") as chip:
        chip.truncate(fitted or BOARDS[name].flash_bytes)
    command = [str(program), *(f"{key}={value}" for key, value in settings.items())]
    with behind_terminal(command, folder) as port, open_device(port) as device:
        yield device


@pytest.fixture(scope="module")
def sketch(need, small_field, tmp_path_factory):
    need("g++")
    model = small_field.path / "lib" / "model"
    sources = [*model.glob("*.c"), small_field.path / "src/kg_builtin.c"]
    output = tmp_path_factory.mktemp("sketch") / "node"
    return link_sketch(PORT, sources, [*INCLUDES, model], output)


@pytest.fixture
def board(sketch, tmp_path):
    return partial(running, sketch, tmp_path)


def test_the_port_verifies_and_reports_time_and_stack(board, small_field):
    with board(CALL_US=30) as device:
        summary = verify(small_field, device, queries=300).summary
    assert (summary["passed"], summary["port"]) == (True, "arduino")
    assert summary["microseconds_per_query"] == 10
    assert summary["stack_bytes"] == 1096


@pytest.mark.parametrize("name", BOARDS)
def test_pushes_are_read_directly_despite_a_stale_cache(board, grown, name):
    with board(name) as device:
        for size in (5000, 6000, 7000):
            send_blob(device, grown(size).blob)
            assert device.identity.mapped
    with board(name) as device:
        assert device.identity.model_id == grown(7000).blob.label


@pytest.mark.parametrize("name", BOARDS)
def test_the_port_finds_the_room_that_export_counts_on(board, name):
    most = BOARDS[name].model_bytes
    with board(name, SKETCH=BOARDS[name].areas(most)[0][0]) as device:
        assert device.identity.room_bytes == BOARDS[name].room(most) >= most


def test_the_largest_model_is_checked_without_waking_the_watchdog(board, grown, small_field):
    largest = grown(BOARDS["nodemcuv2"].model_bytes)
    with board() as device:
        send_blob(device, largest.blob)
    with board() as device:
        assert not device.identity.mapped
        assert verify(replace(small_field, program=largest), device, queries=200).passed


def test_a_long_batch_gives_control_back_long_before_the_watchdog(board, small_field):
    calls = small_field.program.checks(200, seed=0)[0].calls
    with board(CALL_US=600_000) as device:
        assert device.run(calls) == small_field.program.reference(calls)
    with board(CALL_US=9000) as device:
        reply = device.link.request(link.CALL, (b"\x01\x02" + pack_numbers([0, 0])) * 25)
    answers = 0
    while reply:
        answers += len([reply.number() for _ in range(3)]) // 3
    assert answers == 4  # the first that ends after 1/32 s


def test_the_third_push_outlives_a_longer_sketch(board, grown):
    with board() as device:
        for size in (5000, 6000, 7000):
            send_blob(device, grown(size).blob)
    with board(SKETCH=SKETCH_BYTES + 4096) as device:
        assert (device.identity.model_id, device.identity.fallback) == (grown(7000).blob.label, 0)


def test_a_chip_smaller_than_its_layout_is_never_written(board, grown):
    with board(fitted=1 << 20) as device, pytest.raises(NeedsFirmwareError, match="room for 0"):
        send_blob(device, grown(5000).blob)


def test_a_worn_sector_fails_the_push_and_spares_the_old_model(board, grown, small_field):
    with board(WORN_SECTOR=(1 << 20) // 4096 - 2) as device:
        with pytest.raises(DeviceError, match="flash failed"):
            send_blob(device, grown(9000).blob)
        assert verify(small_field, device, queries=50).passed


def test_a_failed_read_is_an_error_and_never_an_answer(board, grown, tmp_path):
    program = grown(9000)
    with board(SKETCH=(1 << 20) - 4096, UNREADABLE=1) as device:
        send_blob(device, program.blob)
        (tmp_path / "unreadable").touch()
        with pytest.raises(DeviceError, match="flash failed"):
            device.run(program.checks(100, seed=0)[0].calls)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    """The sketch as the Arduino IDE hands it to the compiler."""
    source = tmp_path_factory.mktemp("example") / "Surprise.cpp"
    source.write_text("#include <Arduino.h>\n" + (EXAMPLE / "Surprise.ino").read_text())
    return source


@pytest.mark.parametrize("led", [2, 1], ids=["NodeMCU", "ESP-01"])
def test_the_example_flags_a_surprise_on_a_pin_that_serial_does_not_use(need, example, led):
    need("g++")
    includes = [*INCLUDES, EXAMPLE]
    model, output = [EXAMPLE / "light_model.c"], example.with_suffix("")
    program = link_sketch(example, model, includes, output, f"-DLED_BUILTIN={led}")

    (example.parent / "chip.bin").write_bytes(bytes(1 << 20))

    def first_turn(reading):
        command = [program, f"ANALOG={reading}"]
        return subprocess.check_output(command, input="", text=True, cwd=example.parent)

    assert re.fullmatch(r"pin 2: 1\nread 880, expected 8[89]\d \+- (19|2\d)\n", first_turn(880))
    assert re.fullmatch(r"pin 2: 0\nread 300, .*: surprise\n", first_turn(300))


@pytest.fixture(scope="module")
def light():
    """Another model with the example's inputs."""
    export = Export.open(Path(__file__).parent / "seeds" / "one-input")
    return replace(export, program=replace(export.program, inputs=("minute",), outputs=("light",)))


def test_the_example_takes_a_push_and_verifies_while_it_prints(need, example, light, tmp_path):
    need("g++")
    model = [EXAMPLE / "light_model.c"]
    program = link_sketch(example, model, [*INCLUDES, EXAMPLE], tmp_path / "example")
    # The double aborts at a write outside the sketch's own array.
    board = partial(running, program, tmp_path, SKETCH=AREA, FS_END=AREA + 11 * 4096, ANALOG=77)
    renamed = replace(light, program=replace(light.program, inputs=("hour",)))
    with board() as device:
        assert device.identity.room_bytes >= 16 << 10
        with pytest.raises(CheckError, match=r'written for other inputs.*"hour" for "light"'):
            push(renamed, device)
        with pytest.raises(OwnFirmwareError, match="other inputs"):  # unless it says so
            send_blob(device, light.program.blob)
        assert push(light, device)["mapped"]
        assert verify(light, device, queries=300).passed
        assert device.link.heard.count(b"read 77, expected") > 1
    with board() as device:
        assert device.holds(light)


def own_sketch(folder, program, body):
    """A sketch on the class that is exported for `program`, under the sanitizers."""
    files = {k: v.encode() for k, v in emit_c(program, "own", "").items()}
    for path, content in (files | sketch_files(program, "own", "")).items():
        (folder / Path(path).name).write_bytes(content)
    (source := folder / "own.cpp").write_text(f'#include "own_node.h"\n{body}')
    model, strict = [folder / "own_model.c"], HOST.with_flags(*SANITIZERS, *WARNINGS)
    return link_sketch(source, model, [*INCLUDES, folder], folder / "own", toolchain=strict)


def printed(device):
    """The numbers on the last whole line that the sketch has printed."""
    device.identify(), device.identify()
    return [float(word) for word in re.findall(rb"<<(.*?)>>", device.link.heard)[-1].split()]


def test_a_sketchs_calls_follow_a_push_to_the_other_engine(need, frozen, other_field, tmp_path):
    need("g++")
    wide = Export.open(frozen / "export-wide")
    names = {"inputs": wide.program.inputs, "outputs": wide.program.outputs}
    (narrow,) = [
        replace(export, program=replace(export.program, **names))
        for export in (Export.open(frozen / "export-tree"), other_field, *seeds())
        if len(export.program.inputs) == len(wide.program.inputs)
    ][:1]
    assert narrow.program.blob.engine != wide.program.blob.engine
    query = {c["name"]: [float(c["example"])] for c in wide.program.template_values()["inputs"]}
    given = [repr(value) for (value,) in query.values()]
    body = f"""
        own_node node;
        static_assert(sizeof node < 4000, "a regressor needs no state and no cache");
        void setup() {{ node.begin(Serial, kg::flash_of_file_system()); }}
        void loop() {{
            node.poll();
            kg::Prediction p = node.predict({", ".join(given)});
            int refused = node.predict({", ".join(['__builtin_nan("")', *given[1:]])}).status;
            Serial.printf("<<%.17g %.17g %d>>", p.mean, p.std, refused);
        }}"""
    program = own_sketch(tmp_path, narrow.program, body)
    with running(program, tmp_path, SKETCH=0x300000) as device:
        for export in (narrow, wide, narrow):
            push(export, device)
            expected = device.predict(export, query)
            np.testing.assert_allclose(printed(device), [*expected["mean"], *expected["std"], -7])
        other = next(e for e in seeds() if len(e.program.inputs) != len(query))
        with pytest.raises(NeedsFirmwareError, match="other inputs"):  # whatever it is said to be
            send_blob(device, other.program.blob, device.identity.signature)


def test_a_sketch_names_levels_and_gets_their_interval(need, frozen, tmp_path):
    need("g++")
    export = Export.open(frozen / "export-categories")
    body = """
        own_node node;
        void setup() { node.begin(Serial); }
        void loop() {
            node.poll();
            kg::Prediction a = node.predict(0.3, OWN_LEVEL_KIND_ROAD, 0.6, OWN_LEVEL_DAY_SUNDAY);
            kg::Prediction b = node.predict(0.3, OWN_LEVEL_KIND_UNKNOWN, 0.6, OWN_LEVEL_DAY_WORK);
            Serial.printf("<<%.9g %.9g %.9g %.9g ", a.mean, b.mean, a.low, b.low);
            Serial.printf("%.9g %.9g>>", a.high, b.high);
        }"""
    query = {"x": [0.3] * 2, "kind": ["road", "path"], "y": [0.6] * 2, "day": ["Sunday", "work"]}
    with running(own_sketch(tmp_path, export.program, body), tmp_path, SKETCH=1 << 22) as device:
        expected = device.predict(export, query)
        mean, low, high = (expected[name] for name in ("mean", "low", "high"))
        np.testing.assert_allclose(printed(device), [*mean, *low, *high])
        assert (high - mean > mean - low).all()
        other = replace(export.program, levels={**export.program.levels, 1: ("alley", "lane")})
        assert device.identity.signature not in interface_of(other).signatures


def seeds():
    return map(Export.open, sorted((Path(__file__).parent / "seeds").iterdir()))


def test_verify_leaves_the_sketchs_filter_alone(need, frozen, tmp_path):
    need("g++")
    export = Export.open(frozen / "export-counts-watched")
    now = export.program.template_values()["example_time"]
    body = f"""
        own_node node(1);
        double before;
        void setup() {{
            node.begin(Serial);
            before = node.forecast({now} + 4 * OWN_STEP).mean;
            for (int i = 0; i < 4; i++) node.observe(double({now} + i * OWN_STEP), 2 * before + i);
        }}
        void loop() {{
            node.poll();
            Serial.printf("<<%.17g %.17g>>", before, node.forecast({now} + 4 * OWN_STEP).mean);
        }}"""
    with running(own_sketch(tmp_path, export.program, body), tmp_path, SKETCH=1 << 22) as device:
        fresh, informed = printed(device)
        assert fresh != informed
        assert verify(export, device, queries=300).passed
        assert printed(device) == [fresh, informed]
        assert device.identity.signature == interface_of(export.program).signatures[0]
        with pytest.raises(NeedsFirmwareError, match="takes no pushes"):
            send_blob(device, Export.open(frozen / "export-counts").program.blob)


def test_each_engine_stays_within_the_state_that_it_is_given(need, frozen, tmp_path):
    need("g++")
    exports = [Export.open(path) for path in sorted(frozen.glob("export-*"))]
    body = """
        kg::Node<kg::AnyModel> node({own_blob, 0, 0, OWN_BLOB_WORDS});
        void setup() { node.begin(Serial, kg::all_free_flash()); }
        void loop() { node.poll(); }"""
    with running(own_sketch(tmp_path, exports[0].program, body), tmp_path) as device:
        for export in exports:
            push(export, device)
            calls = [call for check in export.program.checks(60, seed=1) for call in check.calls]
            assert device.run(calls) == export.program.reference(calls)


def test_every_familys_class_compiles_and_keeps_its_signature(need, frozen, tmp_path):
    need("xtensa-lx106-elf-g++")
    signatures, lines = {}, []
    for name in ("tree", "counts", "spacetime", "flows", "track", "reckoning", "potential"):
        program = Export.open(frozen / f"export-{name}").program
        files = {k: v.encode() for k, v in emit_c(program, name, "").items()}
        for path, content in (files | sketch_files(program, name, "")).items():
            (tmp_path / Path(path).name).write_bytes(content)
        lines.append(f'#include "{name}_node.h"\n{name}_node {name}_one;\n')
        signatures[name] = interface_of(program).signatures[-1]
    (tmp_path / "all.cpp").write_text("".join(lines))
    includes = [f"-I{folder}" for folder in INCLUDES]
    cplusplus(LX106, "xtensa-lx106-elf-g++").run("-c", *includes, "all.cpp", folder=tmp_path)
    assert signatures == json.loads((frozen / "signatures.json").read_text())


def test_the_port_and_the_example_compile_for_the_lx106(need, example, tmp_path):
    need("xtensa-lx106-elf-g++")
    includes = [f"-I{folder}" for folder in (*INCLUDES, EXAMPLE)]
    cplusplus(LX106, "xtensa-lx106-elf-g++").run("-c", *includes, PORT, example, folder=tmp_path)
    assert len(list(tmp_path.glob("*.o"))) == 2


def test_the_library_manifests_are_valid_and_current():
    from platformio.package.manifest.parser import ManifestParserFactory
    from platformio.package.manifest.schema import ManifestSchema

    for name in ("library.json", "library.properties"):
        parsed = ManifestParserFactory.new_from_file(str(LIBRARY / name)).as_dict()
        parsed.pop("license", None)  # PlatformIO checks it against a list that it downloads.
        manifest = ManifestSchema().load_manifest(parsed)
        assert (manifest["name"], manifest["version"]) == ("kriglet", version("kriglet"))
    required = "name version author maintainer sentence paragraph category url architectures"
    properties = configparser.ConfigParser()
    properties.read_string("[library]\n" + (LIBRARY / "library.properties").read_text())
    assert all(properties["library"][key] for key in required.split())
    assert re.fullmatch(r"https://\S+", properties["library"]["url"])
