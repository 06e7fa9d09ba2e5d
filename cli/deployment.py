"""Training, export and installation in a row, as `deploy` and `demo` do them before verifying."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from kriglet.cli.console import show
from kriglet.cli.families import described
from kriglet.codegen.boards import DEFAULT_BOARD
from kriglet.trainer.core.errors import InputError

if TYPE_CHECKING:
    from kriglet.codegen.fleet import Nodes
    from kriglet.codegen.folder import Export
    from kriglet.trainer.core.model import Model


def train_and_install(
    train: Callable[[], "Model"],
    output: Path,
    settings: dict[str, Any],
    device: str | None,
    quiet: bool,
    framework: str | None = None,
    baud: int | None = None,
) -> tuple["Export", str | None, dict[str, Any]]:
    """Train, export and install. Returns the folder, the device to verify, and each step's result.

    `settings` are the keyword arguments of `export`.
    """
    from kriglet.codegen.export import budget_for, export
    from kriglet.codegen.fleet import Nodes
    from kriglet.codegen.folder import TRAINED
    from kriglet.codegen.names import model_name
    from kriglet.hil.emulators import EMULATORS
    from kriglet.hil.flashing import install
    from kriglet.hil.fleet import fleet_devices

    steps: dict[str, Any] = {}

    def done(step: str, result: dict[str, Any], headline: Sequence[str] = ()) -> None:
        steps[step] = result
        if not quiet:
            click.secho(f"== {step}", bold=True)
            show(result, False, headline)
            click.echo()

    # A mistyped flag should not have to wait for the training.
    budget_for(settings.get("board", DEFAULT_BOARD), settings.get("flash"))
    settings = {**settings, "name": model_name(settings.get("name"), output.stem)}
    nodes = None if settings.get("nodes") is None else Nodes.parse(settings["nodes"])
    if device is not None and device not in EMULATORS:
        device = _checked(device, nodes)

    is_model_file = output.suffix == ".kriglet"
    folder = output.with_suffix("") if is_model_file else output
    model = train()
    if is_model_file:
        model.save(output)
    path = output if is_model_file else folder / TRAINED
    done("train", *described(model, path))
    exported = export(model, folder, **settings)
    done("export", {"folder": str(folder), **exported.summary})
    devices = fleet_devices(exported, device) if nodes else [device]
    if set(devices) - {None, *EMULATORS}:
        done("install", install(exported, device, framework, baud))
    if not quiet:
        click.secho("== verify", bold=True)
    return exported, device, steps


def _checked(device: str, nodes: "Nodes | None") -> str:
    """The device's address, after checking that its port opens or that its fleet file fits."""
    from kriglet.codegen.fleet import read_fleet_file
    from kriglet.hil.addresses import is_esphome
    from kriglet.hil.device import open_device
    from kriglet.hil.ports import open_port, resolve_port

    if nodes is None and is_esphome(device):
        with open_device(device):
            pass
    elif nodes is None:
        open_port(device := resolve_port(device)).close()
    elif Path(device).is_file():
        read_fleet_file(Path(device), nodes.count)
    else:
        raise InputError(f"{device} is not a fleet file. With --nodes, name one, or host or qemu.")
    return device
