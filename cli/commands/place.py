"""`kriglet place`: choose the sites where new sensors would most reduce a model's variance."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from kriglet.cli.console import show
from kriglet.cli.flags import flag, path_argument, path_flag
from kriglet.cli.help import subcommand
from kriglet.cli.paths import check_output, refuse_overwriting
from kriglet.cli.reading import pop_read_options, read_flags
from kriglet.trainer.core.errors import InputError


@subcommand(
    path_argument("source", "MODEL"),
    flag("--count", "K", "Sensors to place.", type=int, required=True),
    flag(
        "--candidates",
        "TABLE",
        "The possible sites.  [default: the gaps between the training locations]",
    ),
    path_flag("-o --output", "FILE", "Also write the sites as CSV, Parquet or GeoJSON."),
    *read_flags(),
)
def place_command(
    source: Path,
    count: int,
    candidates: str | None,
    output: Path | None,
    as_json: bool,
    **reading: Any,
) -> None:
    """Choose where new sensors would reduce uncertainty most."""
    import numpy as np

    from kriglet.trainer.core.model import load
    from kriglet.trainer.surfaces.queries import read_queries
    from kriglet.trainer.tables import read_table, write_table
    from kriglet.trainer.tree.placement import place_among
    from kriglet.trainer.tree.regressor import Regressor

    refuse_overwriting(output, source, candidates)
    if output is not None:
        check_output(output, as_json)
    model, options = load(source), pop_read_options(reading)
    if not isinstance(model, Regressor):
        raise InputError(
            f"{source} is a {model.kind} model. Sensors are placed with a tree, gp, ivm or poe."
        )
    surface = model.surface()
    inputs, position = surface.inputs, surface.position
    if candidates is None:
        if options.where:
            raise InputError("--where selects among candidates. Give a table with --candidates.")
        placed = place_among(model, count, None)
        columns = dict(zip(inputs, placed.points.T.tolist(), strict=True))
        sites = read_table(columns, replace(options, missing=(), column_names=()))
    else:
        table = read_table(candidates, options)
        points, kept = read_queries(table, inputs, position, surface.levels)
        placed = place_among(model, count, points)
        sites = table.take(np.flatnonzero(kept)[placed.rows])

    if output is not None:
        ranks = np.arange(1, count + 1)
        added = {"rank": ranks, "std": placed.std, "variance_removed": placed.variance_removed}
        degrees = None if position is None else placed.points[:, position].astype(float)
        write_table(output, added, beside=sites, positions=degrees)
    if str(output) == "-":
        return
    sensors = []
    for k, site in enumerate(placed.points):
        row = {} if candidates is None else {"row": sites.row_numbers[k]}
        if not as_json:
            site = ", ".join(x if isinstance(x, str) else f"{x:.7g}" for x in site)
        gains = {"std": placed.std[k], "variance_removed": placed.variance_removed[k]}
        sensors.append({"rank": k + 1, **row, "site": site, **gains})
    show({"output": output and str(output), "inputs": list(inputs), "sensors": sensors}, as_json)
