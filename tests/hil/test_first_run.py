"""What goes wrong on a first run: no reset line, a cut image, a foreign compiler, Windows."""

import os
import re
import shutil
import struct
import sys
import threading
import time
from dataclasses import replace

import pytest

from kriglet import push, verify
from kriglet.hil import doctor, esptool, flashing
from kriglet.hil.diagnosis import why_build_failed
from kriglet.hil.image import check_image
from kriglet.hil.toolchain import HOST
from kriglet.trainer.core.errors import DeviceError

NO_LOADER = (False, "A fatal error occurred: Failed to connect to ESP8266: No serial data")
BROKE_OFF = (False, "A fatal error occurred: Packet content transfer stopped")


@pytest.fixture
def writes(monkeypatch, tmp_path):
    """`writes(outcomes)` has esptool end in each way in turn, and gives the rates that it got."""

    def write(outcomes, **settings):
        rates, left = [], iter(outcomes)
        monkeypatch.setattr(esptool, "_run", lambda _, rate, *__: rates.append(rate) or next(left))
        esptool.write_image("a port", tmp_path / "firmware.bin", **settings)
        return [int(rate.removeprefix("--baud=")) for rate in rates]

    return write


def test_a_board_with_no_reset_line_is_never_risked_at_the_fast_rate(writes):
    assert writes([(True, "")], resets=False) == [115_200]


def test_a_retry_that_finds_no_loader_asks_for_a_restart_and_waits(writes, caplog):
    assert writes([BROKE_OFF, NO_LOADER, NO_LOADER, (True, "")]) == [460_800, *[115_200] * 3]
    assert "Hold GPIO0 low and restart" in caplog.text


def test_a_chosen_rate_is_the_only_one_tried(writes):
    assert writes([(True, "")], baud=921_600, resets=False) == [921_600]
    with pytest.raises(DeviceError, match="Pass --baud 115200"):
        writes([BROKE_OFF], baud=921_600)


@pytest.mark.parametrize("is_there_at_first", [True, False])
def test_an_esp01_may_be_unplugged_for_longer_than_a_glitch(
    cli, field, start_node, impatient, tmp_path, monkeypatch, is_there_at_first
):
    port, running, rates = tmp_path / "adapter", start_node(field), []
    far, loader = os.openpty()
    port.symlink_to(os.ttyname(loader))

    def unplug():
        port.unlink()
        os.close(far)
        os.close(loader)

    def by_hand():
        if is_there_at_first:
            time.sleep(0.3)
            unplug()
        time.sleep(1)  # five times what a link waits for
        port.symlink_to(running)

    def write_image(_port, _image, baud, resets):
        rates.append((baud, resets))
        if not is_there_at_first:
            unplug()
        user.start()

    user = threading.Thread(target=by_hand)
    monkeypatch.setattr(flashing, "inspect_chip", lambda _: esptool.Chip(26, 1 << 20))
    monkeypatch.setattr(flashing, "build", lambda *_, **__: {"image": "firmware.bin"})
    monkeypatch.setattr(flashing, "write_image", write_image)
    assert cli("flash", field.path, "--device", port, "--baud", 230_400, "--json").json["passed"]
    assert rates == [(230_400, False)]
    user.join()


def rom_part(address, data):
    checksum = 0xEF
    for byte in data:
        checksum ^= byte
    part = struct.pack("<4B3I", 0xE9, 1, 2, 0x40, address, address, len(data)) + data
    return part + bytes(15 - len(part) % 16) + bytes([checksum])


def test_an_arduino_image_is_checked_to_its_last_byte(tmp_path):
    image = bytearray(rom_part(0x4010F000, bytes(range(256)) * 13).ljust(4096, b"\xaa"))
    image += rom_part(0x40201010, bytes(8) + bytes(range(250)) * 80)
    crc = 0xFFFFFFFF  # CRC-32/MPEG-2, bit by bit
    for byte in image:
        crc ^= byte << 24
        for _ in range(8):
            crc = (crc << 1 ^ (0x04C11DB7 if crc >> 31 else 0)) & 0xFFFFFFFF
    struct.pack_into("<II", image, 4112, len(image), crc)
    (path := tmp_path / "firmware.bin").write_bytes(image)
    check_image(path)
    flipped = image[:9000] + bytes([image[9000] ^ 1]) + image[9001:]
    for damaged in (*(image[:n] for n in (0, 100, 4096, 5000, -1)), image + b"\0", flipped):
        path.write_bytes(damaged)
        with pytest.raises(DeviceError, match="not a whole image"):
            check_image(path)


@pytest.mark.parametrize(
    ("said", "expected"),
    [
        ("sh: /x/bin/xtensa-lx106-elf-g++: Bad CPU type in executable", "Bad CPU type.*rosetta"),
        ("sh: 1: xtensa-lx106-elf-gcc: Permission denied", "gcc: Permission denied"),
        ("dyld: Library not loaded: libgmp", "Library not loaded: libgmp; .*Error 126"),
        (
            "ld: region `iram' overflowed by 8 bytes\ncollect2: error: ld returned 1",
            "^ld: .*bytes.$",
        ),
        ("a.c:1:1: warning: cannot inline\na.c:3:1: error: expected ';'", "^a.c:3:1: error"),
    ],
)
def test_a_failed_build_is_told_in_the_compilers_words(said, expected):
    output = (
        f"Processing nodemcuv2\nBuilding in release mode\nCompiling .pio/a.o\n{said}\n"
        "Compiling .pio/b.o\n*** [.pio/a.o] Error 126\n===== [FAILED] Took 1.0 seconds ====="
    )
    assert re.search(expected, why_build_failed(output))


def test_a_compiler_for_another_processor_is_named(tmp_path):
    (compiler := tmp_path / "cc").write_bytes(b"\xcf\xfa\xed\xfe")
    compiler.chmod(0o755)
    assert "another kind of processor" in replace(HOST, compiler=str(compiler)).obstacle()


def test_the_emulated_devices_need_no_pseudo_terminal(field, emulated, monkeypatch):
    monkeypatch.delattr(os, "openpty")
    for module in ("tty", "pty", "termios", "fcntl"):
        monkeypatch.setitem(sys.modules, module, None)
    assert verify(field, emulated, queries=50).passed
    assert push(field, emulated)["passed"]
    assert doctor.examine(emulated)["checks"][-1]["status"] == "ok"


def test_a_node_that_crashes_is_an_error_and_no_hang(field, tmp_path):
    folder = shutil.copytree(field.path, tmp_path / "node")
    with (folder / "src" / "kg_builtin.c").open("a") as file:
        file.write("void _exit(int);\n__attribute__((constructor)) void f(void) { _exit(1); }\n")
    with pytest.raises(DeviceError, match="the host device stopped"):
        verify(folder, "host", trust_code=True)


def test_with_no_compiler_the_demo_finishes_and_says_what_it_skipped(cli, tmp_path, monkeypatch):
    from kriglet.trainer.simulated import city

    simulate = city.simulate_city
    monkeypatch.setattr(city, "simulate_city", lambda: simulate(300))
    monkeypatch.setattr("kriglet.cli.figures.pictures._drawn", lambda *_: [])
    monkeypatch.setenv("PATH", str(tmp_path))
    result = cli("demo", "-o", tmp_path, "--json").json
    assert result["passed"] is None and "verify, which needs a C compiler" in result["skipped"]
    page = (tmp_path / "report.html").read_text()
    assert "Not tried on a device" in page and "Verified" not in page
