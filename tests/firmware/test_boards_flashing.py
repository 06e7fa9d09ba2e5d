"""`flash` and `deploy` with the real esptool, on a board made of test doubles."""

import hashlib
import os
import select
import struct
import subprocess
import threading
import tty
import zlib
from pathlib import Path

import pytest

from kriglet.hil import esptool, flashing, link
from kriglet.hil.device import open_device
from kriglet.hil.update import push
from kriglet.hil.verification import verify

SYNC, READ_REGISTER, BEGIN, DATA, MD5 = 0x08, 0x0A, 0x10, 0x11, 0x13


class Board(threading.Thread):
    """esptool's flasher and, after it has written an image, that image on the ROM's double.

    A pseudo-terminal has no reset line, so it goes by what it is sent.
    """

    def __init__(self, rom, folder, write_chip, megabytes, crystal):
        super().__init__(daemon=True)
        self.near, self.far = os.openpty()
        tty.setraw(self.far)
        self.port, self.stop, self.writes, self.firmware = os.ttyname(self.far), False, 0, None
        self.boot = lambda: subprocess.Popen(rom, cwd=folder, stdin=-1, stdout=self.near, bufsize=0)
        self.write = lambda image: write_chip(image, megabytes, crystal)
        self.registers = {
            0x40001000: 0xFFF0C101,
            0x60000014: round(2e6 * crystal / 115_200),
            0x60000240: 0x40EF | (int(megabytes * 2**20).bit_length() - 1) << 16,
        }

    def run(self):
        packet = b""
        while not self.stop:
            if not select.select([self.near], [], [], 0.02)[0]:
                continue
            data = os.read(self.near, 1 << 16)
            if packet or data.startswith(b"\xc0"):
                self.switch_off()
                *whole, rest = (packet + data).split(b"\xc0")
                for escaped in filter(None, whole):
                    self.obey(escaped.replace(b"\xdb\xdc", b"\xc0").replace(b"\xdb\xdd", b"\xdb"))
                packet = rest and b"\xc0" + rest
            elif self.writes:
                self.firmware = self.firmware or self.boot()
                self.firmware.stdin.write(data)
        self.switch_off()

    def switch_off(self):
        if self.firmware:
            with self.firmware:
                self.firmware.kill()
        self.firmware = None

    def obey(self, packet):
        command, arguments, value, body = packet[1], packet[8:], 0, b""
        if command == READ_REGISTER:
            value = self.registers.get(int.from_bytes(arguments, "little"), 0)
        elif command == BEGIN:
            assert struct.unpack_from("<I", arguments, 12) == (0,)
            self.image, self.inflater = b"", zlib.decompressobj()
        elif command == DATA:
            self.image += self.inflater.decompress(arguments[16:])
        elif command == MD5:
            self.write(self.image)
            self.writes, body = self.writes + 1, hashlib.md5(self.image).digest()
        reply = struct.pack("<BBHI", 1, command, len(body) + 2, value) + body + b"\0\0"
        reply = (
            b"\xc0" + reply.replace(b"\xdb", b"\xdb\xdd").replace(b"\xc0", b"\xdb\xdc") + b"\xc0"
        )
        os.write(self.near, reply * (8 if command == SYNC else 1))


@pytest.fixture
def plug_in(rom, tmp_path, write_chip):
    boards = []

    def plug(megabytes=4, crystal=26):
        boards.append(Board(rom, tmp_path, write_chip, megabytes, crystal))
        boards[-1].start()
        return boards[-1]

    yield plug
    for board in boards:
        board.stop = True
        board.join()
        os.close(board.near)
        os.close(board.far)


@pytest.fixture
def prebuilt(bare_metal, monkeypatch):
    """The export, whose image is not built again."""
    monkeypatch.setattr(flashing, "build", lambda *_, **__: bare_metal[1])
    return bare_metal[0]


def test_an_esp01_with_a_40_mhz_crystal_boots_and_shakes_hands(
    cli, plug_in, small_field, project_of
):
    board, export = plug_in(megabytes=1, crystal=40), project_of(small_field.program)
    result = cli(
        "flash", export.path, "--device", board.port, "--framework=bare-metal", "--json"
    ).json
    assert (result["board"], result["model_id"]) == ("esp01_1m", export.program.blob.label)
    assert board.image == Path(result["image"]).read_bytes()
    assert board.image[2:4] == bytes([3, 0x20])  # DOUT, 1 MB
    assert cli("verify", export.path, "--device", board.port, "--queries", 100).status == 0


def test_a_blank_board_is_flashed_a_kriglet_board_is_pushed_and_flash_wins(
    plug_in, prebuilt, other_field, monkeypatch
):
    board = plug_in()
    with monkeypatch.context() as patch:
        patch.setattr(link, "DEADLINE_SECONDS", 0.3)
        patch.setattr(flashing, "flash", lambda *_, **__: {})
        assert flashing.install(prebuilt, board.port) == {"method": "flash"}
    flashing.flash(prebuilt, board.port)
    assert flashing.install(other_field, board.port)["method"] == "push"
    assert verify(other_field, board.port, queries=50).passed
    assert board.writes == 1

    # The very same firmware again: only the handshake can tell the node to forget.
    flashing.flash(prebuilt, board.port)
    board.switch_off()
    with open_device(board.port) as device:
        assert device.holds(prebuilt)
        assert not push(prebuilt, device)["changed"]


@pytest.mark.parametrize(
    ("output", "advice"),
    [
        ("A fatal error occurred: Failed to connect to ESP8266: No serial data", "Hold GPIO0"),
        ("A fatal error occurred: This chip is ESP32-C3, not ESP8266.", "is an ESP32-C3"),
        (
            "Serial port x\nA fatal error occurred: Packet content transfer stopped",
            "Packet content",
        ),
    ],
)
def test_esptool_failures_get_one_line(cli, plug_in, prebuilt, monkeypatch, output, advice):
    monkeypatch.setattr(esptool, "_run", lambda *_: (False, output))
    outcome = cli("flash", prebuilt.path, "--device", plug_in().port)
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert advice in outcome.err


def test_a_failed_fast_write_is_tried_again_slowly(monkeypatch, tmp_path):
    bauds = []

    def run(_port, baud, *_):
        bauds.append(baud)
        return baud == "--baud=115200", ""

    monkeypatch.setattr(esptool, "_run", run)
    esptool.write_image("a port", tmp_path / "firmware.bin")
    assert bauds == ["--baud=460800", "--baud=115200"]


@pytest.mark.parametrize(
    ("kilobytes", "flags", "advice"),
    [(512, [], "1 MB or more"), (1024, ["--board", "d1_mini"], "Pass --board esp01_1m")],
)
def test_too_little_flash_is_refused(cli, plug_in, prebuilt, monkeypatch, kilobytes, flags, advice):
    monkeypatch.setattr(flashing, "inspect_chip", lambda _: esptool.Chip(26, kilobytes << 10))
    board = plug_in()
    assert advice in cli("flash", prebuilt.path, "--device", board.port, *flags).err
    assert not board.writes


def test_an_emulator_needs_no_flashing(cli, small_field):
    assert "needs no flashing" in cli("flash", small_field.path, "--device", "qemu").err
