"""The node's side of the protocol, byte by byte."""

import struct
import subprocess
from pathlib import Path

import pytest
from pseudo_terminal import emulated_port

from kriglet import firmware
from kriglet.codegen.blob import BLOB_VERSION
from kriglet.codegen.folder import Export
from kriglet.codegen.program import RESTART, Call
from kriglet.hil import link
from kriglet.hil.device import open_device
from kriglet.hil.emulators import emulated_node
from kriglet.hil.framing import frame, pack_numbers, unframe
from kriglet.hil.toolchain import HOST, LX106, WARNINGS
from kriglet.hil.update import push


@pytest.fixture(scope="module")
def converse(small_field):
    """`converse(wire)` is all that a fresh node sends back."""
    with emulated_node("host", small_field.path) as node:
        folder = node.flash.path.parent
        yield (
            lambda wire: (
                subprocess.run(
                    node.command, cwd=folder, input=wire, capture_output=True, check=True
                ).stdout
            )
        )


def request(command, payload=b"", sequence=7, version=1):
    return frame(struct.pack("<BBI", version, command, sequence) + payload)


def statuses(wire):
    return [struct.unpack_from("b", unframe(part), 6)[0] for part in wire.split(b"\0") if part]


HELLO = request(link.IDENTIFY, sequence=1)


def test_frozen_requests_get_their_frozen_replies(converse, frozen):
    lines = (frozen / "frames.txt").read_text().splitlines()
    sent, received = (
        b"".join(bytes.fromhex(line[1:]) for line in lines if line.startswith(mark))
        for mark in "><"
    )
    assert len(statuses(received)) > 10
    # One number of IDENTIFY's reply is meant to grow: the newest blob version that the node reads.
    then, now = (pack_numbers([1, 1_000_000_000, version]) for version in (1, BLOB_VERSION))
    replies = [unframe(part) for part in received.split(b"\0") if part]
    assert converse(sent) == b"".join(frame(reply.replace(then, now)) for reply in replies)


@pytest.mark.parametrize(
    ("wire", "status"),
    [
        (request(link.IDENTIFY, version=2), link.ERROR_PROTOCOL),
        (request(77), link.ERROR_COMMAND),
        (request(link.CALL), link.ERROR_REQUEST),
        (request(link.CALL, b"\x01\x02\x00"), link.ERROR_REQUEST),
        (request(link.CALL, b"\x01\x31" + bytes(49)), link.ERROR_REQUEST),
        (request(link.CALL, b"\x01\x01" + b"\xff" * 11), link.ERROR_REQUEST),
        (request(link.PART, pack_numbers([5]) + b"\x01\x00"), link.ERROR_REQUEST),
        (request(link.BEGIN, pack_numbers([-4])), link.ERROR_REQUEST),
        (request(link.BEGIN, pack_numbers([2**32 + 64])), link.ERROR_REQUEST),
    ],
)
def test_a_bad_request_is_refused_and_the_next_is_served(converse, wire, status):
    assert statuses(converse(HELLO + wire + HELLO)) == [0, status, 0]


def test_a_node_admits_that_it_restarted(converse):
    assert statuses(converse(request(link.STACK))) == [link.ERROR_RESTARTED]


def test_noise_damage_and_echoes_get_no_reply(converse):
    damaged = HELLO[:5] + bytes([HELLO[5] ^ 2]) + HELLO[6:]
    wire = bytes(range(256)) * 3 + b"x" * 2000 + damaged + HELLO[:-4] + converse(HELLO) + HELLO
    assert converse(wire) == converse(HELLO)


def test_a_repeated_request_is_answered_from_memory(converse):
    begin = request(link.BEGIN, pack_numbers([64]), sequence=2)
    write, again = (request(link.WRITE, b"\x00abcd", sequence=number) for number in (3, 4))
    assert statuses(converse(HELLO + begin + write + write + again)) == [0] * 4 + [link.ERROR_ORDER]


@pytest.mark.parametrize("toolchain", [HOST, LX106], ids=["host", "lx106"])
def test_the_node_compiles_with_no_warning(toolchain, need):
    need(toolchain.compiler)
    ports = (
        ["qemu", "bare_metal"]
        if toolchain is LX106
        else ["host", Path(__file__).parents[2] / "rigs" / "fuzz"]
    )
    folders = [firmware.FOLDER / "ports" / port for port in ("emulated", *ports)]
    folders.append(firmware.NODE)
    includes = [f"-I{folder}" for folder in (*folders, firmware.FOLDER / "library" / "src")]
    sources = [source for folder in folders for source in folder.glob("*.c")]
    toolchain.run("-fsyntax-only", "-DKG_FLASH_BYTES=1048576", *WARNINGS, *includes, *sources)


def test_every_engine_can_be_pushed_over_every_other_within_the_stack(emulated, frozen):
    exports = [Export.open(path) for path in sorted(frozen.glob("export-*"))]
    with emulated_port(emulated, exports[0].path) as port, open_device(port) as device:
        for export in [*exports[1:], exports[0]]:
            assert push(export, device)["changed"]
            calls = [call for check in export.program.checks(60, seed=1) for call in check.calls]
            # With no operation 0 first, the answers depend on the state being zeroed.
            unstarted = [call for call in calls[:6] if call.operation != RESTART]
            assert device.run(unstarted + calls) == export.program.reference(unstarted + calls)
        stack = device.stack_bytes()
    assert stack is None if emulated == "host" else 200 < stack < 2048


def test_the_longest_call_arrives_in_parts(emulated, small_field):
    calls = [Call(1, (-(2**63),) * 48), Call(2, (2**63 - 1, 0)), Call(1, (2**63 - 1,) * 13)]
    with emulated_port(emulated, small_field.path) as port, open_device(port) as device:
        assert device.run(calls) == small_field.program.reference(calls)
