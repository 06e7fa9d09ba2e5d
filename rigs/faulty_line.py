"""A serial line that misbehaves, between pyserial and an emulated node."""

import os
import random
import select
import subprocess
import tempfile
import threading
import time
import tty
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from kriglet.hil.emulators import EmulatedNode
from kriglet.hil.link import FIFO_BYTES

_BANNER = b"\r\n ets Jan  8 2013,rst cause:2, boot mode:(3,6)\r\n\r\nload 0x40100000, len 2592\r\n"


@dataclass(frozen=True)
class Faults:
    """drop, flip, repeat: the chance for each byte, in both directions.
    reset, unplug: the chance for each burst from the computer.

    Always, the node's FIFO keeps only the first 128 bytes of a burst, and each start is noisy.
    """

    drop: float = 0
    flip: float = 0
    repeat: float = 0
    reset: float = 0
    unplug: float = 0
    seed: int = 0


class FaultyLine:
    """`port` is a link to a pseudo-terminal, and is missing while the board is unplugged.

    `counts` says how often each fault happened, and `faults` may be replaced at any time.
    """

    def __init__(self, node: EmulatedNode, faults: Faults, port: Path) -> None:
        self.port, self.faults = str(port), faults
        self.counts: Counter[str] = Counter()
        self._node, self._random = node, random.Random(faults.seed)
        self._orders: list[str] = []
        self._seen: set[bytes] = set()
        self._plug_in()

    def order(self, fault: str) -> None:
        """Have "reset" or "unplug" happen at the next burst from the computer."""
        self._orders.append(fault)

    def relay(self, stop: threading.Event) -> None:
        """Carry bytes both ways until `stop` is set, then switch the node off."""
        try:
            while not stop.is_set():
                ready, _, _ = select.select([self._near, self._from_node], [], [], 0.02)
                if self._from_node in ready:
                    if not (data := os.read(self._from_node, 4096)):
                        return
                    self._to_computer(self._damaged(data))
                if self._near in ready:
                    data = os.read(self._near, 4096)
                    self.counts["overflow"] += self._new_bytes(data) > FIFO_BYTES
                    self._burst(data)
        finally:
            self._unplug()

    def _new_bytes(self, data: bytes) -> int:
        """Less any repeated request, which can join a burst while this thread is held up."""
        frames = set(filter(None, data.split(b"\0"))) - self._seen
        self._seen |= frames
        return sum(len(frame) + 2 for frame in frames)

    def _burst(self, data: bytes) -> None:
        with suppress(BrokenPipeError):
            os.write(self._to_node, self._damaged(data)[:FIFO_BYTES])
        # The node may be anywhere in that request when its power goes.
        if self._happens("unplug"):
            self._unplug()
            time.sleep(0.05)
            self._plug_in()
        elif self._happens("reset"):
            self._power_off()
            self._power_on()

    def _happens(self, fault: str) -> bool:
        if fault in self._orders:
            self._orders.remove(fault)
        elif self._random.random() >= getattr(self.faults, fault):
            return False
        self.counts[fault] += 1
        return True

    def _damaged(self, data: bytes) -> bytes:
        damaged = bytearray(data)
        for fault in ("drop", "flip", "repeat"):
            rate, at = getattr(self.faults, fault), -1
            while rate and (at := at + 1 + int(self._random.expovariate(rate))) < len(damaged):
                self.counts[fault] += 1
                if fault == "flip":
                    damaged[at] ^= 1 << self._random.randrange(8)
                else:
                    damaged[at : at + 1] = damaged[at : at + 1] * (2 if fault == "repeat" else 0)
        return bytes(damaged)

    def _to_computer(self, data: bytes) -> None:
        with suppress(BlockingIOError):  # nobody is reading
            os.write(self._near, data)

    def _power_on(self) -> None:
        self.counts["boot noise"] += 1
        self._to_computer(self._random.randbytes(self._random.randrange(50, 400)) + _BANNER)
        self._process = subprocess.Popen(
            self._node.command,
            cwd=self._node.flash.path.parent,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
        )
        assert self._process.stdin and self._process.stdout
        self._to_node, self._from_node = self._process.stdin.fileno(), self._process.stdout.fileno()

    def _power_off(self) -> None:
        with self._process:
            self._process.kill()

    def _plug_in(self) -> None:
        self._near, self._far = os.openpty()
        tty.setraw(self._far)
        os.set_blocking(self._near, False)
        self._power_on()
        Path(self.port).symlink_to(os.ttyname(self._far))

    def _unplug(self) -> None:
        Path(self.port).unlink()
        self._power_off()
        os.close(self._near)
        os.close(self._far)


@contextmanager
def faulty_line(node: EmulatedNode, faults: Faults) -> Iterator[FaultyLine]:
    """Run a node behind a faulty line."""
    with tempfile.TemporaryDirectory(prefix="kriglet-") as scratch:
        line, stop = FaultyLine(node, faults, Path(scratch, "port")), threading.Event()
        thread = threading.Thread(target=line.relay, args=[stop], daemon=True)
        thread.start()
        try:
            yield line
        finally:
            stop.set()
            thread.join()
