"""The Arduino port and example, against a test double. The official core is never used here."""

import configparser
import re
import subprocess
from contextlib import contextmanager
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import pytest

from kriglet import firmware
from kriglet.codegen.boards import BOARDS
from kriglet.hil import link
from kriglet.hil.device import open_device
from kriglet.hil.emulators import behind_terminal
from kriglet.hil.framing import pack_numbers
from kriglet.hil.toolchain import HOST, LX106, WARNINGS
from kriglet.hil.update import NeedsFirmwareError, send_blob
from kriglet.hil.verification import verify
from kriglet.trainer.errors import DeviceError

DOUBLE = Path(__file__).parent / "doubles" / "arduino"
LIBRARY, NODE = firmware.FOLDER / "library", firmware.FOLDER / "node"
PORT, EXAMPLE = (
    firmware.FOLDER / "ports" / "arduino" / "main.cpp",
    LIBRARY / "examples" / "Surprise",
)
INCLUDES = [DOUBLE, LIBRARY / "src", NODE]
SKETCH_BYTES = 300_016


def cplusplus(toolchain, compiler):
    flags = [flag for flag in toolchain.flags if flag != "-std=c99"]
    return replace(toolchain, compiler=compiler, flags=(*flags, "-std=gnu++17", *WARNINGS))


def link_sketch(sketch, c_sources, includes, output, *flags):
    objects = [*HOST.runtime_objects(), *HOST.objects(c_sources, includes)]
    compiler = cplusplus(HOST, "g++").with_flags(*flags)
    return compiler.link([sketch, DOUBLE / "core.cpp", *objects], includes, output)


@pytest.fixture(scope="module")
def sketch(need, small_field, tmp_path_factory):
    need("g++")
    model = small_field.path / "lib" / "model"
    sources = [*sorted(NODE.glob("*.c")), *model.glob("*.c"), small_field.path / "src/kg_builtin.c"]
    return link_sketch(
        PORT, sources, [*INCLUDES, model], tmp_path_factory.mktemp("sketch") / "node"
    )


@pytest.fixture
def board(sketch, tmp_path):
    @contextmanager
    def powered(name="nodemcuv2", fitted=None, **settings):
        start, end = BOARDS[name].file_system
        settings = {"FS_START": start, "FS_END": end, "SKETCH": SKETCH_BYTES, **settings}
        with (tmp_path / "chip.bin").open("ab") as chip:
            chip.truncate(fitted or BOARDS[name].flash_bytes)
        command = [str(sketch), *(f"{key}={value}" for key, value in settings.items())]
        with behind_terminal(command, tmp_path) as port, open_device(port) as device:
            yield device

    return powered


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

    def first_turn(reading):
        return subprocess.check_output([program, f"ANALOG={reading}"], input="", text=True)

    assert re.fullmatch(r"pin 2: 1\nread 880, expected 8[89]\d \+- (19|2\d)\n", first_turn(880))
    assert re.fullmatch(r"pin 2: 0\nread 300, .*: surprise\n", first_turn(300))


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
