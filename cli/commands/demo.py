"""`kriglet demo`: simulate a city, then train, export, verify and report."""

import logging
from pathlib import Path
from typing import Any

import click

from kriglet.cli.console import show
from kriglet.cli.deployment import train_and_install
from kriglet.cli.flags import path_flag, verify_flags
from kriglet.cli.help import subcommand
from kriglet.cli.verdict import print_verification

logger = logging.getLogger(__name__)


@subcommand(
    path_flag("-o --output", "DIR", "The folder to work in.  [default: kriglet-demo]"),
    *verify_flags(),
)
def command(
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
    exported, device, steps = train_and_install(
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
