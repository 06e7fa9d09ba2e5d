"""`kriglet push`: replace a node's model."""

from pathlib import Path

from kriglet.cli.flags import device_flag, path_argument
from kriglet.cli.help import subcommand
from kriglet.cli.verdict import print_installation


@subcommand(path_argument("folder", "DIR"), device_flag("auto"))
def command(folder: Path, device: str | None, as_json: bool) -> int:
    """Replace a node's model over serial or the network, with no compiler.

    The old model survives any interruption. On host or qemu this is a rehearsal: a node with no
    model takes this one, and must still have it after its power is cut.
    """
    from kriglet.hil.update import push

    return print_installation(push(folder, device), as_json)
