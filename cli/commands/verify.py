"""`kriglet verify`: check a device against the trained model."""

from pathlib import Path
from typing import Any

import click

from kriglet.cli.flags import flag, path_argument, path_flag, pop_flags, trust_flag, verify_flags
from kriglet.cli.help import Section, subcommand
from kriglet.cli.paths import refuse_overwriting
from kriglet.cli.reading import pop_read_options, read_flags
from kriglet.cli.verdict import print_verification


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
def command(folder: Path, junit: Path | None, data: str | None, as_json: bool, **flags: Any) -> int:
    """Check a device against the trained model.

    Every answer must also match the exported DIR's reference, bit for bit.
    """
    from kriglet.hil.verification import verify

    refuse_overwriting(junit, data, flags["baseline"], flags["device"])
    table, reading = None, pop_flags(flags, read_flags())
    if data is not None:
        from kriglet.trainer.tables import read_table

        table = read_table(data, pop_read_options(reading))
    return print_verification(verify(folder, data=table, **flags), junit, as_json)
