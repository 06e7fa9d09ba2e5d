"""Identify a board and write its flash with esptool. That is GPL, so it runs as a subprocess."""

import logging
import re
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from kriglet.hil.diagnosis import run_tool
from kriglet.hil.ports import BAUD
from kriglet.trainer.core.errors import DeviceError

logger = logging.getLogger(__name__)

ESPTOOL = (sys.executable, "-P", "-m", "esptool", "--chip", "esp8266")
_FAST_BAUD = 460_800  # four times the usual rate, which not every cable carries
_MOST_SECONDS = 300  # A megabyte takes about 90 s at the usual rate.
SECONDS_TO_RESTART_BY_HAND = 60  # for the user to read the request and replug the board
_NO_LOADER = re.compile(r"Failed to connect|Could not open|could not open port")


class Chip(NamedTuple):
    """What the ESP8266's boot loader tells of its module; None for what it does not."""

    crystal: int | None  # MHz
    flash_bytes: int | None


def inspect_chip(port: str) -> Chip:
    """Ask the boot loader, and leave the board in it: not all can be reset into it again."""
    succeeded, output = _run(f"--port={port}", "--after", "no-reset", "flash-id")
    if not succeeded:
        raise _failure(port, output)
    crystal = re.search(r"Crystal frequency: *(\d+) *MHz", output)
    size = re.search(r"Detected flash size: *(\d+)([KM])B", output)
    return Chip(
        int(crystal[1]) if crystal else None,
        int(size[1]) << {"K": 10, "M": 20}[size[2]] if size else None,
    )


def write_image(port: str, image: Path, baud: int | None = None, resets: bool = True) -> None:
    """Write at offset 0, and restart the board. esptool compares a hash of what it wrote.

    With no `baud`, a board that `resets` is tried fast and then slowly. Any other is written slowly
    at once, since a failure would leave its loader at the fast rate, where esptool cannot reach it.
    """

    def write(rate: int) -> tuple[bool, str]:
        logger.info("Writing %s to %s at %s baud.", image, port, f"{rate:,}")
        arguments = (f"--port={port}", f"--baud={rate}", "write-flash", "0x0")
        return _run(*arguments, str(image.absolute()))

    rate = baud or (_FAST_BAUD if resets else BAUD)
    succeeded, output = write(rate)
    if not succeeded and not baud and rate != BAUD:
        succeeded, output = write(rate := BAUD)
        if not succeeded and _NO_LOADER.search(output):
            logger.warning("%s did not reset. Hold GPIO0 low and restart the board now.", port)
            deadline = time.monotonic() + SECONDS_TO_RESTART_BY_HAND
            while not succeeded and _NO_LOADER.search(output) and time.monotonic() < deadline:
                time.sleep(0.5)
                succeeded, output = write(rate)
    if not succeeded:
        raise _failure(port, output, rate)


def _run(*arguments: str) -> tuple[bool, str]:
    try:
        succeeded, output = run_tool([*ESPTOOL, *arguments], timeout=_MOST_SECONDS)
    except subprocess.TimeoutExpired as error:
        raise DeviceError("esptool hangs. Unplug the board, plug it in, and try again.") from error
    return succeeded, re.sub(r"\x1b\[[\d;]*\w", "", output)  # without its colours


def _failure(port: str, output: str, baud: int = BAUD) -> DeviceError:
    if other := re.search(r"This chip is ([\w-]+)", output):
        return DeviceError(f"{port} is an {other[1]}, and kriglet's firmware is for the ESP8266.")
    if "Failed to connect" in output:
        return DeviceError(
            f"no ESP8266 loader answers on {port}. Hold GPIO0 (the FLASH button) low while you "
            "reset or plug in the board, and try again."
        )
    lines = [line.strip() for line in output.splitlines() if line.strip()] or ["no message"]
    cause = next((line for line in lines if "error" in line.lower()), lines[-1])
    remedy = f"Pass --baud {BAUD}" if baud > BAUD else "Try a shorter USB cable"
    return DeviceError(f"esptool failed on {port}: {cause.rstrip('.')}. {remedy}.")
