"""A node runs its latest push or says that it fell back, whatever becomes of its flash."""

import struct
import zlib
from contextlib import suppress

import pytest
from faulty_flash import FaultyFlash
from pseudo_terminal import powered

from kriglet.codegen.boards import BOARDS
from kriglet.codegen.folder import Export
from kriglet.hil import doctor
from kriglet.hil.device import open_device, started
from kriglet.hil.emulators import NorFlash, emulated_node
from kriglet.hil.link import RefusedError
from kriglet.hil.update import push, revert, send_blob
from kriglet.trainer.core.errors import CheckError

SECTOR, BOARD = 4096, BOARDS["esp01_1m"]
(START, END), _ = BOARD.areas(4096)
LATEST, MAY_HAVE_FALLEN_BACK, FELL_BACK = range(3)


@pytest.fixture
def node(built):
    NorFlash.create(built.flash.path.parent, BOARD, 4096)
    return built


def write(node, offset, data):
    with node.flash.path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def resize_firmware(node, end):
    """The same built-in model, in a sketch that ends elsewhere."""
    write(node, START, b"\x5a" * max(end - START, 0))
    write(node, 0, struct.pack("<I", end))


def use_unmapped_flash(node):
    write(node, 0, struct.pack("<4I", 0, 0, START, END))


def pushed(node, *programs):
    with started(node, "node") as device:
        for program in programs:
            send_blob(device, program.blob)


def restarted(node):
    with started(node, "node") as device:
        return device.identity.model_id, device.identity.fallback


def write_as_released(node, builtin, programs):
    """Two equal slots from the sketch's end, used in turn, with records that end at the CRC."""
    half = (END - START) // SECTOR // 2 * SECTOR
    for number, program in enumerate(programs):
        record = struct.pack("<4sIQ", b"KSLT", number + 1, builtin.blob.id)
        slot = (record + struct.pack("<I", zlib.crc32(record))).ljust(256, b"\xff")
        slot += program.blob.data
        write(node, START + number % 2 * half, slot + b"\xff" * (-len(slot) % SECTOR))


@pytest.mark.parametrize("pushes", [1, 2, 3, 4])
@pytest.mark.parametrize("change", [-8192, 4096, 8192, 200_000])
def test_the_latest_push_outlives_a_sketch_of_another_size(node, grown, pushes, change):
    programs = [grown(5000 + 400 * i) for i in range(pushes + 2)]
    pushed(node, *programs[:pushes])
    resize_firmware(node, START + change)
    for number in range(pushes, pushes + 2):
        assert restarted(node) == (programs[number - 1].blob.label, LATEST)
        pushed(node, programs[number])


@pytest.mark.parametrize("size", [5000, 2 * SECTOR - 256, 2 * SECTOR - 512])
def test_a_node_says_when_firmware_has_overwritten_its_latest_push(node, grown, size):
    pushed(node, grown(size), grown(6000))
    resize_firmware(node, END - 8 * SECTOR)
    assert restarted(node) == (grown(size).blob.label, FELL_BACK)
    pushed(node, grown(7000))
    assert restarted(node) == (grown(7000).blob.label, LATEST)


def test_a_slot_too_full_to_be_marked_never_comes_back(node, grown, small_field):
    resize_firmware(node, END - 4 * SECTOR)
    pushed(node, grown(2 * SECTOR - 256), grown(6000))
    resize_firmware(node, END - 2 * SECTOR)
    assert restarted(node)[0] == small_field.program.blob.label


@pytest.mark.parametrize("earlier", [0, 1])
@pytest.mark.parametrize("at", [-256, -252, -248, -240, 3000])  # the record's words, and the blob
def test_a_node_says_when_its_latest_push_has_decayed(node, grown, small_field, earlier, at):
    programs = [small_field.program, *[grown(6000)] * earlier, grown(5000)]
    pushed(node, *programs[1:])
    content = node.flash.path.read_bytes()
    offset = content.index(programs[-1].blob.data) + at
    write(node, offset, bytes([content[offset] ^ 4]))
    assert restarted(node) == (programs[-2].blob.label, FELL_BACK)
    with started(node, "node") as device:
        revert(device)
        assert at == -256 or not device.identity.fallback


@pytest.mark.parametrize(
    ("pushes", "change", "runs", "fallback"),
    [
        (1, 0, 1, LATEST),
        (2, 0, 2, LATEST),
        (3, 0, 3, LATEST),
        (3, -8192, 3, LATEST),
        (2, 8192, 2, MAY_HAVE_FALLEN_BACK),
        (3, 4096, 2, MAY_HAVE_FALLEN_BACK),
    ],
)
def test_slots_of_the_first_release_open(node, grown, small_field, pushes, change, runs, fallback):
    programs = [grown(5000 + 400 * i) for i in range(pushes)]
    write_as_released(node, small_field.program, programs)
    resize_firmware(node, START + change)
    assert restarted(node) == (programs[runs - 1].blob.label, fallback)
    for size in (9000, 9400):
        pushed(node, grown(size))
        assert restarted(node) == (grown(size).blob.label, LATEST)


def test_a_frozen_slot_of_today_opens(node, frozen, other_field):
    slot = (frozen / "slot-record-sized.bin").read_bytes() + other_field.program.blob.data
    write(node, END - 2 * SECTOR, slot.ljust(2 * SECTOR, b"\xff"))
    resize_firmware(node, START + SECTOR)
    assert restarted(node) == (other_field.program.blob.label, LATEST)


def test_the_commands_tell_of_a_fallback_and_a_push_ends_it(node, other_field, grown, caplog):
    pushed(node, other_field.program, grown(6000))
    resize_firmware(node, END - 8 * SECTOR)
    with powered(node) as port:
        finding = doctor.examine(port)["checks"][-1]
        assert finding["status"] == "failed" and "fell back" in finding["detail"]
        with open_device(port) as device:
            with pytest.raises(CheckError, match="fell back"):
                device.require(Export(other_field.path, {}, grown(6000)))
            device.require(other_field)
            assert "fell back" in caplog.text
            push(other_field, device)
    assert restarted(node) == (other_field.program.blob.label, LATEST)


def test_a_failed_read_at_any_point_of_starting_is_survived_and_admitted(node, grown):
    resize_firmware(node, END - 6 * SECTOR)
    pushed(node, grown(5000), grown(6000))
    seen = set()
    for after in range(24):
        FaultyFlash(node.flash.path).fail_reads(1, after)
        seen.add(restarted(node))
    assert all(fallback or label == grown(6000).blob.label for label, fallback in seen)
    assert (grown(5000).blob.label, FELL_BACK) in seen


def test_a_failed_read_at_any_point_of_a_push_leaves_the_model_that_the_host_expects(
    node, frozen, grown
):
    old, new = grown(5000), Export.open(frozen / "export-track").program
    resize_firmware(node, END - 6 * SECTOR)
    pushed(node, old)
    before, outcomes = node.flash.path.read_bytes(), set()
    for after in range(40):
        node.flash.path.write_bytes(before)
        with started(node, "node") as device:
            FaultyFlash(node.flash.path).fail_reads(1, after)
            with suppress(RefusedError, CheckError):
                send_blob(device, new.blob)
            FaultyFlash(node.flash.path).fail_reads(0)
            held = device.identify().model_id
        assert restarted(node)[0] == held
        outcomes.add(held)
    assert outcomes == {old.blob.label, new.blob.label}


def test_reads_that_keep_failing_give_errors_and_the_node_recovers(node, frozen):
    use_unmapped_flash(node)
    for path in sorted(frozen.glob("export-*")):
        program = Export.open(path).program
        calls = program.checks(40, seed=0)[0].calls
        with started(node, "node") as device:
            send_blob(device, program.blob)
            device.link.request(5, b"\x02")  # BEGIN, which empties the node's cache
            FaultyFlash(node.flash.path).fail_reads()
            with pytest.raises(RefusedError, match="flash failed"):
                device.run(calls)
            FaultyFlash(node.flash.path).fail_reads(0)
            assert device.run(calls) == program.reference(calls), path.name


@pytest.mark.parametrize("mapped", [True, False])
def test_unstable_bits_cannot_stop_the_lx106(need, small_field, frozen, mapped):
    need("xtensa-lx106-elf-gcc", "qemu-system-xtensa")
    program = Export.open(frozen / "export-flows").program
    calls, refused = program.checks(30, seed=0)[0].calls[:30], 0
    with emulated_node("qemu", small_field.path) as node:
        NorFlash.create(node.flash.path.parent, BOARD, 4096)
        if not mapped:
            use_unmapped_flash(node)
        with started(node, "node") as device:
            send_blob(device, program.blob)
            assert device.identity.mapped == mapped
            start = node.flash.path.read_bytes().index(program.blob.data)
            for bit in range(32):
                FaultyFlash(node.flash.path).unsettle(
                    start + 20, start + len(program.blob.data), 1 << bit
                )
                try:
                    device.run(calls)
                except RefusedError:
                    refused += 1
    assert refused > 16
