"""`kriglet build`: compile an exported folder into a firmware image."""

from pathlib import Path
from typing import Any

from kriglet.cli.console import show
from kriglet.cli.flags import firmware_flags, flag, path_argument
from kriglet.cli.help import subcommand

_CRYSTAL = "The module's crystal: 26 or 40. `flash` finds it out."


@subcommand(
    path_argument("folder", "DIR"),
    *firmware_flags(),
    flag("--crystal", "MHZ", _CRYSTAL, type=int, default=26),
)
def command(folder: Path, as_json: bool, **settings: Any) -> None:
    """Build a board's firmware image."""
    from kriglet.hil.building import build

    show(build(folder, **settings), as_json)
