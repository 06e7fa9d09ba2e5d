"""The pytest plugin: tests that run unchanged on host, QEMU or a board.

Every pytest run loads this module, so it imports the rest of kriglet only when a fixture is used.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

import pytest

if TYPE_CHECKING:
    from kriglet.codegen.folder import Export
    from kriglet.hil.device import Device
    from kriglet.hil.fleet import Fleet


def pytest_addoption(parser: pytest.Parser) -> None:
    group = parser.getgroup("kriglet")
    group.addoption(
        "--kriglet-device",
        metavar="DEVICE",
        help="host, qemu, a serial port, a pyserial URL, esphome://HOST, auto, or a fleet file. "
        "Default: qemu if it is installed, else host.",
    )
    group.addoption("--kriglet-export", metavar="DIR", help="The folder that kriglet exported.")
    group.addoption(
        "--kriglet-trust-code",
        action="store_true",
        help="Build host and qemu from the folder's own C, with any edits.",
    )
    parser.addini("kriglet_export", "The folder that kriglet exported.", type="paths")


def pytest_report_header(config: pytest.Config) -> list[str]:
    device = config.getoption("--kriglet-device")
    if device and device.lower().startswith("esphome:"):
        device = "an ESPHome node"  # Its address is not yet checked, and may hold a key.
    return [f"kriglet device: {device}"] if device else []


@pytest.fixture(scope="session")
def kriglet_export(pytestconfig: pytest.Config) -> "Export":
    """The exported folder under test. Override it to return another folder or `Export`."""
    from kriglet.codegen.folder import Export

    given = pytestconfig.getoption("--kriglet-export")
    configured = pytestconfig.getini("kriglet_export")
    if not given and not configured:
        pytest.fail("Pass --kriglet-export=DIR, or set kriglet_export in the ini file.", False)
    with _plain_errors():
        return Export.open(pytestconfig.invocation_params.dir / given if given else configured[0])


@pytest.fixture
def kriglet_device(
    kriglet_export: "Export | Path", _kriglet_open: "_OpenDevice"
) -> "Device | Fleet":
    """A device that holds the model of `kriglet_export`, pushed to it if need be."""
    with _plain_errors():
        return _kriglet_open.holding(kriglet_export)


@pytest.fixture(scope="session")
def _kriglet_open(pytestconfig: pytest.Config) -> Iterator["_OpenDevice"]:
    with ExitStack() as stack:
        name, trust = map(pytestconfig.getoption, ("--kriglet-device", "--kriglet-trust-code"))
        yield _OpenDevice(name, trust, stack)


class _OpenDevice:
    """Keeps one device open from test to test, until the folder changes or the device fails."""

    def __init__(self, name: str | None, trust_code: bool, stack: ExitStack) -> None:
        self._name, self._trust_code, self._stack = name, trust_code, stack
        self._open: tuple[Path, Device | Fleet] | None = None

    def holding(self, folder: "Export | Path") -> "Device | Fleet":
        from kriglet.codegen.folder import Export
        from kriglet.hil.device import connect
        from kriglet.trainer.core.errors import KrigletError

        export = Export.open(folder)
        if self._open and self._open[0] == export.path:
            try:
                return _loaded(self._open[1], export)
            except KrigletError:
                pass
        self._open = None
        self._stack.close()
        device = self._stack.enter_context(connect(export, self._name, trust_code=self._trust_code))
        self._open = export.path, _loaded(device, export)
        return device


def _loaded(device: "Device | Fleet", export: "Export") -> "Device | Fleet":
    from kriglet.hil.device import Device
    from kriglet.hil.emulators import EMULATORS
    from kriglet.hil.update import push

    if isinstance(device, Device):
        device.identify()
        if device.name not in EMULATORS and not device.holds(export):
            push(export, device)
    device.require(export)
    return device


@contextmanager
def _plain_errors() -> Iterator[None]:
    """A missing board or folder is one line, not a traceback."""
    from kriglet.trainer.core.errors import KrigletError

    try:
        yield
    except KrigletError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None
