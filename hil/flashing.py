"""Write the firmware to a board with esptool, and check that it then runs the exported model."""

import logging
import time
from functools import partial
from pathlib import Path
from typing import Any

from kriglet.codegen.boards import BOARDS, find_board
from kriglet.codegen.folder import Export
from kriglet.hil.building import CRYSTALS, build, refuse_oversize
from kriglet.hil.device import open_device
from kriglet.hil.emulators import EMULATORS
from kriglet.hil.esptool import SECONDS_TO_RESTART_BY_HAND, inspect_chip, write_image
from kriglet.hil.fleet import fleet_devices
from kriglet.hil.link import NoKrigletError, RefusedError
from kriglet.hil.ports import AUTO, open_port, resolve_port
from kriglet.hil.update import NeedsFirmwareError, OwnFirmwareError, across_fleet, push, revert
from kriglet.trainer.core.errors import CheckError, DeviceError, InputError
from kriglet.trainer.core.files import PathLike

logger = logging.getLogger(__name__)

LEAST_BAUD, MOST_BAUD = 57_600, 4_000_000  # Any slower, a megabyte would near the timeout.


def flash(
    export: Export | PathLike,
    device: str | None = None,
    *,
    framework: str | None = None,
    board: str | None = None,
    baud: int | None = None,
) -> dict[str, Any]:
    """Build the firmware, write it to a board, and check that the board answers.

    Parameters
    ----------
    export : path, or the result of `kriglet.export`
    device : str, optional
        A serial port, by default the one board that is plugged in; for a fleet, a fleet file.
    framework, board : str, optional
        As for `build`. With no `board`, a chip with less flash than the export's board gets the
        firmware of a board that it matches.
    baud : int, optional
        The rate of writing. By default 460,800, and 115,200 if that fails or for an ESP-01.

    Returns
    -------
    dict
        What `kriglet flash --json` prints.

    Examples
    --------
    This needs a board: the emulated devices are built afresh for each run, and take no firmware.

    >>> kriglet.flash("node", "/dev/ttyUSB0")["passed"]  # doctest: +SKIP
    """
    if baud is not None and not LEAST_BAUD <= baud <= MOST_BAUD:
        raise InputError(f"the baud rate must be from {LEAST_BAUD:,} to {MOST_BAUD:,}.")
    export = Export.open(export)
    if device in EMULATORS:
        raise InputError(
            f"{device} is built afresh for each run, and needs no flashing. Run `kriglet verify "
            f"{export.path} --device {device}`, or name a board's port."
        )
    if export.is_fleet:
        devices = fleet_devices(export, device, emulate=False)
        job = partial(flash, framework=framework, board=board, baud=baud)
        return across_fleet("Flashing", export, devices, job)
    refuse_oversize(export, board or export.summary["board"])
    port = resolve_port(device or AUTO)
    open_port(port).close()  # for a better message than esptool's
    chip = inspect_chip(port)
    board = _board_for(export, board, port, chip.flash_bytes)
    built = build(export, framework=framework, board=board, crystal=chip.crystal or CRYSTALS[0])
    write_image(port, Path(built["image"]), baud, BOARDS[board].resets)
    if BOARDS[board].resets:
        port, room = _shake_hands(export, port, None)
    else:
        port, room = _shake_hands_after_restart(export, device or AUTO)
    return {"passed": True, "device": port, **built, "room_bytes": room}


def install(
    export: Export, device: str | None, framework: str | None = None, baud: int | None = None
) -> dict[str, Any]:
    """Send only the model (a "push") if the board's firmware can take it; else flash the board."""
    if export.is_fleet:
        job = partial(install, framework=framework, baud=baud)
        return across_fleet("Installing", export, fleet_devices(export, device), job)
    if device in EMULATORS:
        return {"method": "built in"}
    port = resolve_port(device or AUTO)
    try:
        return {"method": "push", **push(export, port)}
    except NoKrigletError:
        logger.info("%s does not run kriglet yet, so it gets the firmware.", port)
    except OwnFirmwareError:
        raise
    except NeedsFirmwareError:
        logger.info("The firmware on %s cannot take this model, so it is replaced.", port)
    return {"method": "flash", **flash(export, port, framework=framework, baud=baud)}


def _board_for(export: Export, asked: str | None, port: str, chip_bytes: int | None) -> str:
    """A board whose flash layout fits the chip. A larger one would wrap onto the firmware."""
    name = asked or str(export.summary["board"])
    needed = find_board(name).flash_bytes
    if chip_bytes is None or chip_bytes >= needed:
        return name
    fact = f"{port} has {chip_bytes >> 10:,} KB of flash"
    smaller = [other for other, board in BOARDS.items() if board.flash_bytes <= chip_bytes]
    if asked or not smaller:
        remedy = f"Pass --board {smaller[0]}." if smaller else "Use a module with 1 MB or more."
        raise DeviceError(f"{fact}, and the {name} board {needed >> 10:,}. {remedy}")
    logger.info("%s, so it counts as %s.", fact, smaller[0])
    return smaller[0]


def _shake_hands_after_restart(export: Export, port: str) -> tuple[str, int]:
    """`_shake_hands`, retried while the user replugs the adapter, whose port may be renamed."""
    logger.info("If the adapter has no reset line: release GPIO0 and restart the board now.")
    deadline = time.monotonic() + SECONDS_TO_RESTART_BY_HAND
    while True:
        try:
            return _shake_hands(export, port, max(deadline - time.monotonic(), 1))
        except DeviceError as error:
            if isinstance(error, RefusedError) or time.monotonic() > deadline:
                raise
        time.sleep(0.2)


def _shake_hands(export: Export, port: str, patience: float | None) -> tuple[str, int]:
    """Leave the node running its built-in model. Returns its port, and its room for a push."""
    try:
        with open_device(port := resolve_port(port), patience=patience) as node:
            revert(node)
            if not node.holds(export):
                raise CheckError(
                    f"{port} runs the new firmware, but not the model of {export.path}: its C "
                    "differs from its blob, or the flash misreads. Export and flash again."
                )
            return port, node.identity.room_bytes
    except NoKrigletError as error:
        raise DeviceError(
            f"the firmware was written, but {port} does not answer. Release GPIO0 and restart the "
            f"board, then run `kriglet doctor --device {port}`."
        ) from error
