"""`kriglet deploy FAMILY`."""

from pathlib import Path
from typing import Any

import click

from kriglet.cli.deployment import prepare
from kriglet.cli.families import Family
from kriglet.cli.family_group import FamilyGroup
from kriglet.cli.flags import baud_flag, export_flags, framework_flag, path_flag, verify_flags
from kriglet.cli.help import Section
from kriglet.cli.reading import pop_read_options
from kriglet.cli.verdict import conclude


def _parameters(_family: Family) -> list[click.Parameter]:
    output = path_flag(
        "-o --output",
        "DIR",
        "The folder to export to, which keeps the model too. NAME.kriglet writes that model file "
        "and the folder NAME.  [default: node]",
    )
    node = Section.NODE.of(*export_flags(), framework_flag(), baud_flag())
    return [output, *verify_flags(), *node]


def _run(
    family: Family,
    output: Path | None,
    device: str | None,
    queries: int,
    max_loss: float,
    junit: Path | None,
    framework: str | None,
    baud: int | None,
    as_json: bool,
    **arguments: Any,
) -> int:
    from kriglet.codegen.fleet import is_table
    from kriglet.hil.verification import verify
    from kriglet.trainer.tables import read_table

    settings = {flag.name: arguments.pop(flag.name) for flag in export_flags() if flag.name}
    options = pop_read_options(arguments)
    if is_table(settings["nodes"]):
        settings["nodes"] = read_table(settings["nodes"], options.for_side_table())
    exported, device, steps = prepare(
        lambda: family.train(options, arguments),
        output or Path("node"),
        settings,
        device,
        quiet=as_json,
        framework=framework,
        baud=baud,
    )
    result = verify(exported, device, queries=queries, max_loss=max_loss)
    return conclude(result, junit, as_json, **steps)


command = FamilyGroup(
    "deploy", "Train, export, put on a device and verify, in one command.", _parameters, _run
)
