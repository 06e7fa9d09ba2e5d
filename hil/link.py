"""Requests and replies over a serial port, sent again until a whole, matching reply arrives."""

import contextlib
import os
import struct
import time
from abc import ABC, abstractmethod

from kriglet.hil.framing import Payload, frame, unframe
from kriglet.hil.pipes import ProcessLine
from kriglet.hil.ports import is_terminal, open_port, reset_board, why_silent
from kriglet.trainer.core.errors import DeviceError

PROTOCOL_VERSION = 1
IDENTIFY, CALL, TIME, PART, BEGIN, WRITE, COMMIT, REVERT, STACK = range(1, 10)
ERROR_PROTOCOL, ERROR_COMMAND, ERROR_REQUEST, ERROR_RESTARTED = -16, -17, -18, -19
ERROR_ROOM, ERROR_FLASH, ERROR_ORDER, ERROR_INPUTS, ERROR_MEMORY = range(-20, -25, -1)

FIFO_BYTES = 128
_HEADER = struct.Struct("<BBI")  # version, command, sequence
_REPLY = 0x80
# What fits a frame that fits the node's FIFO, beside two delimiters, one COBS code and the CRC.
PAYLOAD_BYTES = FIFO_BYTES - _HEADER.size - 7

DEADLINE_SECONDS = 5.0
_SHORTEST_WAIT, _LONGEST_WAIT = 0.02, 0.5  # seconds before sending again
_SECONDS_BEFORE_RESET = 1.5
_SECONDS_TO_REPLUG = 3.0
_KEPT_BYTES = 2048  # more than any frame


class NodeRestartedError(DeviceError):
    """The node was reset or plugged in again since it was identified, and has lost any state."""


class NoKrigletError(DeviceError):
    """The port opens, but nothing there speaks this protocol."""


class RefusedError(DeviceError):
    """The node answered a request with an error, which `status` holds."""

    def __init__(self, message: str, status: int) -> None:
        super().__init__(message)
        self.status = status


class BaseLink(ABC):
    """A way to a node. It answers a repeated request from memory, so resending is always safe."""

    payload_bytes = PAYLOAD_BYTES  # the most in one request

    def __init__(self, port: str) -> None:
        self.port = port
        self._sequence = int.from_bytes(os.urandom(4))
        self._has_answered = False

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def greet(self, seconds: float | None = None) -> Payload:
        """IDENTIFY, for which the node may need so long."""

    def request(self, command: int, payload: bytes = b"", work: float = 0) -> Payload:
        """The payload of the reply. `work` is how many seconds a board may need for it."""
        return self._accept(self._exchange(command, payload, DEADLINE_SECONDS + work))

    @abstractmethod
    def _exchange(self, command: int, payload: bytes, seconds: float) -> bytes:
        """The reply's message."""

    def _next_frame(self, command: int, payload: bytes) -> bytes:
        self._sequence = (self._sequence + 1) & 0xFFFFFFFF
        return frame(_HEADER.pack(PROTOCOL_VERSION, command, self._sequence) + payload)

    def _is_reply(self, message: bytes, command: int) -> bool:
        expected = _HEADER.pack(0, command | _REPLY, self._sequence)[1:]
        return len(message) > _HEADER.size and message[1:].startswith(expected)

    def _accept(self, reply: bytes) -> Payload:
        (status,) = struct.unpack_from("b", reply, _HEADER.size)
        self._has_answered = True
        if status == ERROR_RESTARTED:
            raise NodeRestartedError(f"{self.port} keeps restarting. Check its power supply.")
        if status == ERROR_PROTOCOL:
            raise NoKrigletError(
                f"{self.port} speaks protocol version {reply[0]}, and this kriglet speaks "
                f"{PROTOCOL_VERSION}. Run `kriglet flash`."
            )
        if status == ERROR_FLASH:
            raise RefusedError(
                f"{self.port}'s flash failed. Check its power supply, restart it and push the "
                "model again; or try another board.",
                status,
            )
        if status == ERROR_MEMORY:
            raise RefusedError(
                f"{self.port} has too little free RAM for a second copy of the model's state.",
                status,
            )
        if status:
            raise RefusedError(f"{self.port} refused a request with error {status}.", status)
        return Payload(reply[_HEADER.size + 1 :])


class Link(BaseLink):
    """An open serial port."""

    def __init__(self, port: str, line: ProcessLine | None = None) -> None:
        """With a `line`, `port` is only its name in messages."""
        super().__init__(port)
        self._is_process = line is not None
        self._serial = line or open_port(port)
        self._pending = self.heard = b""
        self._echoed = False
        self._round_trip = 0.08  # a recent slow one, in seconds

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._serial.close()

    def greet(self, seconds: float | None = None) -> Payload:
        """IDENTIFY. A board that stays silent may be held in reset or in its loader: reset it."""
        seconds = seconds or DEADLINE_SECONDS
        first = min(_SECONDS_BEFORE_RESET, seconds / 2)
        if not (reply := self._try(IDENTIFY, b"", first)):
            reset_board(self._serial)
            reply = self._exchange(IDENTIFY, b"", seconds - first)
        return self._accept(reply)

    def _exchange(self, command: int, payload: bytes, seconds: float) -> bytes:
        if reply := self._try(command, payload, seconds):
            return reply
        if self._has_answered:
            raise DeviceError(f"{self.port} stopped answering. Check its cable and power supply.")
        raise NoKrigletError(why_silent(self.port, self.heard, self._echoed))

    def _try(self, command: int, payload: bytes, seconds: float) -> bytes | None:
        wire = self._next_frame(command, payload)
        deadline, wait = time.monotonic() + seconds, max(3 * self._round_trip, _SHORTEST_WAIT)
        is_first = True
        while (sent := time.monotonic()) < deadline:
            try:
                self._serial.write(wire)
                reply = self._await_reply(command, min(sent + min(wait, _LONGEST_WAIT), deadline))
            except OSError as error:
                raise self._reopen() from error
            if reply:
                # After a resend, there is no telling which request the reply is to.
                took = time.monotonic() - sent if is_first else 1.25 * self._round_trip
                self._round_trip = min(max(took, 0.9 * self._round_trip), _LONGEST_WAIT)
                return reply
            wait, is_first = 1.5 * wait, False
        return None

    def _await_reply(self, command: int, give_up: float) -> bytes | None:
        own = _HEADER.pack(PROTOCOL_VERSION, command, self._sequence)
        while time.monotonic() < give_up:
            received = self._serial.read(self._serial.in_waiting or 1)
            self.heard = (self.heard + received)[-_KEPT_BYTES:]
            *frames, self._pending = (self._pending[-_KEPT_BYTES:] + received).split(b"\0")
            for message in filter(None, map(unframe, frames)):
                self._echoed |= message.startswith(own)
                if self._is_reply(message, command):
                    return message
        return None

    def _reopen(self) -> DeviceError:
        """Wait for a port that vanished. Whatever comes back must be identified afresh."""
        self.close()
        if self._is_process:
            return DeviceError(f"the {self.port} device stopped: its C crashed, or it was ended.")
        deadline = time.monotonic() + (0 if is_terminal(self.port) else _SECONDS_TO_REPLUG)
        while time.monotonic() < deadline:
            time.sleep(0.05)
            with contextlib.suppress(DeviceError):
                self._serial = open_port(self.port)
                return NodeRestartedError(
                    f"{self.port} keeps disconnecting. Check its cable, and close any serial "
                    "monitor that reads it too."
                )
        return DeviceError(f"{self.port} was unplugged, or the node stopped. Check its cable.")
