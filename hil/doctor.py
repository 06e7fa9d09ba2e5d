"""`kriglet doctor`: check which compilers, emulators, packages and boards this computer has."""

import os
import shutil
from collections.abc import Iterator
from importlib.metadata import PackageNotFoundError, version
from typing import Any, NamedTuple

from kriglet.hil import ports
from kriglet.hil.building import arduino_core_is_installed
from kriglet.hil.device import open_device, started
from kriglet.hil.emulators import EMULATORS, QEMU, emulated_node
from kriglet.hil.toolchain import HOST, LX106, Toolchain, scratch_folder
from kriglet.trainer.core.errors import KrigletError

# MISSING limits what can be done here; FAILED is something that is present and does not work.
OK, MISSING, FAILED = "ok", "missing", "failed"


class Finding(NamedTuple):
    check: str
    status: str
    detail: str


def examine(device: str | None = None) -> dict[str, Any]:
    """What `kriglet doctor --json` prints. No port is opened but the one that `device` names."""
    findings = [
        _compiler("C compiler", HOST, "the host device"),
        _compiler("lx106 compiler", LX106, "the qemu device and bare metal"),
        _program("QEMU", QEMU, "the qemu device", "On Debian: apt install qemu-system-misc"),
        *map(_package, ("platformio", "scons", "esptool", "pyserial")),
        _package("aioesphomeapi", "for esphome:// devices. Run pip install 'kriglet[esphome]'"),
        Finding("Arduino core", OK, "downloaded")
        if arduino_core_is_installed()
        else Finding("Arduino core", MISSING, "`kriglet build` downloads it the first time"),
        *_ports(),
        *([_node(device)] if device else []),
    ]
    passed = all(finding.status != FAILED for finding in findings)
    return {"passed": passed, "checks": [finding._asdict() for finding in findings]}


def _program(check: str, program: str, purpose: str, remedy: str) -> Finding:
    if found := shutil.which(program):
        return Finding(check, OK, found)
    return Finding(check, MISSING, f"for {purpose}. {remedy.rstrip('.')}")


def _compiler(check: str, toolchain: Toolchain, purpose: str) -> Finding:
    finding = _program(check, toolchain.compiler, purpose, toolchain.remedy)
    if finding.status == OK and (obstacle := toolchain.obstacle()):
        return Finding(check, FAILED, obstacle.rstrip("."))
    return finding


def _package(name: str, if_optional: str = "") -> Finding:
    try:
        return Finding(name, OK, version(name))
    except PackageNotFoundError:
        if if_optional:
            return Finding(name, MISSING, if_optional)
        return Finding(name, FAILED, "not installed. Install kriglet again with pip")


def _ports() -> Iterator[Finding]:
    found = ports.bridges()
    if not found:
        yield Finding("board", MISSING, "none plugged in; the emulated devices need none")
    for port, chip in found.items():
        if os.name == "posix" and not os.access(port, os.R_OK | os.W_OK):
            yield Finding("board", FAILED, ports.forbidden(port))
        else:
            yield Finding("board", OK, f"{port} ({chip})")


def _node(device: str) -> Finding:
    try:
        if device in EMULATORS:
            with (
                scratch_folder() as empty,
                emulated_node(device, empty, blank=True) as node,
                started(node, device),
            ):
                return Finding("node", OK, f"{device} builds, starts and answers")
        with open_device(device) as opened:
            name, held, fallback = opened.name, opened.identity, opened.fallback_text
    except KrigletError as error:
        return Finding("node", FAILED, str(error))
    if held.model_status:
        detail = f"{name} cannot open its model: {held.model_error}. Push or flash one."
        return Finding("node", FAILED, detail)
    origin = "pushed" if held.pushed else "built in"
    path = "directly" if held.mapped else "through the flash routines"
    detail = f"{name} ({held.port}) runs model {held.model_id}, {origin}, read {path}"
    if fallback:
        return Finding("node", FAILED, f"{detail}. {fallback} Push the model again.")
    room = f"room for {held.room_bytes:,} bytes" if held.room_bytes else "it takes no pushes"
    return Finding("node", OK, f"{detail}; {room}")
