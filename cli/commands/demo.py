"""`kriglet demo`."""

import logging
from pathlib import Path

import click

from kriglet.cli.console import json_flag
from kriglet.cli.deployment import deploy
from kriglet.cli.flags import path_flag, verify_flags
from kriglet.cli.verdict import conclude

logger = logging.getLogger(__name__)


@click.command(
    "demo",
    params=[
        path_flag("-o --output", "DIR", "The folder to work in.  [default: kriglet-demo]"),
        *verify_flags(),
        json_flag(),
    ],
)
def command(
    output: Path | None,
    device: str | None,
    queries: int,
    max_loss: float,
    junit: Path | None,
    as_json: bool,
) -> int:
    """Run the whole chain on a simulated city."""
    from kriglet.cli.report import report_verified
    from kriglet.codegen.folder import Export
    from kriglet.trainer.city import simulate_city
    from kriglet.trainer.tables import read_table, write_table
    from kriglet.trainer.tree import GaussianModelTree
    from kriglet.trainer.tree.columns import read_sample

    folder = output or Path("kriglet-demo")
    counts = folder / "city.csv"
    write_table(counts, simulate_city())
    logger.info("Simulated a city's traffic counts: %s. The first training compiles.", counts)

    def train() -> GaussianModelTree:
        sample = read_sample(read_table(counts), "vehicles")
        model = GaussianModelTree(latitude="latitude", longitude="longitude", log=True)
        return model.fit(sample.X, sample.y)

    result, steps = deploy(
        train, folder / "city.kriglet", {"flash": "32K"}, device, queries, max_loss, quiet=as_json
    )
    page = folder / "report.html"
    status = conclude(result, junit, as_json, **steps, report=str(page))
    report_verified(Export.open(folder / "city"), result, page, "A simulated city")
    logger.info("Open %s for the maps. The C for the node is in %s.", page, folder / "city")
    return status
