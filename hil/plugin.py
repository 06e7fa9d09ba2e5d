"""pytest fixtures by which a user's tests query an exported model: here, on QEMU or on a board.

Every pytest run loads this module, so it imports the rest of kriglet only when a fixture is used.
"""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pytest

if TYPE_CHECKING:
    from kriglet.codegen.folder import Export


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
def kriglet_device(kriglet_export: "Export | Path", _kriglet_holding: Any) -> Any:
    """A Device or Fleet that holds the model of `kriglet_export`, pushed to it if need be."""
    with _plain_errors():
        return _kriglet_holding(kriglet_export)


@pytest.fixture(scope="session")
def _kriglet_holding(pytestconfig: pytest.Config) -> Iterator[Callable[[Any], Any]]:
    """Keeps one device open from test to test, until the folder changes or the device fails."""
    from kriglet.codegen.folder import Export
    from kriglet.hil.device import Device, connect
    from kriglet.hil.emulators import EMULATORS
    from kriglet.hil.update import push
    from kriglet.trainer.core.errors import KrigletError

    name, trust = map(pytestconfig.getoption, ("--kriglet-device", "--kriglet-trust-code"))
    opened: dict[Path, Any] = {}

    def loaded(device: Any, export: Export) -> Any:  # A board is sent the model if it lacks it.
        if isinstance(device, Device):
            device.identify()
            if device.name not in EMULATORS and not device.holds(export):
                push(export, device)
        device.require(export)
        return device

    def holding(folder: Export | Path) -> Any:
        if (export := Export.open(folder)).path in opened:
            with suppress(KrigletError):
                return loaded(opened[export.path], export)
        opened.clear()
        stack.close()
        device = stack.enter_context(connect(export, name, trust_code=trust))
        return opened.setdefault(export.path, loaded(device, export))

    with ExitStack() as stack:
        yield holding


@contextmanager
def _plain_errors() -> Iterator[None]:
    """Report an error such as a missing board or folder in one line, with no traceback."""
    from kriglet.trainer.core.errors import KrigletError

    try:
        yield
    except KrigletError as error:
        raise pytest.fail.Exception(str(error), pytrace=False) from None
