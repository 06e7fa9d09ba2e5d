"""`connect` and `Device`: send calls to a node, be it a process, an emulator or a board.

A call is a numbered operation of the model's C (its "engine"), with integer arguments. A node may
restart at any time. The calls since the engine was last reset are then replayed.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from typing import TypeVar

from kriglet.codegen.folder import Export
from kriglet.codegen.program import RESTART, Answer, Call
from kriglet.codegen.provenance import provenance
from kriglet.codegen.regressor.engines import ENGINES as STATELESS_ENGINES
from kriglet.hil.addresses import is_esphome
from kriglet.hil.emulators import EMULATORS, EmulatedNode, default_device, emulated_node
from kriglet.hil.esphome import EsphomeLink
from kriglet.hil.fleet import Fleet, fleet_devices
from kriglet.hil.framing import pack_numbers, pieces
from kriglet.hil.identity import FALLBACKS, Identity
from kriglet.hil.link import CALL, PART, STACK, TIME, BaseLink, Link, NodeRestartedError
from kriglet.hil.ports import resolve_port
from kriglet.trainer.core.errors import CheckError, DeviceError, InputError
from kriglet.trainer.core.files import PathLike
from kriglet.trainer.core.model import Columns
from kriglet.trainer.core.progress import progress
from kriglet.trainer.tables import Source, read_table

logger = logging.getLogger(__name__)

STARTUP_SECONDS = 30  # for an emulator's first answer, on a busy computer
_MOST_VALUES = 48  # in one call: KG_MAX_VALUES
_MOST_RESTARTS = 5  # in a row, with no progress between them
_MOST_REPLAYED = 1_000_000  # calls that are kept to rebuild an engine's state

T = TypeVar("T")


class Device:
    """A node that has answered a handshake. `name` is "host", "qemu" or its port."""

    def __init__(self, link: BaseLink, name: str, patience: float | None = None) -> None:
        self.name, self.link = name, link
        # The calls since the engine last started afresh; None while its state is unknown.
        self._history: list[bytes] | None = None
        self.identify(patience)

    def identify(self, patience: float | None = None) -> Identity:
        """Shake hands again, and update `identity`. An engine's state is unknown afterwards."""
        reply = retrying(lambda: self.link.greet(patience), lambda: None)
        self._history = None
        self.identity = Identity.parse(reply)
        self.link.is_sketch = self.identity.port == "arduino" and bool(self.identity.signature)
        return self.identity

    @property
    def fallback_text(self) -> str | None:
        """A sentence, if the node says that it may not be running the last model sent to it."""
        fallback = self.identity.fallback
        return f"{self.name} {FALLBACKS.get(fallback, 'fell back')}." if fallback else None

    def holds(self, export: Export) -> bool:
        """Whether the node ran the export's model at the last handshake."""
        held = self.identity
        return not held.model_status and held.model_id == export.program.blob.label

    def require(self, export: Export) -> None:
        """Refuse a device that does not hold the export's model."""
        held, wanted = self.identity, export.program.blob.label
        remedy = f"Run `kriglet push {export.path} --device {self.name}`."
        if self.name in EMULATORS:
            remedy = f"The C in {export.path} differs from its blob: export the model again."
        if self.fallback_text:
            if self.holds(export):
                logger.warning("%s %s", self.fallback_text, remedy)
            remedy = f"{self.fallback_text} {remedy}"
        if held.model_status:
            raise CheckError(f"{self.name} cannot open its model: {held.model_error}. {remedy}")
        if held.model_id != wanted:
            raise CheckError(
                f"{self.name} holds another model: {held.model_id}, not {wanted}. {remedy}"
            )

    def predict(
        self,
        export: Export | PathLike,
        data: Source,
        *,
        learn: str | None = None,
        time: str | None = None,
    ) -> Columns:
        """Predict on the node.

        Parameters
        ----------
        export : path, or the result of `kriglet.export`
            The node must hold its model.
        data : path, data frame or dict
        learn, time : str, optional
            For a regressor, a column of references to correct drift from, and one of dates. The
            node's own correction is neither used nor changed.

        Returns
        -------
        dict of ndarray
            The columns that `kriglet predict` adds to a table.
        """
        self.require(export := Export.open(export))
        if learn is not None:
            return export.program.predict_learning(read_table(data), self.run, learn, time)
        return export.program.predict_table(read_table(data), self.run)

    def run(self, calls: Sequence[Call]) -> list[Answer]:
        """Each (operation, values) call's (status, values) answer, as `kg_call` gives it."""
        return [answer for answer, _ in self._exchange(CALL, calls)]

    def time(self, calls: Sequence[Call]) -> list[int]:
        """The ticks of the node's clock that each call took."""
        return [ticks for _, ticks in self._exchange(TIME, calls)]

    def stack_bytes(self) -> int | None:
        """The most stack that the node has used since it started, if its port can tell."""
        try:
            return self.link.request(STACK).number() or None
        except NodeRestartedError:
            return None

    def _exchange(self, command: int, calls: Sequence[Call]) -> list[tuple[Answer, int]]:
        """Each call's answer and clock ticks. If the node restarts, it first replays `_history`."""
        packed = list(map(_pack, calls))
        history, self._history = self._history, None  # an error leaves the state unknown
        queue = history or []
        first = at = furthest = len(queue)
        queue += packed
        results: dict[int, tuple[Answer, int]] = {}
        restarts = 0
        with progress(f"Asking {self.name}", len(calls)) as advance:
            while at < len(queue):
                try:
                    for result in self._batch(command, queue, at):
                        results[at], at = result, at + 1
                except NodeRestartedError:
                    if (restarts := restarts + 1) > _MOST_RESTARTS:
                        raise
                    at = self._resume(queue, at)
                if at > furthest:
                    advance(at - furthest)
                    restarts, furthest = 0, at
        if self.identity.engine not in STATELESS_ENGINES:
            start = _last_restart(packed, len(packed) - 1)
            kept = history if start is None else packed[start:]
            self._history = kept if kept and len(kept) <= _MOST_REPLAYED else None
        return [results[i] for i in range(first, len(queue))]

    def _resume(self, queue: list[bytes], at: int) -> int:
        """Shake hands with a node that has restarted. Returns the index of the call to go on at."""
        logger.warning("%s restarted; carrying on.", self.name)
        before = self.identity.model_id
        if self.identify().model_id != before:
            raise CheckError(f"{self.name} came back with another model. Is it the same board?")
        if self.identity.engine in STATELESS_ENGINES:
            return at
        if (start := _last_restart(queue, at)) is None:
            raise DeviceError(
                f"{self.name} restarted, and lost a state that cannot be rebuilt. Start again "
                "with operation 0."
            )
        return start

    def _batch(self, command: int, packed: list[bytes], first: int) -> list[tuple[Answer, int]]:
        """One request's worth of calls, from `first` on. The node may answer only some."""
        end, size, most = first + 1, len(packed[first]), self.link.payload_bytes
        while end < len(packed) and (size := size + len(packed[end])) <= most:
            end += 1
        payload = b"".join(packed[first:end])
        if len(payload) > most:
            for piece, _ in pieces(payload, most):
                self.link.request(PART, piece)
            payload = b""
        reply = self.link.request(command, payload)
        results: list[tuple[Answer, int]] = []
        while not results or (reply and len(results) < end - first):
            status, count = reply.number(), reply.byte()
            answer = Answer(status, tuple(reply.number() for _ in range(count)))
            results.append((answer, reply.number() if command == TIME else 0))
        return results


def retrying(attempt: Callable[[], T], recover: Callable[[], object]) -> T:
    """Run `attempt`; if the node restarts part-way, `recover` and try again, a few times."""
    for _ in range(_MOST_RESTARTS):
        try:
            return attempt()
        except NodeRestartedError:
            recover()
    return attempt()


def _pack(call: Call) -> bytes:  # the operation, the number of values, and the values as varints
    values = list(map(int, call.values))
    in_range = all(-(2**63) <= value < 2**63 for value in values)
    if not (0 <= call.operation < 256 and len(values) <= _MOST_VALUES and in_range):
        raise InputError(
            f"a call is an operation from 0 to 255 and at most {_MOST_VALUES} 64-bit values."
        )
    return bytes([call.operation, len(values)]) + pack_numbers(values)


def _last_restart(packed: list[bytes], latest: int) -> int | None:
    return next((i for i in range(latest, -1, -1) if packed[i][0] == RESTART), None)


@contextmanager
def open_device(port: str, patience: float | None = None) -> Iterator[Device]:
    """Shake hands with whichever node is at a port, waiting `patience` seconds for it."""
    port = resolve_port(port)
    with closing(EsphomeLink(port) if is_esphome(port) else Link(port)) as link:
        yield Device(link, port, patience)


@contextmanager
def started(node: EmulatedNode, name: str) -> Iterator[Device]:
    """Switch an emulated node on for the block, and shake hands with it."""
    with closing(Link(name, node.line())) as link:
        yield Device(link, name, STARTUP_SECONDS)


@contextmanager
def connect_node(
    export: Export, device: str | None = None, trust_code: bool = False
) -> Iterator[Device]:
    """`connect`, for a folder that is not a fleet."""
    device = device or default_device()
    if device not in EMULATORS:
        with open_device(device) as board:
            yield board
        return
    if not trust_code and (edited := provenance(export).edited):
        logger.warning(
            "The %s device runs kriglet's own C, and not the changed %s in %s.",
            *(device, ", ".join(edited[:3]) + ", ..." * (len(edited) > 3), export.path),
        )
    with (
        emulated_node(device, export.path, trust_code=trust_code) as node,
        started(node, device) as running,
    ):
        yield running


@contextmanager
def connect(
    export: Export | PathLike, device: str | None = None, *, trust_code: bool = False
) -> Iterator[Device | Fleet]:
    """Start an emulated node, or open a real one, for a `with` block.

    Parameters
    ----------
    export : path, or the result of `kriglet.export`
    device : str, optional
        "host", "qemu", a serial port, a pyserial or esphome:// URL, or "auto" for the one board
        that is plugged in. By default "qemu" if it is installed. For a fleet, "host", "qemu" or a
        fleet file, by default the folder's.
    trust_code : bool
        Build "host" or "qemu" from the folder's own C, which then runs with your rights, and not
        from the installed runtime and the folder's blob.

    Yields
    ------
    Device or Fleet
        With `name`, `predict(export, data)` and `run(calls)`.

    Examples
    --------
    >>> data = pd.DataFrame({"x": [0, 1, 2, 3], "y": [1.0, 2.1, 2.9, 4.2]})
    >>> model = kriglet.GaussianProcess(noise_std=0.1).fit(data[["x"]], data["y"])
    >>> with kriglet.connect(kriglet.export(model, "node", flash="4K"), "host") as device:
    ...     device.predict("node", {"x": [1.0]})["mean"].round()
    array([2.])
    """
    export, connect_one = Export.open(export), partial(connect_node, trust_code=trust_code)
    if export.is_fleet:
        with closing(Fleet(export, fleet_devices(export, device), connect_one)) as fleet:
            yield fleet
    else:
        with connect_one(export, device) as node:
            yield node
