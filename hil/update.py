"""`push`: send a device ("node") a new model in its binary form ("blob"), with no compiler."""

import logging
from collections.abc import Callable
from typing import Any

from kriglet.codegen.blob import Blob
from kriglet.codegen.folder import Export
from kriglet.codegen.signature import interface_of
from kriglet.hil.device import Device, open_device, retrying, started
from kriglet.hil.emulators import EMULATORS, emulated_node
from kriglet.hil.fleet import fleet_devices, fleet_name, on_each_node
from kriglet.hil.framing import pack_numbers, pieces
from kriglet.hil.identity import MODEL_ERRORS
from kriglet.hil.link import BEGIN, COMMIT, REVERT, WRITE, RefusedError
from kriglet.hil.ports import AUTO
from kriglet.trainer.core.errors import CheckError, DeviceError
from kriglet.trainer.core.files import PathLike
from kriglet.trainer.core.progress import progress

logger = logging.getLogger(__name__)

_SWITCH_SECONDS = 5.0  # to check the largest model, or to erase every record


class NeedsFirmwareError(DeviceError):
    """The model can reach this node only with new firmware."""


class OwnFirmwareError(NeedsFirmwareError):
    """It needs new firmware, but that is the user's own, which kriglet must not replace."""


def push(export: Export | PathLike, device: Device | str | None = None) -> dict[str, Any]:
    """Replace a node's model, with no compiler. The old one stays until the new one is checked.

    Parameters
    ----------
    export : path, or the result of `kriglet.export`
    device : str, or what `connect` yields, optional
        A port or esphome:// address, by default the one board that is plugged in; for a fleet, a
        fleet file. "host" or "qemu" rehearses it on a node with no model, and restarts that.

    Returns
    -------
    dict
        What `kriglet push --json` prints. In a fleet, one node's error does not stop the others:
        see "passed" and "failures".

    Examples
    --------
    >>> model = kriglet.GaussianProcess(noise_std=0.1).fit([[0], [1], [2], [3]], [1, 2.1, 2.9, 4])
    >>> kriglet.push(kriglet.export(model, "node", flash="4K"), "host")["changed"]
    True
    """
    export = Export.open(export)
    if isinstance(device, Device):
        return _push_to(export, device)
    if export.is_fleet:
        return across_fleet("Pushing", export, fleet_devices(export, device, emulate=False), push)
    if device not in EMULATORS:
        with open_device(device or AUTO) as node:
            return _push_to(export, node)
    with emulated_node(device, export.path, blank=True) as emulated:
        with started(emulated, device) as node:
            result = _push_to(export, node)
        with started(emulated, device) as node:
            node.require(export)
    return result


def across_fleet(
    label: str, export: Export, devices: list[str], job: Callable[[Export, str], dict[str, Any]]
) -> dict[str, Any]:
    """Do a job on every node, and sum the results up."""
    done = on_each_node(label, export, devices, lambda _, part, device: job(part, device))
    rows = [{**row, "passed": result is not None, **(result or {})} for row, result in done]
    failures = [f"node {row['node']}: {row['error']}" for row in rows if "error" in row]
    return {
        "passed": not failures,
        "device": fleet_name(devices),
        "model_id": export.program.blob.label,
        "nodes": rows,
        "failures": failures,
    }


def send_blob(device: Device, blob: Blob, signature: int = 0) -> None:
    """Write a blob to a spare slot of flash and switch to it. Starts again if the node restarts.

    signature: the CRC of the model's names and units, which a user's own firmware demands.
    """
    # `kriglet flash` would replace a user's own firmware with kriglet's.
    refusal, remedy = NeedsFirmwareError, "Run `kriglet flash`"
    if device.identity.signature:
        refusal, remedy = OwnFirmwareError, "Build and upload your firmware again with this export"
    if blob.version > device.identity.blob_version:
        raise refusal(
            f"the firmware on {device.name} is too old for this model: it reads blobs up to "
            f"version {device.identity.blob_version}, and this is version {blob.version}. "
            f"{remedy} first; the node keeps its old model until then."
        )
    size, room = len(blob.data), device.identity.room_bytes
    if size > room:
        raise refusal(_no_room(device, size))
    opening = pack_numbers([size, signature] if signature else [size])

    def attempt() -> None:
        held = device.identity
        if held.model_id == blob.label and not (held.model_status or held.fallback):
            return  # The restart came just after the switch.
        device.link.request(BEGIN, opening, work=_SWITCH_SECONDS)
        with progress(f"Pushing to {device.name}", size) as advance:
            for payload, count in pieces(blob.data, device.link.payload_bytes):
                device.link.request(WRITE, payload)
                advance(count)
        device.link.request(COMMIT, work=_SWITCH_SECONDS)

    def recover() -> None:
        logger.warning("%s restarted during the push; starting again.", device.name)
        device.identify()

    try:
        retrying(attempt, recover)
    except RefusedError as error:
        if error.status not in MODEL_ERRORS:
            raise
        raise refusal(
            f"{device.name} refused the model, and keeps its old one: "
            f"{MODEL_ERRORS[error.status]}. {remedy}."
        ) from error
    if device.identify().model_id != blob.label:
        raise CheckError(f"{device.name} took the model, but does not run it. Push it again.")


def revert(device: Device) -> None:
    """Have a node forget what was pushed to it, and run its built-in model."""
    retrying(lambda: device.link.request(REVERT, work=_SWITCH_SECONDS), device.identify)
    device.identify()


def _push_to(export: Export, device: Device) -> dict[str, Any]:
    if export.is_fleet:
        raise DeviceError(f"{export.path} is a fleet. Push one of its nodes' folders to one node.")
    before = device.identify()
    changed = not device.holds(export)
    if device.fallback_text:
        logger.warning("%s", device.fallback_text)
    if changed or before.fallback:
        send_blob(device, export.program.blob, _signature(export, device))
    return {
        "passed": True,
        "device": device.name,
        "port": device.identity.port,
        "model_id": device.identity.model_id,
        "previous_model_id": None if before.model_status else before.model_id,
        "changed": changed,
        "blob_bytes": device.identity.blob_bytes,
        "room_bytes": device.identity.room_bytes,
        "mapped": device.identity.mapped,
    }


def _signature(export: Export, device: Device) -> int:
    """The CRC of names and units that the firmware demands, or 0. Refuses a model without it."""
    if not (wanted := device.identity.signature):
        return 0
    interface = interface_of(export.program)
    if wanted not in interface.signatures:
        raise CheckError(
            f"{device.name} keeps its model: its firmware was written for other inputs. This one "
            f"has {interface.text}. Train it with the same names in the same order, or build the "
            f"firmware again with {export.path}."
        )
    return wanted


def _no_room(device: Device, size: int) -> str:
    held = device.identity
    fact = f"the model takes {size:,} bytes, and {device.name} has room for {held.room_bytes:,}."
    larger = "give it a larger area in your firmware" if held.signature else "run `kriglet flash`"
    if held.room_bytes >> 10:
        return f"{fact} Export it with --flash {held.room_bytes >> 10}K, or {larger}."
    if held.port == "esphome":
        return (
            f"{device.name} takes no pushes. Set `push: true` under `kriglet:` in its YAML, and "
            "install it again; an ESP32 by cable."
        )
    if held.signature:
        return f"{device.name} takes no pushes. Give its sketch a KRIGLET_FLASH area."
    return f"{fact} Run `kriglet flash`."
