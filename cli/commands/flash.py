"""`kriglet flash`: build the firmware and write it to a board."""

from pathlib import Path
from typing import Any

from kriglet.cli.flags import baud_flag, device_flag, firmware_flags, path_argument
from kriglet.cli.help import subcommand
from kriglet.cli.verdict import print_installation


@subcommand(
    path_argument("folder", "DIR"),
    device_flag("auto", emulated=False),
    *firmware_flags(),
    baud_flag(),
)
def command(folder: Path, device: str | None, as_json: bool, **settings: Any) -> int:
    """Build the firmware, and write it to a board."""
    from kriglet.hil.flashing import flash

    return print_installation(flash(folder, device, **settings), as_json)
