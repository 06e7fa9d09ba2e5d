"""`kriglet deploy FAMILY` and `demo`: train, export, install and verify in a row."""

import logging
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from kriglet.cli import flags
from kriglet.cli.console import show
from kriglet.cli.families import Family, FamilyGroup, described
from kriglet.cli.flags import path_flag, verify_flags
from kriglet.cli.help import Section, subcommand
from kriglet.cli.verdict import print_verification
from kriglet.codegen.boards import DEFAULT_BOARD
from kriglet.trainer.core.errors import InputError

if TYPE_CHECKING:
    from kriglet.codegen.fleet import Nodes
    from kriglet.codegen.folder import Export
    from kriglet.trainer.core.model import Model

logger = logging.getLogger(__name__)


def _train_and_install(
    train: Callable[[], "Model"],
    output: Path,
    settings: dict[str, Any],
    device: str | None,
    quiet: bool,
    framework: str | None = None,
    baud: int | None = None,
) -> tuple["Export", str | None, dict[str, Any]]:
    """Train, export with the keywords `settings`, and install. Returns the exported folder, the
    device to verify, and each step's result."""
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


def _parameters(_family: Family) -> list[click.Parameter]:  # the flags that `deploy` adds
    output = flags.path_flag(
        "-o --output",
        "DIR",
        "The folder to export to, which keeps the model too. NAME.kriglet writes that model file "
        "and the folder NAME.  [default: node]",
    )
    node = Section.NODE.of(*flags.export_flags(), flags.framework_flag(), flags.baud_flag())
    return [output, *flags.verify_flags(), *node]


def _run(family: Family, options: Any, output: Path | None, as_json: bool, **arguments: Any) -> int:
    from kriglet.codegen.fleet import is_table
    from kriglet.hil.verification import verify
    from kriglet.trainer.tables import read_table

    settings = flags.pop_flags(arguments, flags.export_flags())
    checks = flags.pop_flags(arguments, flags.verify_flags())
    firmware = flags.pop_flags(arguments, [flags.framework_flag(), flags.baud_flag()])
    device, junit = checks.pop("device"), checks.pop("junit")
    if is_table(settings["nodes"]):
        settings["nodes"] = read_table(settings["nodes"], options.for_side_table())
    train, folder = partial(family.train, options, arguments), output or Path("node")
    exported, device, steps = _train_and_install(
        train, folder, settings, device, quiet=as_json, **firmware
    )
    return print_verification(verify(exported, device, **checks), junit, as_json, **steps)


deploy_command = FamilyGroup(
    "deploy", "Train, export, put on a device and verify, in one command.", _parameters, _run
)


@subcommand(
    path_flag("-o --output", "DIR", "The folder to work in.  [default: kriglet-demo]"),
    *verify_flags(),
)
def demo_command(
    output: Path | None, device: str | None, junit: Path | None, as_json: bool, **checks: Any
) -> int:
    """Run the whole chain on a simulated city."""
    from kriglet.cli.figures.pictures import Painter

    painter = click.get_current_context().with_resource(Painter())  # first, to load beside these
    from kriglet.cli.report import Findings, write_report
    from kriglet.hil.emulators import EMULATORS, default_device
    from kriglet.hil.verification import verify
    from kriglet.trainer.simulated.city import simulate_city
    from kriglet.trainer.tables import write_table
    from kriglet.trainer.tree import GaussianModelTree

    folder = output or Path("kriglet-demo")
    counts = folder / "city.csv"
    write_table(counts, city := simulate_city())
    logger.info("Simulated a city's traffic counts: %s. The first training compiles.", counts)

    model = GaussianModelTree(target="vehicles", log=True).fit(city)
    pictures = painter.of_model(model)
    exported, device, steps = _train_and_install(
        lambda: model, folder / "city.kriglet", {}, device, quiet=as_json
    )
    page, status = folder / "report.html", 0
    if device is None and (obstacle := EMULATORS[device := default_device()].obstacle()):
        skipped = {"passed": None, "skipped": f"verify, which needs a C compiler: {obstacle}"}
        show({**skipped, **steps, "report": str(page)} if as_json else skipped, as_json)
        found = Findings(model, exported, obstacle=obstacle)
    else:
        result = verify(exported, device, **checks)
        status = print_verification(result, junit, as_json, **steps, report=str(page))
        found = Findings(model, exported, result)
    write_report(found, painter, pictures, page, "A simulated city")
    logger.info("Open %s for the maps. The C for the node is in %s.", page, folder / "city")
    return status
