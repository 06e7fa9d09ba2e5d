"""`kriglet verify`."""

from pathlib import Path
from typing import Any

import click

from kriglet.cli.family_group import refuse_overwriting_input
from kriglet.cli.flags import flag, path_argument, path_flag, trust_flag, verify_flags
from kriglet.cli.help import Section, subcommand
from kriglet.cli.reading import pop_read_options, read_flags
from kriglet.cli.verdict import conclude


@subcommand(
    path_argument("folder", "DIR"),
    *verify_flags(),
    flag(
        "--data",
        "TABLE",
        "Also send this table's rows. If it has the target, show both real errors.",
    ),
    *Section.CHECKS.of(
        flag("--seed", "N", "Seed of the queries.", type=click.IntRange(0), default=0),
        path_flag("--baseline", "FILE", "An earlier run's --json output. Fail on a regression."),
        flag(
            "--tolerance",
            "PERCENT",
            "How much an error, size or cost may grow over the baseline.",
            default=5.0,
        ),
    ),
    trust_flag(),
    *read_flags(),
)
def command(
    folder: Path,
    device: str | None,
    queries: int,
    max_loss: float,
    junit: Path | None,
    data: str | None,
    seed: int,
    baseline: Path | None,
    tolerance: float,
    trust_code: bool,
    as_json: bool,
    **reading: Any,
) -> int:
    """Check a device against the trained model.

    Every answer must also match the exported DIR's reference, bit for bit.
    """
    from kriglet.hil.verification import verify

    refuse_overwriting_input({"data": data, "baseline": baseline, "fleet": device, "output": junit})
    table = None
    if data is not None:
        from kriglet.trainer.tables import read_table

        table = read_table(data, pop_read_options(reading))
    result = verify(
        folder,
        device,
        queries=queries,
        data=table,
        seed=seed,
        baseline=baseline,
        tolerance=tolerance,
        max_loss=max_loss,
        trust_code=trust_code,
    )
    return conclude(result, junit, as_json)
