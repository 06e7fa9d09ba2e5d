"""Pushing into the emulated ports' NOR flash, and cutting their power."""

import shutil
from contextlib import contextmanager
from dataclasses import replace

import pytest
from faulty_flash import Extent, FaultyFlash
from pseudo_terminal import powered

from kriglet.codegen.blob import Blob
from kriglet.codegen.boards import BOARDS
from kriglet.hil.device import open_device
from kriglet.hil.emulators import NorFlash, emulated_node
from kriglet.hil.framing import pack_numbers
from kriglet.hil.link import (
    BEGIN,
    COMMIT,
    ERROR_ORDER,
    ERROR_ROOM,
    WRITE,
    RefusedError,
)
from kriglet.hil.update import NeedsFirmwareError, revert, send_blob
from kriglet.trainer.core.errors import DeviceError


@contextmanager
def running(node):
    with powered(node) as port, open_device(port) as device:
        yield device


def holds(device, program):
    calls = program.checks(20, seed=0)[0].calls
    right = device.identity.model_id == program.blob.label
    return right and device.run(calls) == program.reference(calls)


def refusal(device, command, payload=b""):
    with pytest.raises(RefusedError) as caught:
        device.link.request(command, payload)
    return caught.value.status


@pytest.fixture
def node(built):
    NorFlash.create(built.flash.path.parent, BOARDS["nodemcuv2"], 4096)
    return built


def cut_everywhere(node, update, old, new, extents, spare):
    """Cut the power in each operation of an update. Returns how often each model came back."""
    shutil.copyfile(node.flash.path, spare)
    FaultyFlash(node.flash.path).cut_power(0)
    with running(node) as device:
        update(device)
    operations, seen = FaultyFlash(node.flash.path).operations, {"old": 0, "new": 0}
    for operation in range(1, operations + 1):
        for extent in extents(operation):
            shutil.copyfile(spare, node.flash.path)
            FaultyFlash(node.flash.path).cut_power(operation, extent)
            with running(node) as device, pytest.raises(DeviceError, match="stopped"):
                update(device)
            with running(node) as device:
                came_back = "old" if holds(device, old) else "new"
                assert came_back == "old" or holds(device, new), (operation, extent)
                seen[came_back] += 1
                update(device)
                assert holds(device, new)
    return operations, seen


@pytest.mark.parametrize("earlier_pushes", [0, 2])
def test_a_power_cut_in_any_operation_leaves_a_whole_model(
    node, small_field, other_field, grown, earlier_pushes, tmp_path
):
    # On the ESP-01's flash, which is quicker to copy.
    NorFlash.create(node.flash.path.parent, BOARDS["esp01_1m"], 4096)
    history = [small_field.program, grown(5000), other_field.program][: earlier_pushes + 1]
    with running(node) as device:
        for program in history[1:]:
            send_blob(device, program.blob)
    new = grown(4200)
    operations, seen = cut_everywhere(
        node, lambda d: send_blob(d, new.blob), history[-1], new, lambda _: Extent, tmp_path / "f"
    )
    assert operations == 2 + 17 + bool(earlier_pushes) + 1  # sectors, pages, a mark, the record
    assert seen == {"old": 4 * operations - 1, "new": 1}


def test_a_power_cut_leaves_a_whole_model_on_the_lx106(need, small_field, other_field, tmp_path):
    need("xtensa-lx106-elf-gcc", "qemu-system-xtensa")
    old, new = small_field.program, other_field.program
    with emulated_node("qemu", small_field.path) as node:
        NorFlash.create(node.flash.path.parent, BOARDS["esp01_1m"], 4096)
        operations, seen = cut_everywhere(
            node, lambda d: send_blob(d, new.blob), old, new, lambda n: [n % 4], tmp_path / "f"
        )
    assert sum(seen.values()) == operations > 16


def test_a_power_cut_while_reverting_never_brings_back_an_older_push(
    node, small_field, other_field, grown, tmp_path
):
    with running(node) as device:
        for program in (grown(5000), grown(6000), other_field.program):
            send_blob(device, program.blob)
    operations, seen = cut_everywhere(
        node, revert, other_field.program, small_field.program, lambda _: Extent, tmp_path / "f"
    )
    assert operations == 2
    assert min(seen.values()) > 0


def test_the_latest_push_survives_a_restart_and_is_read_directly(node, grown):
    for size in (5000, 9000, 4100, 20_000, 8192 - 256):
        with running(node) as device:
            send_blob(device, grown(size).blob)
        with running(node) as device:
            assert holds(device, grown(size))
            assert device.identity.pushed
            assert device.identity.mapped


@pytest.mark.parametrize(("board", "mapped"), [("nodemcuv2", False), ("esp01_1m", True)])
def test_a_board_takes_its_largest_model_over_another_as_large(node, grown, board, mapped):
    most = BOARDS[board].model_bytes
    NorFlash.create(node.flash.path.parent, BOARDS[board], most)
    with running(node) as device:
        assert device.identity.room_bytes == BOARDS[board].room(most)
        for program in (grown(most - 4), grown(most)):
            send_blob(device, program.blob)
            assert holds(device, program)
        assert device.identity.mapped == mapped
    assert BOARDS[board].room(most + 1024) < most + 1024


def test_a_model_too_large_is_refused_with_both_sizes_before_any_write(node, grown):
    with running(node) as device:
        with pytest.raises(NeedsFirmwareError, match=r"512,000 bytes.*511,744.*--flash 499K"):
            send_blob(device, grown(512_000).blob)
        assert refusal(device, BEGIN, pack_numbers([511_745])) == ERROR_ROOM
    assert FaultyFlash(node.flash.path).operations == 0


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda blob: Blob.pack(999, blob.body), "lacks its engine"),
        (lambda blob: Blob.pack(blob.engine, blob.body[:-1]), "layout is wrong"),
    ],
)
def test_a_model_that_does_not_open_leaves_the_old_one(node, other_field, grown, damage, cause):
    with running(node) as device:
        send_blob(device, other_field.program.blob)
        with pytest.raises(NeedsFirmwareError, match=cause):
            send_blob(device, damage(grown(5000).blob))
    with running(node) as device:
        assert holds(device, other_field.program)


def test_steps_out_of_order_are_refused(node, small_field):
    with running(node) as device:
        assert refusal(device, COMMIT) == ERROR_ORDER
        assert refusal(device, WRITE, pack_numbers([0]) + b"data") == ERROR_ORDER
        for command, payload in [(COMMIT, b""), (WRITE, b"\x02x"), (WRITE, b"\x00" + b"x" * 9)]:
            device.link.request(BEGIN, pack_numbers([8]))
            assert refusal(device, command, payload) == ERROR_ORDER
        assert holds(device, small_field.program)


def test_a_slot_that_decays_gives_way_to_the_one_before(node, other_field, grown):
    with running(node) as device:
        send_blob(device, other_field.program.blob)
        send_blob(device, grown(5000).blob)
    content = bytearray(node.flash.path.read_bytes())
    content[content.index(grown(5000).blob.data) + 3000] ^= 1
    node.flash.path.write_bytes(content)
    with running(node) as device:
        assert holds(device, other_field.program)
        send_blob(device, grown(6000).blob)
    with running(node) as device:
        assert holds(device, grown(6000))


def test_firmware_with_another_built_in_model_ignores_earlier_pushes(node, other_field, grown):
    with running(node) as device:
        send_blob(device, grown(5000).blob)
    with (
        emulated_node("host", other_field.path) as newer,
        running(replace(newer, flash=node.flash)) as device,
    ):
        assert holds(device, other_field.program)
        assert not device.identity.pushed


def test_a_frozen_slot_record_still_counts(node, other_field, frozen):
    (start, _), _ = BOARDS["nodemcuv2"].areas(4096)
    with node.flash.path.open("r+b") as file:
        file.seek(start)
        file.write((frozen / "slot-record.bin").read_bytes() + other_field.program.blob.data)
    with running(node) as device:
        assert holds(device, other_field.program)
