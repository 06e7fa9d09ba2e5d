"""Reserve flash for pushed (uploaded) models and saved state, and check that the firmware fits.

Nothing is compiled yet, so the rest of the firmware is an estimate. What cannot fit beside the
smallest firmware of its kind is refused, and what cannot fit beside a usual one gets a warning.
"""

import logging
import re
import zlib
from typing import Any

import esphome.codegen as cg
import esphome.config_validation as cv
from esphome.core import CORE

from . import partitions
from .model import Config, flash_array, load_model

_LOGGER = logging.getLogger(__name__)

_SECTOR, _SLOT_OVERHEAD = 4096, 512  # bytes. A slot holds one pushed model, and its records.
_JOURNAL_BYTES = 8 * _SECTOR  # for a forecaster's state
_LEAST_ROOM, _MOST_ROOM = 16 << 10, 512 << 10  # `room:`, the largest model that can be pushed

# The least code in an ESP8266's image, and what each part adds. Their sums are 1 to 3 % under a
# regressor's images in docs/benchmarks/device.md, since another compiler or release may do better.
_ESP8266_LEAST = 270 << 10
_ESP8266_PARTS = {"wifi": 45 << 10, "api": 22 << 10, "ota": 10 << 10, "encryption": 70 << 10}
# The same for an ESP32. No such image has been linked, so these are well below any that is likely.
_ESP32_OFFLINE, _ESP32_ONLINE = 150 << 10, 500 << 10
_USUAL_EXTRA = 100 << 10  # A few sensors' drivers, and a fallback access point.
_GZIPPED_CODE = 0.71  # An ESP8266 takes its update compressed. Those images pack to 0.72.
_SDK_BYTES = 5 * _SECTOR  # at the end of an ESP8266's flash
_MAPPED_BYTES = 1 << 20  # All of an ESP8266's image lies in the first megabyte.


def _size(value: Any) -> int:
    found = re.fullmatch(r"(\d{1,9}) *(KI?)?B?", str(value).strip().upper())
    if not found or not 0 < (size := int(found[1]) << (10 if found[2] else 0)) <= _MOST_ROOM:
        raise cv.Invalid(f"Give a size of up to {_MOST_ROOM >> 10}K, such as 32K")
    return size


def push_schema(value: Any) -> Any:
    """Validate `push:`, to False or a dictionary of its settings."""
    if isinstance(value, bool | str) and not cv.boolean(value):
        return False
    settings = {cv.Optional("room"): _size, cv.Optional("unencrypted", default=False): cv.boolean}
    return cv.Schema(settings)({} if isinstance(value, bool | str | None) else value)


def _areas(config: Config) -> tuple[int, int]:
    """The flash for two pushed models, and for a forecaster's state, in bytes."""
    model, room = load_model(config), 0  # `room` is by default 1.5 times the model
    if config["push"]:
        room = config["push"].get("room") or max(len(model["blob"]) * 3 // 2, _LEAST_ROOM)
        room = -(-(room + _SLOT_OVERHEAD) // _SECTOR) * _SECTOR
    return 2 * room, 0 if model["kind"] == "regressor" else _JOURNAL_BYTES


def _kilobytes(config: Config) -> int:
    """The built-in model's size, rounded up."""
    return -(-len(load_model(config)["blob"]) >> 10)


def check(whole: Config) -> None:
    """Refuse, or warn, if all the models of the validated configuration do not fit together."""
    for config in whole["kriglet"]:
        room = _areas(config)[0] // 2 - _SLOT_OVERHEAD
        if config["push"] and room < len(load_model(config)["blob"]):
            _LOGGER.warning(
                'The model "%s" takes %d KB, which is more than its `room:`. So the node will '
                "refuse a push of it, or of a retrained one as large. Leave out `room:`, or export "
                "what you push with a smaller --flash.",
                *(load_model(config)["name"], _kilobytes(config)),
            )
    blobs = b"".join(load_model(config)["blob"] for config in whole["kriglet"])
    areas = [size for config in whole["kriglet"] if (size := sum(_areas(config)))]
    if CORE.is_esp8266:
        keys = {*whole, *(whole.get("api") or {})}
        code = _ESP8266_LEAST + sum(size for part, size in _ESP8266_PARTS.items() if part in keys)
        _check_esp8266(whole, code, blobs, sum(areas) + _SECTOR * len(areas))
    elif CORE.is_esp32 and (limit := partitions.check(whole, sum(areas))) is not None:
        is_online = "wifi" in whole
        left = limit - len(blobs) - (_ESP32_ONLINE if is_online else _ESP32_OFFLINE)
        remedy = f"{_remedy(whole)}, or give the app more flash under `esp32:`"
        purpose = f"to fit in the ESP32's app partition of {max(limit, 0) >> 10} KB"
        _check_left(left, purpose, remedy)


def _check_esp8266(whole: Config, code: int, blobs: bytes, reserved: int) -> None:
    board, end = whole["esp8266"]["board"], _esp8266_space(whole)
    image = code + len(blobs) + reserved
    limit, remedy = min(end, _MAPPED_BYTES), _remedy(whole)
    # The update waits beside the running image. Reserved flash is zeros, and packs to nothing.
    ota_spare = end - image - int(_GZIPPED_CODE * code) - len(zlib.compress(blobs))
    if image <= limit and whole.get("ota") and ota_spare < limit - image:
        remedy += ". Or remove `ota:` and use a cable; or, if it has more flash, correct `board:`"
        _check_left(ota_spare, f"to leave the {board} board room for an OTA update", remedy)
    else:
        _check_left(limit - image, f"to fit in the {board} board's {limit >> 10} KB", remedy)


def _esp8266_space(whole: Config) -> int:
    """The bytes for the image and its update: those before the file system, if there is one."""
    from esphome.components.esp8266.boards import BOARDS

    script = (whole["esphome"].get("platformio_options") or {}).get("board_build.ldscript")
    if script is None and whole["esp8266"]["board"] in BOARDS:
        return int(BOARDS[whole["esp8266"]["board"]]["flash_size"]) - _SDK_BYTES
    if layout := re.search(r"eagle\.flash\.(\d+)([km])(\d*)([km]?)\.ld", str(script)):
        chip, files = (int(n or 0) << (20 if unit == "m" else 10) for n, unit in
                       (layout.group(1, 2), layout.group(3, 4)))  # fmt: skip
        return chip - files - _SDK_BYTES
    return 4 << 20  # An unknown layout is taken to have 4 MB.


def _remedy(whole: Config) -> str:  # advice on how to take less flash
    smaller = "Export the model with a smaller --flash"
    pushed = [config for config in whole["kriglet"] if config["push"]]
    if not pushed:
        return smaller
    other = "remove `push:`"
    for config in pushed:  # A room is of little use unless it holds a model like the present one.
        least = _kilobytes(config)
        if least << 10 <= min(_areas(config)[0] // 2 - _SECTOR - _SLOT_OVERHEAD, _MOST_ROOM):
            other = f"lower the room, as far as the model's own size: `push: {{room: {least}K}}`"
    taken = sum(_areas(config)[0] for config in pushed) >> 10
    return f"Pushes take twice their room, now {taken} KB. {smaller}, or {other}"


def _check_left(left: int, purpose: str, remedy: str) -> None:  # `left`: spare bytes
    if left < 0:
        raise cv.Invalid(f"kriglet takes at least {-(left >> 10)} KB too much {purpose}. {remedy}")
    if left < _USUAL_EXTRA:
        _LOGGER.warning(
            "kriglet leaves at most %d KB for other components, if the firmware is %s. %s.",
            *(left >> 10, purpose, remedy),
        )


def to_code(component: Any, config: Config) -> None:
    sizes = [sum(_areas(other)) for other in CORE.config["kriglet"]]
    place = [other["id"].id for other in CORE.config["kriglet"]].index(config["id"].id)
    if not sizes[place]:
        return
    if CORE.is_esp8266:  # A spare sector, since the array is not aligned.
        reserved = flash_array("area", load_model(config), bytes(4), sizes[place] + _SECTOR)
        cg.add(component.set_flash(reserved, 0, *_areas(config)))
        return
    if CORE.is_esp32 and not any(sizes[:place]):
        partitions.add(CORE.config, sum(sizes))
    cg.add(component.set_flash(cg.nullptr, sum(sizes[:place]), *_areas(config)))
