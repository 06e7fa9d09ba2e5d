"""The exported project, and its bare-metal image on QEMU against a double of the ROM."""

import subprocess
import sys
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pytest
from pseudo_terminal import behind_terminal

from kriglet.codegen.blob import Blob
from kriglet.codegen.boards import BOARDS
from kriglet.codegen.folder import Export
from kriglet.hil import building
from kriglet.hil.device import open_device
from kriglet.hil.image import check_image
from kriglet.hil.update import NeedsFirmwareError, send_blob
from kriglet.hil.verification import verify
from kriglet.trainer.core.errors import DeviceError


@pytest.fixture
def image(bare_metal):
    return Path(bare_metal[1]["image"]).read_bytes()


@pytest.fixture
def powered(rom, tmp_path):
    @contextmanager
    def power():
        with behind_terminal(rom, tmp_path) as port, open_device(port) as device:
            yield device

    return power


def test_the_project_has_each_board_with_each_framework(small_field, project_of):
    from platformio.project.config import ProjectConfig

    folder = project_of(small_field.program, "d1_mini").path
    config = ProjectConfig(str(folder / "platformio.ini"))
    config.validate(silent=True)
    assert not config.warnings
    assert config.default_envs() == ["d1_mini"]
    for name, mode in {"nodemcuv2": "dio", "d1_mini": "dio", "esp01_1m": "dout"}.items():
        arduino, bare = (config.items(env=e, as_dict=True) for e in (name, f"{name}_bare"))
        assert (arduino["board"], arduino["framework"]) == (name, ["arduino"])
        assert arduino["platform"].startswith("espressif8266")
        assert arduino["board_build.flash_mode"] == mode
        assert (folder / "platform" / "boards" / f"{bare['board']}.json").is_file()


def test_the_arduino_environment_compiles_only_its_own_port(small_field, project_of):
    from platformio.fs import match_src_files
    from platformio.project.config import ProjectConfig

    folder = project_of(small_field.program).path
    wanted = ProjectConfig(str(folder / "platformio.ini")).get("env:nodemcuv2", "build_src_filter")
    sources = match_src_files(str(folder / "src"), wanted, ["c", "cpp", "S"])
    names = "arduino/main.cpp kg_builtin.c"
    assert sorted(sources) == names.split()


def test_a_100_kb_model_stays_in_flash(bare_metal, image):
    export, built = bare_metal
    assert image[0x10000:].startswith(export.program.blob.data)
    assert built["ram_bytes"] < 24 << 10


def test_the_image_is_dout_and_holds_nothing_of_the_emulator(bare_metal, image):
    assert image[:1] + image[2:4] == bytes([0xE9, 3, 0x40])
    elf = Path(bare_metal[1]["image"]).with_suffix(".elf")
    listing = subprocess.check_output(
        ["xtensa-lx106-elf-objdump", "-d", "-j", ".text", elf], text=True
    )
    assert "<kg_node_receive>:" in listing
    assert "simcall" not in listing


def test_a_damaged_image_is_noticed(image, tmp_path):
    flipped = [image[:at] + bytes([image[at] ^ 1]) + image[at + 1 :] for at in (100, 100_000)]
    for damaged in (*flipped, image[:5000], image[:0x10000], image[:-4]):
        (tmp_path / "firmware.bin").write_bytes(damaged)
        with pytest.raises(DeviceError, match="not a whole image"):
            check_image(tmp_path / "firmware.bin")


@pytest.mark.parametrize("maker", [0x20, 0xFF], ids=["XMC", "unknown"])
def test_a_flash_chip_that_is_weak_at_40_mhz_runs_at_20(image, write_chip, powered, grown, maker):
    write_chip(image, maker=maker)  # The ROM's double ends the run at any other clock.
    with powered() as device:
        send_blob(device, grown(5000).blob)
        assert device.identity.mapped


def test_the_image_boots_verifies_and_keeps_pushes(bare_metal, image, write_chip, powered, grown):
    export, _ = bare_metal
    write_chip(image)
    with powered() as device:
        summary = verify(export, device, queries=200).summary
        assert (summary["passed"], summary["port"]) == (True, "bare metal")
        assert summary["stack_bytes"] < 2048
        assert device.identity.mapped
        assert device.identity.room_bytes >= BOARDS["nodemcuv2"].model_bytes
        for size in (5000, 6000, 7000):
            send_blob(device, grown(size).blob)
    with powered() as device:
        assert (device.identity.model_id, device.identity.mapped) == (grown(7000).blob.label, True)


def test_a_model_beyond_the_first_megabyte_is_read_through_the_rom(
    bare_metal, image, write_chip, powered, grown
):
    program = grown(420 << 10)
    write_chip(image)
    with powered() as device:
        send_blob(device, program.blob)
        assert not device.identity.mapped
        calls = program.checks(100, seed=0)[0].calls
        assert device.run(calls) == program.reference(calls)


def test_a_cache_that_misreads_is_done_without(bare_metal, image, write_chip, powered, other_field):
    write_chip(image, cache_misreads=True)
    with powered() as device:
        assert not device.identity.mapped
        calls = bare_metal[0].program.checks(100, seed=0)[0].calls
        assert device.run(calls) == bare_metal[0].program.reference(calls)
        send_blob(device, other_field.program.blob)
    with powered() as device:
        assert device.holds(other_field)


@pytest.mark.parametrize("cache_misreads", [False, True])
def test_the_engines_take_turns_in_32_kb_and_any_can_be_pushed(
    frozen, image, write_chip, powered, cache_misreads
):
    """The ROM's double demands the 32 KB cache, and loads no code where that lies."""
    exports = [Export.open(path) for path in sorted(frozen.glob("export-*"))]
    write_chip(image, cache_misreads=cache_misreads)

    def answers_rightly(program):
        calls = list(program.checks(20, seed=0)[0].calls[:30])
        calls += [call for check in program.optional_checks(40, seed=0) for call in check.calls]
        return device.run(calls) == program.reference(calls)

    with powered() as device:
        for export in exports:
            if cache_misreads and getattr(export.program, "learners", None):  # They run from flash.
                with pytest.raises(NeedsFirmwareError, match="refused"):
                    send_blob(device, export.program.blob)
                continue
            send_blob(device, export.program.blob)
            assert answers_rightly(export.program)
        counts = Export.open(frozen / "export-counts").program
        send_blob(device, counts.blob)
        with pytest.raises(NeedsFirmwareError, match="refused"):  # by an engine of another overlay
            send_blob(
                device, Blob.pack(Export.open(frozen / "export-track").program.blob.engine, [0])
            )
        assert answers_rightly(counts)
    with powered() as device:
        assert answers_rightly(counts)


# Half of what the code, the model of 100 KB and the learner behind it leave of the first megabyte.
@pytest.mark.parametrize(("megabytes", "room"), [(2, 421_632), (1, 421_632), (0.5, 0)])
def test_a_smaller_chip_is_found_out_and_never_wrapped(
    image, write_chip, powered, grown, megabytes, room
):
    write_chip(image, megabytes)
    with powered() as device:
        assert device.identity.room_bytes == room
        with pytest.raises(NeedsFirmwareError):
            send_blob(device, grown(422_000).blob)


def test_the_rom_double_notices_firmware_for_the_wrong_crystal(image, write_chip, powered, capfd):
    write_chip(image, crystal=40)
    with pytest.raises(DeviceError), powered():
        pass
    assert "the bus runs at 80 MHz" in capfd.readouterr().err


def test_a_model_too_large_is_refused_before_compiling(cli, grown, project_of):
    folder = project_of(grown(209 << 10)).path
    outcome = cli("build", folder, "--board", "esp01_1m", "--framework", "bare-metal")
    assert outcome.status == 2
    assert all(part in outcome.err for part in ("214,016", "212,992", "Export it again"))
    assert not (folder / ".pio").exists()


def test_a_path_that_scons_would_expand_is_refused(cli, small_field, project_of, tmp_path):
    folder = project_of(small_field.program).path.rename(tmp_path / "${HOME}")
    assert "its path holds $" in cli("build", folder, "--framework", "bare-metal").err


class TestWithAStandInForPlatformio:
    @pytest.fixture
    def failing(self, monkeypatch, small_field, project_of):
        """An export whose builds print their settings and `message`, and fail."""

        def make(message):
            show = "print(*sys.argv, *(f'{k}={v}' for k, v in os.environ.items() if 'PLATF' in k))"
            script = f"import os, sys; {show}; sys.exit({message!r})"
            monkeypatch.setattr(building, "PLATFORMIO", (sys.executable, "-c", script))
            return project_of(small_field.program)

        return make

    def test_arduino_is_the_default_with_no_telemetry(self, failing, cli):
        folder = failing("src/x.c:3:1: error: expected ';'").path
        outcome = cli("build", folder)
        assert (outcome.status, "expected ';'" in outcome.err) == (2, True)
        log = (folder / ".pio" / "build.log").read_text()
        for part in ("environment nodemcuv2 ", "ENABLE_TELEMETRY=no", "DISABLE_UPGRADE_CHECK=true"):
            assert part in log

    def test_the_shells_words_are_not_hidden_behind_a_number(self, failing, cli):
        folder = failing("sh: g++: Bad CPU type in executable\n*** [a.o] Error 126").path
        assert "Bad CPU type in executable" in cli("build", folder).err

    def test_offline_the_default_is_bare_metal(self, failing, need, cli):
        need("xtensa-lx106-elf-gcc")
        folder = failing("InternetConnectionError: You are not connected to the Internet.").path
        assert "so this is the bare-metal port" in cli("build", folder).err
        assert "environment nodemcuv2_bare " in (folder / ".pio" / "build.log").read_text()
        asked = cli("build", folder, "--framework", "arduino")
        assert "Connect to the internet once" in asked.err
        assert "environment nodemcuv2 " in (folder / ".pio" / "build.log").read_text()

    def test_a_missing_compiler_is_named(self, failing, cli, monkeypatch):
        monkeypatch.setattr(building, "LX106", replace(building.LX106, compiler="no-such-gcc"))
        outcome = cli("build", failing("").path, "--framework", "bare-metal")
        assert "apt install gcc-xtensa-lx106" in outcome.err
