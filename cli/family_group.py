"""`train`, `evaluate` and `deploy` are groups, with a subcommand for each model family."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import Any

import click

from kriglet.cli.console import json_flag
from kriglet.cli.families import FAMILIES, Family
from kriglet.cli.help import Command
from kriglet.cli.paths import refuse_overwriting
from kriglet.cli.reading import pop_read_options, read_flags
from kriglet.trainer.core.errors import InputError


class FamilyGroup(click.Group):
    """Each subcommand calls `run(family, options, **arguments)`.

    `options` say how to read tables. The arguments are the family's, and `parameters(family)`.
    """

    def __init__(
        self,
        name: str,
        help: str,
        parameters: Callable[[Family], list[click.Parameter]],
        run: Callable[..., int | None],
    ) -> None:
        super().__init__(name, help=help, subcommand_metavar="FAMILY [ARGS]...")
        self._parameters, self._run = parameters, run

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(FAMILIES)

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Families"):
            rows = ((name, resolve_name(place).help) for name, place in FAMILIES.items())
            formatter.write_dl([(name, text.partition("\n")[0]) for name, text in rows])

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in FAMILIES:
            if ctx.resilient_parsing or cmd_name.startswith("-"):
                return None
            raise InputError(f'"{cmd_name}" is not a family. Name one of: {", ".join(FAMILIES)}.')
        family: Family = resolve_name(FAMILIES[cmd_name])

        def run(**arguments: Any) -> int | None:
            inputs = (value for name, value in arguments.items() if name != "output")
            refuse_overwriting(arguments.get("output"), *inputs)
            options = pop_read_options(arguments)
            return self._run(family, options, **arguments)

        parameters = [*family.parameters, *self._parameters(family), json_flag()]
        taken = {name for parameter in parameters for name in parameter.opts}  # a network's --step
        parameters += [flag for flag in read_flags() if taken.isdisjoint(flag.opts)]
        return Command(cmd_name, callback=run, params=parameters, help=family.help)
