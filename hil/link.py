"""Reliable requests to a device ("node") over a serial port: each is sent again until an intact,
matching reply comes. A sketch is a user's own Arduino firmware, which may be slow to answer."""

import contextlib
import logging
import math
import os
import struct
import time
from abc import ABC, abstractmethod

from kriglet.hil.framing import Payload, frame, unframe
from kriglet.hil.pipes import ProcessLine
from kriglet.hil.ports import is_terminal, open_port, release_board, reset_board, why_silent
from kriglet.trainer.core.errors import DeviceError

logger = logging.getLogger(__name__)

# The version, commands and errors of kg_server.h and kg_store.h.
PROTOCOL_VERSION = 1
IDENTIFY, CALL, TIME, PART, BEGIN, WRITE, COMMIT, REVERT, STACK = range(1, 10)
ERROR_PROTOCOL, ERROR_COMMAND, ERROR_REQUEST, ERROR_RESTARTED = -16, -17, -18, -19
ERROR_ROOM, ERROR_FLASH, ERROR_ORDER, ERROR_INPUTS, ERROR_MEMORY = range(-20, -25, -1)
_REFUSALS = {
    ERROR_FLASH: "'s flash failed. Check its power supply, restart it and push the model again; or "
    "try another board.",
    ERROR_MEMORY: " has too little free RAM for a second copy of the model's state.",
}

FIFO_BYTES = 128  # of the ESP8266's UART
_HEADER = struct.Struct("<BBI")  # version, command, sequence
_REPLY = 0x80  # added to the command, in a reply
# What fits a frame that fits the node's FIFO, beside two delimiters, one COBS code and the CRC.
PAYLOAD_BYTES = FIFO_BYTES - _HEADER.size - 7

DEADLINE_SECONDS = 5.0  # for a reply: ten of the longest waits before sending again
_SHORTEST_WAIT, _LONGEST_WAIT = 0.02, 0.5  # seconds before sending again
_SECONDS_BEFORE_RELEASE = 1.5  # kriglet's own firmware has long answered by then
_SECONDS_TO_WAKE = 0.2  # the ROM prints its banner within about 50 ms of a reset
_SKETCH_DEADLINES = 4  # A sketch gets this many deadlines: joining Wi-Fi can take over 10 s.
_SECONDS_TO_REPLUG = 3.0  # for a USB port that has vanished to come back
_MOST_REPEATS = 64  # stale replies to put up with: more requests than a node can have waiting
_KEPT_BYTES = 2048  # of what was received; more than any frame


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
    """A connection to a node, which answers a repeated request from memory: resending is safe."""

    payload_bytes = PAYLOAD_BYTES  # the most in one request

    def __init__(self, port: str) -> None:
        self.port = port
        self._sequence = int.from_bytes(os.urandom(4))
        self._has_answered = False
        self.is_sketch = False  # whether the firmware is a user's own, which may be busy for long

    @abstractmethod
    def close(self) -> None: ...

    @abstractmethod
    def greet(self, seconds: float | None = None) -> Payload:
        """Send IDENTIFY, and wait up to `seconds` for the node to start and answer."""

    def request(self, command: int, payload: bytes = b"", work: float = 0) -> Payload:
        """The payload of the reply. `work` is how many seconds a board may need for it."""
        seconds = DEADLINE_SECONDS * (_SKETCH_DEADLINES if self.is_sketch else 1)
        return self._accept(self._exchange(command, payload, seconds + work))

    @abstractmethod
    def _exchange(self, command: int, payload: bytes, seconds: float) -> bytes:
        """Send a request, wait up to `seconds`, and return the reply with its header."""

    def _next_frame(self, command: int, payload: bytes) -> bytes:
        self._sequence = (self._sequence + 1) & 0xFFFFFFFF
        return frame(_HEADER.pack(PROTOCOL_VERSION, command, self._sequence) + payload)

    def _is_reply(self, message: bytes, command: int) -> bool:
        expected = _HEADER.pack(0, command | _REPLY, self._sequence)[1:]
        return len(message) > _HEADER.size and message[1:].startswith(expected)

    def _accept(self, reply: bytes) -> Payload:  # Raises the error that its status names, if any.
        (status,) = struct.unpack_from("b", reply, _HEADER.size)
        self._has_answered = True
        if status == ERROR_RESTARTED:
            raise NodeRestartedError(f"{self.port} keeps restarting. Check its power supply.")
        if status == ERROR_PROTOCOL:
            raise NoKrigletError(
                f"{self.port} speaks protocol version {reply[0]}, and this kriglet speaks "
                f"{PROTOCOL_VERSION}. Run `kriglet flash`."
            )
        if status:
            cause = _REFUSALS.get(status, f" refused a request with error {status}.")
            raise RefusedError(self.port + cause, status)
        return Payload(reply[_HEADER.size + 1 :], self.port)


class Link(BaseLink):
    """An open serial port."""

    def __init__(self, port: str, line: ProcessLine | None = None) -> None:
        """With a `line`, `port` is only its name in messages."""
        super().__init__(port)
        self._is_process = line is not None
        self._serial = line or open_port(port)
        self._pending = self.heard = b""  # an unfinished frame; the latest bytes, for diagnosis
        self._echoed = False  # whether a request came back as it was sent
        self._round_trip = 0.08  # an estimate of a slow round trip, in seconds
        self._pause = 0.0  # how long the node has lately left a whole request waiting
        # When the latest request was first sent, any byte came, and any reply came.
        self._asked = self._last_byte = self._last_reply = -math.inf
        self._has_warned = False

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._serial.close()

    def greet(self, seconds: float | None = None) -> Payload:
        """Send IDENTIFY. Only a board that stays silent for long is reset, as it may be waiting in
        its loader. Resetting any other would cost a sketch its state."""
        limit = seconds or _SKETCH_DEADLINES * DEADLINE_SECONDS
        wire, self._asked = self._next_frame(IDENTIFY, b""), time.monotonic()
        reply = self._try(wire, IDENTIFY, first := min(_SECONDS_BEFORE_RELEASE, limit / 4))
        if not (reply or self._echoed):
            if not self._is_process:
                logger.info("Waiting for %s to answer.", self.port)
            reply = self._release(wire) or self._try(wire, IDENTIFY, limit / 2 - first)
            if not reply and self._is_silent():
                self._reset()
                reply = self._try(wire, IDENTIFY, limit / 4)
            if not reply and (seconds or not self._is_silent()):
                reply = self._try(wire, IDENTIFY, limit / 2)
        return self._accept(self._required(reply))

    def _is_silent(self) -> bool:
        return self._last_byte < self._asked

    def _release(self, wire: bytes) -> bytes | None:
        """Release RTS and DTR. A board that wakes at this was held in reset, and may have woken
        into its loader, so it is reset."""
        was_silent = self._is_silent()
        release_board(self._serial)
        reply = self._try(wire, IDENTIFY, _SECONDS_TO_WAKE)
        if not reply and was_silent and not self._is_silent():
            self._reset()
        return reply

    def _reset(self) -> None:
        reset_board(self._serial)
        self._asked = time.monotonic()

    def _exchange(self, command: int, payload: bytes, seconds: float) -> bytes:
        wire, self._asked = self._next_frame(command, payload), time.monotonic()
        return self._required(self._try(wire, command, seconds))

    def _required(self, reply: bytes | None) -> bytes:
        if reply:
            return reply
        if not self._has_answered:
            raise NoKrigletError(why_silent(self.port, self.heard, self._echoed))
        sketch = " Its sketch must keep calling poll() or wait()." * self.is_sketch
        raise DeviceError(
            f"{self.port} stopped answering. Check its cable and power supply.{sketch}"
        )

    def _try(self, wire: bytes, command: int, seconds: float) -> bytes | None:
        """Resend, backing off, until the reply comes; None if nothing is answered for `seconds`.

        A sketch that seldom polls answers each repeat in its turn, so repeats must not pile up.
        """
        start, wait = time.monotonic(), max(3 * self._round_trip, _SHORTEST_WAIT)
        is_first, stale_replies = True, 0
        while (sent := time.monotonic()) < (deadline := max(start, self._last_reply) + seconds):
            timeout = max(min(wait, _LONGEST_WAIT), (sent - self._asked) / 3)
            try:
                self._serial.write(wire)
                while reply := self._await_reply(command, timeout, deadline):
                    if self._is_reply(reply, command):
                        self._note_round_trip(time.monotonic() - sent if is_first else None)
                        return reply
                    if (stale_replies := stale_replies + 1) > _MOST_REPEATS:
                        return None
                    deadline = self._last_reply + seconds
            except OSError as error:
                raise self._reopen() from error
            wait, is_first = 1.5 * wait, False
        return None

    def _note_round_trip(self, took: float | None) -> None:
        """Update the estimate that sets the resend timeout. `took` is None after a resend, when it
        is unknown which copy the reply answers (Karn's rule); the estimate then backs off."""
        if took is not None:
            self._pause = max(min(took, self._pause), self._pause / 2)
        took = 1.25 * self._round_trip if took is None else took
        self._round_trip = min(max(took, 0.9 * self._round_trip), _LONGEST_WAIT)

    def _await_reply(self, command: int, wait: float, deadline: float) -> bytes | None:
        """The reply to the latest request, or else one to a repeat of an earlier request."""
        header = _HEADER.pack(PROTOCOL_VERSION, command, self._sequence)
        give_up = min(time.monotonic() + max(wait, 1.5 * self._pause), deadline)
        while time.monotonic() < give_up:
            if not (received := self._serial.read(self._serial.in_waiting or 1)):
                continue
            self._last_byte = time.monotonic()
            self.heard = (self.heard + received)[-_KEPT_BYTES:]
            *frames, self._pending = (self._pending[-_KEPT_BYTES:] + received).split(b"\0")
            messages = [m for m in map(unframe, frames) if m and len(m) >= _HEADER.size]
            self._echoed |= any(message.startswith(header) for message in messages)
            if replies := [message for message in messages if message[1] & _REPLY]:
                latest = next((m for m in replies if self._is_reply(m, command)), None)
                if not latest:
                    self._note_pause(self._last_byte - max(self._last_reply, self._asked))
                self._last_reply = self._last_byte
                return latest or replies[0]
        return None

    def _note_pause(self, seconds: float) -> None:
        """Record the delay in answering a repeat. That needs no work, so it shows slow polling."""
        self._pause = max(self._pause, seconds)
        if self.is_sketch and seconds > _LONGEST_WAIT and not self._has_warned:
            self._has_warned = True
            logger.warning(
                "%s takes a request only every %.1f s, so this will be slow. In its sketch, call "
                "poll() more often, or use wait() in place of delay().",
                *(self.port, seconds),
            )

    def _reopen(self) -> DeviceError:
        """Reopen a vanished port. Returns the error to raise: NodeRestartedError if it is back."""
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
