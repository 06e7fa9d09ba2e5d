"""Serial ports: finding a board, opening it, resetting it, and saying why that failed."""

import contextlib
import errno
import logging
import os
import re
import time

import serial

from kriglet.hil.addresses import is_esphome
from kriglet.trainer.core.errors import DeviceError

logger = logging.getLogger(__name__)

BAUD = 115_200  # KG_BAUD
READ_SECONDS = 0.01  # the longest that a read waits
AUTO = "auto"  # in place of a port: the one board that is plugged in

_POLL = (
    "A sketch of yours must get through setup(), with node.begin(Serial) at 115200 baud, and keep "
    "calling node.poll() or node.wait()."
)
_REPLACE = "Only if its firmware can go, run `kriglet flash`, which overwrites it."

# The USB bridges that ESP8266 boards use. They name the bridge, not what is behind it.
_BRIDGES = {
    (0x1A86, 0x7523): "CH340",
    (0x1A86, 0x7522): "CH340",
    (0x1A86, 0x55D3): "CH343",
    (0x1A86, 0x55D4): "CH9102",
    (0x10C4, 0xEA60): "CP210x",
    (0x10C4, 0xEA70): "CP210x",
    (0x10C4, 0xEA71): "CP210x",
    (0x0403, 0x6015): "FT231X",
    (0x0403, 0x6001): "FT232",
}


def bridges() -> dict[str, str]:
    """The ports that may have a board behind them, with their USB chips. It opens none."""
    from serial.tools import list_ports  # which fails on a system that it does not know

    found = {each.device: _BRIDGES.get((each.vid, each.pid)) for each in list_ports.comports()}
    return {port: chip for port, chip in sorted(found.items()) if chip}


def resolve_port(port: str) -> str:
    """The port itself or, for "auto", the only likely one."""
    if port != AUTO:
        return port
    found = bridges()
    if not found:
        raise DeviceError(
            "no board is plugged in. Use a USB cable that carries data, install the CH340 or "
            "CP210x driver, or name the port with --device."
        )
    if len(found) > 1:
        raise DeviceError(f"several boards are plugged in: {_listed(found)}. Pass --device PORT.")
    logger.info("Using %s.", _listed(found))
    return next(iter(found))


def open_port(port: str) -> serial.SerialBase:
    """Open a port or pyserial URL, for this process alone."""
    if is_esphome(port):
        raise DeviceError("an ESPHome node gets its firmware from ESPHome. Use `kriglet push`.")
    try:
        line = serial.serial_for_url(
            port, BAUD, timeout=READ_SECONDS, write_timeout=2, exclusive=True, do_not_open=True
        )
        # Elsewhere the driver asserts both lines first, and releasing them resets some boards.
        if os.name == "nt":
            line.dtr = line.rts = False
        line.open()
    except Exception as error:  # termios and the URL handlers have errors of their own
        raise DeviceError(_why_closed(port, error)) from error
    return line


def release_board(line: serial.SerialBase) -> None:
    """Release RTS, then DTR. That frees a board held in reset, and restarts no other kind."""
    with contextlib.suppress(OSError, ValueError):  # pseudo-terminals have no such lines
        line.rts = False
        line.dtr = False


def reset_board(line: serial.SerialBase) -> None:
    """Restart the firmware, and leave both lines released, in which state any wiring runs."""
    with contextlib.suppress(OSError, ValueError):
        line.dtr = False
        line.rts = True
        line.dtr = False  # Windows' usbser.sys passes RTS on only when DTR is set
        time.sleep(0.1)
        line.rts = False
        line.dtr = False


def is_terminal(port: str) -> bool:
    """Whether it is a pseudo-terminal, which never comes back, and whose name may be reused."""
    return bool(re.fullmatch(r"/dev/(pts/|ttys)\d+", port))


def why_silent(port: str, heard: bytes, echoed: bool) -> str:
    """The likely cause of no reply, from what did arrive."""
    if echoed:
        return (
            f"{port} echoes what it is sent: TX is wired to RX, or it runs a console such as "
            f"MicroPython or the AT firmware. Check the wiring. {_REPLACE}"
        )
    if re.search(rb"(?i)exception \(|wdt reset", heard) or heard.count(b"rst cause") > 2:
        return (
            f"{port} crashes or resets over and over. Check its power supply, and any sketch of "
            f"yours. {_REPLACE}"
        )
    if heard:
        return (
            f"{port} sends something, but does not answer. {_POLL} Or it runs other firmware, "
            f"waits in its loader with GPIO0 low, or the line is noisy. {_REPLACE}"
        )
    return (
        f"{port} is silent: it is the wrong port, the board lacks power or kriglet's firmware, or "
        f"a serial monitor is reading it. {_POLL} {_REPLACE}"
    )


def _why_closed(port: str, error: Exception) -> str:
    code, text = getattr(error, "errno", None), str(error)
    # Windows gives "PermissionError" for a port that is in use, and only as text.
    if code in (errno.EBUSY, errno.EAGAIN) or (code is None and "PermissionError" in text):
        return f"{port} is busy. Close the serial monitor or other program that has it open."
    if code in (errno.EACCES, errno.EPERM):
        return forbidden(port)
    if code == errno.ENOENT or "FileNotFoundError" in text:
        found = bridges()
        seen = f"Plugged in: {_listed(found)}" if found else "Plug the board in"
        return f"there is no port {port}. {seen}; or name another device, such as qemu or host."
    if code == errno.EISDIR or "Could not configure port" in text:
        return f"{port} is not a serial port. Name one such as /dev/ttyUSB0 or COM3."
    return f"cannot open {port}: {text.rstrip('.')}. Check its name."


def forbidden(port: str) -> str:
    """What to do about a port that this user may not open."""
    return (
        f"you may not open {port}. Join the group that owns it (`sudo usermod -aG dialout $USER`; "
        "uucp on Arch), and log in again."
    )


def _listed(found: dict[str, str]) -> str:
    return ", ".join(f"{port} ({chip})" for port, chip in found.items())
