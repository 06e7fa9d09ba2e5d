"""`kriglet push`."""

from pathlib import Path

import click

from kriglet.cli.console import json_flag
from kriglet.cli.flags import device_flag, path_argument
from kriglet.cli.verdict import announce


@click.command("push", params=[path_argument("folder", "DIR"), device_flag("auto"), json_flag()])
def command(folder: Path, device: str | None, as_json: bool) -> int:
    """Replace a node's model over serial or the network, with no compiler.

    The old model survives any interruption. On host or qemu this is a rehearsal: a node with no
    model takes this one, and must still have it after its power is cut.
    """
    from kriglet.hil.update import push

    return announce(push(folder, device), as_json)
