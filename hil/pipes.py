"""Use a process's standard streams as a serial line. Unlike a pty, this works on Windows."""

import errno
import subprocess
import threading
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue

from kriglet.hil.ports import READ_SECONDS


class ProcessLine:
    """The part of pyserial's interface that a Link uses. Closing it ends the process."""

    in_waiting = 0  # `read` gives whatever has arrived
    dtr = rts = False

    def __init__(self, command: list[str], folder: Path) -> None:
        self._process = subprocess.Popen(
            command, cwd=folder, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0
        )
        assert self._process.stdin and self._process.stdout
        self._input, self._output = self._process.stdin, self._process.stdout
        self._arrived: SimpleQueue[bytes] = SimpleQueue()
        # Windows cannot wait on a pipe with a timeout.
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def write(self, data: bytes) -> None:
        if self._input.closed:
            raise BrokenPipeError(errno.EPIPE, "the process has ended")
        self._input.write(data)

    def read(self, _size: int = 1) -> bytes:
        try:
            data = self._arrived.get(timeout=READ_SECONDS)
        except Empty:
            return b""
        if not data:
            raise BrokenPipeError(errno.EPIPE, "the process has ended")
        return data

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        self._listener.join(timeout=1)
        for stream in (self._input, self._output):
            with suppress(OSError):
                stream.close()

    def _listen(self) -> None:
        with suppress(OSError, ValueError):
            while data := self._output.read(4096):
                self._arrived.put(data)
        self._arrived.put(b"")
