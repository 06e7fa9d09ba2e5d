import os
import tty
from contextlib import ExitStack

import pytest
from pseudo_terminal import emulated_port
from serial.tools import list_ports

from kriglet.codegen.folder import Export
from kriglet.hil import link


@pytest.fixture(scope="session")
def field(frozen):
    return Export.open(frozen / "export-tree")


@pytest.fixture(scope="session")
def other_field(frozen):
    return Export.open(frozen / "export-four-inputs")


@pytest.fixture
def start_node():
    """`start_node(export)` is the port of a running node, which kriglet takes for a board's."""
    with ExitStack() as stack:
        yield lambda export: stack.enter_context(emulated_port("host", export.path))


@pytest.fixture
def terminal():
    """A port with nothing behind it, and the descriptor of its far end."""
    far, near = os.openpty()
    tty.setraw(near)
    yield os.ttyname(near), far
    os.close(far)
    os.close(near)


@pytest.fixture
def impatient(monkeypatch):
    """Deadlines of a fraction of a second, for ports that will never answer."""
    monkeypatch.setattr(link, "DEADLINE_SECONDS", 0.4)
    monkeypatch.setattr(link, "_SECONDS_TO_REPLUG", 0.2)


@pytest.fixture
def plugged_in(monkeypatch):
    """The list of USB ports that kriglet sees in place of this computer's."""
    monkeypatch.setattr(list_ports, "comports", lambda: found)
    found = []
    return found
