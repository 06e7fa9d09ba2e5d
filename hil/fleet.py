"""Talk to the nodes of a fleet, which each hold one region of a model, as if to one device."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from kriglet.codegen.fleet import FLEET_FILE, owners_of, read_fleet_file
from kriglet.codegen.folder import Export
from kriglet.codegen.program import Answer, Call
from kriglet.codegen.regressor import drift
from kriglet.hil.addresses import Address, is_esphome
from kriglet.hil.emulators import EMULATORS, default_device
from kriglet.hil.ports import AUTO
from kriglet.trainer.core.errors import CheckError, InputError, KrigletError
from kriglet.trainer.core.files import PathLike
from kriglet.trainer.core.model import Columns
from kriglet.trainer.core.progress import progress
from kriglet.trainer.tables import Source, read_table

if TYPE_CHECKING:
    from kriglet.hil.device import Device

_NODES_AT_ONCE = 16  # threads, each of which mostly waits for a serial line

T = TypeVar("T")


def fleet_devices(export: Export, device: PathLike | None, emulate: bool = True) -> list[str]:
    """Each node's device: all on one emulator, or as a fleet file says.

    With no `device`, the folder's own file; if that names none and `emulate`, the default emulator.
    """
    count, default = len(export.summary["nodes"]), export.path / FLEET_FILE
    if device in EMULATORS:
        return [str(device)] * count
    if device is not None and not Path(device).is_file():
        raise InputError(
            f"{export.path} is a fleet, and {device} is not a fleet file. Write the nodes' ports "
            f"in {default}, or name one node's folder, such as {export.node_path(0)}."
        )
    path = Path(device or default)
    devices = read_fleet_file(path, count) if path.is_file() else [""] * count
    if emulate and device is None and not any(devices):
        return [default_device()] * count
    for number, name in enumerate(devices):
        if name in ("", AUTO):
            raise InputError(f"{path} gives node {number} no port. Write one in its device column.")
        if is_esphome(name):
            Address.parse(name)  # before any row of a result repeats it
        # The folder may be someone else's, and spy:// overwrites any file that it names.
        if device is None and name.lower().startswith("spy://"):
            raise InputError(
                f"{path} has node {number} log to a file. If you wrote that, pass --fleet {path}."
            )
        if name not in EMULATORS and (first := devices.index(name)) != number:
            raise InputError(f"{path} puts nodes {first} and {number} both on {name}. Correct it.")
    return devices


def fleet_name(devices: Sequence[str]) -> str:
    """The emulator that all nodes run on, or else "fleet"."""
    return devices[0] if set(devices) == {devices[0]} and devices[0] in EMULATORS else "fleet"


def on_each_node(
    label: str, export: Export, devices: Sequence[str], job: Callable[[int, Export, str], T]
) -> Iterator[tuple[dict[str, Any], T | None]]:
    """Each node's row of the summary, and its result. One node's error stops no other."""
    at_once = 1 if set(devices) <= EMULATORS.keys() else _NODES_AT_ONCE
    pool = ThreadPoolExecutor(at_once)
    try:
        futures = [
            pool.submit(lambda i: job(i, export.node(i), devices[i]), number)
            for number in range(len(devices))
        ]
        with progress(label, len(devices)) as advance:
            for number, future in enumerate(futures):
                row = {"node": number, "device": devices[number]}
                try:
                    result = future.result()
                except KrigletError as error:
                    yield {**row, "error": str(error)}, None
                else:
                    yield row, result
                advance(1)
    finally:
        pool.shutdown(cancel_futures=True)


class Fleet:
    """Sends each query to the node that owns it. A node is opened when it is first needed."""

    def __init__(
        self,
        export: Export,
        devices: Sequence[str],
        connect: Callable[[Export, str], AbstractContextManager["Device"]],
    ) -> None:
        self.name, self.devices = fleet_name(devices), devices
        self._export, self._connect = export, connect
        self._open: dict[int, Device] = {}
        self._stack = ExitStack()

    def close(self) -> None:
        self._stack.close()
        self._open.clear()

    def node(self, number: int) -> "Device":
        """One node, which must hold its part of the model. It stays open."""
        if number not in self._open:
            self._open[number] = self._stack.enter_context(self.visit(number))
        return self._open[number]

    @contextmanager
    def visit(self, number: int) -> Iterator["Device"]:
        """One node for a `with` block, after which it is closed unless it was open before."""
        if number in self._open:
            yield self._open[number]
            return
        part = self._export.node(number)
        with self._connect(part, self.devices[number]) as device:
            device.require(part)
            yield device

    def require(self, export: Export) -> None:
        """Refuse any model but the fleet's."""
        if export.program.blob.label != self._export.program.blob.label:
            raise CheckError(
                f"the fleet holds the model of {self._export.path}, not {export.path}."
            )

    def predict(self, export: Export | PathLike, data: Source) -> Columns:
        """The columns that `kriglet predict` adds to a table, computed by the nodes."""
        self.require(export := Export.open(export))
        return export.program.predict_table(read_table(data), self.run)

    def run(self, calls: Sequence[Call]) -> list[Answer]:
        """Each call's answer, from the node whose region holds it."""
        if any(call.operation == drift.OPERATION for call in calls):
            raise InputError(
                "each node of a fleet corrects its own drift. To --learn, name one node's folder, "
                f"such as {self._export.node_path(0)}."
            )
        owners = owners_of(self._export, calls)
        answers: dict[int, Answer] = {}
        for number in sorted(set(owners)):
            rows = [i for i, owner in enumerate(owners) if owner == number]
            answers.update(zip(rows, self.node(number).run([calls[i] for i in rows]), strict=True))
        return [answers[i] for i in range(len(calls))]
