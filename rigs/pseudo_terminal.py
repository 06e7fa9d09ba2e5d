"""An emulated node behind a pseudo-terminal, which kriglet takes for a board's port. POSIX only."""

import os
import subprocess
import tty
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path

from kriglet.hil.emulators import EmulatedNode, emulated_node
from kriglet.hil.toolchain import Toolchain


def powered(node: EmulatedNode) -> AbstractContextManager[str]:
    """Run the node within the block, and yield its port."""
    return behind_terminal(node.command, node.flash.path.parent)


@contextmanager
def emulated_port(
    device: str, folder: Path, toolchain: Toolchain | None = None, trust_code: bool = False
) -> Iterator[str]:
    """Build the node for an exported folder, start it, and yield its serial port."""
    with (
        emulated_node(device, Path(folder), toolchain, trust_code=trust_code) as node,
        powered(node) as port,
    ):
        yield port


@contextmanager
def behind_terminal(command: list[str], folder: Path | None = None) -> Iterator[str]:
    """Run a command in a folder on one end of a pseudo-terminal, and yield the other's name."""
    node_end, host_end = os.openpty()
    try:
        tty.setraw(host_end)
        try:
            process = subprocess.Popen(command, stdin=node_end, stdout=node_end, cwd=folder)
        finally:
            os.close(node_end)
        try:
            yield os.ttyname(host_end)
        finally:
            process.kill()
            process.wait()
    finally:
        os.close(host_end)
