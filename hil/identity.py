"""Parse what a device says of itself and its model, in reply to the serial protocol's IDENTIFY.
A blob is a model's binary form, an engine the C that runs it, and a push sends a new one."""

from typing import NamedTuple, Self

from kriglet.hil.framing import Payload

_PORT_NAMES = {1: "host", 2: "qemu", 3: "arduino", 4: "bare metal", 5: "esphome"}
MODEL_ERRORS = {
    -1: "it is not a blob",
    -2: "its version is too new for the firmware",
    -3: "it is cut short",
    -4: "its checksum is wrong",
    -5: "the firmware lacks its engine",
    -6: "its layout is wrong",
    -8: "its flash cannot be read",
    -23: "it has other inputs than the firmware was written for",
}
FALLBACKS = {
    1: "may have fallen back: a later push may lie in flash that is unreadable, or that longer "
    "firmware overwrote",
    2: "fell back: the last model pushed to it is damaged, was cut short, or was overwritten by "
    "longer firmware",
}
_NUMBERS = 10  # in every reply; a fallback and a signature may follow


class Identity(NamedTuple):
    """model_status: 0 if its model opened; else a key of MODEL_ERRORS.
    room_bytes: the largest blob that can be pushed to it.
    pushed: whether the model was pushed, not built in.
    mapped: whether engines read the model directly, which is faster than through a callback.
    fallback: 0 if the model is the last one pushed, or none was; else a key of FALLBACKS.
    signature: of the inputs that its firmware was written for; 0 if it takes any model.
    """

    port: str  # the kind of firmware, from _PORT_NAMES
    ticks_per_second: int
    blob_version: int  # the newest that it reads
    model_status: int
    model_id: str
    engine: int
    blob_bytes: int
    room_bytes: int
    pushed: bool
    mapped: bool
    fallback: int = 0
    signature: int = 0

    @property
    def model_error(self) -> str:
        return MODEL_ERRORS.get(self.model_status, f"error {self.model_status}")

    @classmethod
    def parse(cls, reply: Payload) -> Self:
        port, *numbers = (reply.number() for _ in range(_NUMBERS))
        optional = [reply.number() for _ in ("fallback", "signature") if reply]
        rate, version, status, model_id, engine, size, room, pushed, mapped = numbers
        name, label = _PORT_NAMES.get(port, f"port {port}"), f"{model_id % 2**64:016x}"
        flags = bool(pushed), bool(mapped)
        return cls(name, rate, version, status, label, engine, size, room, *flags, *optional)
