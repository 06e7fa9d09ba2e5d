"""`kriglet deploy FAMILY`: train, export, install and verify."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from kriglet.cli import flags
from kriglet.cli.deployment import train_and_install
from kriglet.cli.families import Family
from kriglet.cli.family_group import FamilyGroup
from kriglet.cli.help import Section
from kriglet.cli.verdict import print_verification


def _parameters(_family: Family) -> list[click.Parameter]:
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
    exported, device, steps = train_and_install(
        train, folder, settings, device, quiet=as_json, **firmware
    )
    return print_verification(verify(exported, device, **checks), junit, as_json, **steps)


command = FamilyGroup(
    "deploy", "Train, export, put on a device and verify, in one command.", _parameters, _run
)
