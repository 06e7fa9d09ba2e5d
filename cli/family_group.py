"""A command with one subcommand for each model family, and checks of output paths."""

from collections.abc import Callable
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import click

from kriglet.cli.console import json_flag
from kriglet.cli.families import FAMILIES, Family
from kriglet.cli.help import Command
from kriglet.cli.reading import read_flags
from kriglet.trainer.core.errors import InputError


class FamilyGroup(click.Group):
    """Calls `run(family, **arguments)`, with the family's arguments and the command's own."""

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
            refuse_overwriting_input(arguments)
            return self._run(family, **arguments)

        parameters = [*family.parameters, *self._parameters(family), json_flag()]
        taken = {name for parameter in parameters for name in parameter.opts}  # a network's --step
        parameters += [flag for flag in read_flags() if taken.isdisjoint(flag.opts)]
        return Command(cmd_name, callback=run, params=parameters, help=family.help)


def refuse_overwriting_input(arguments: dict[str, Any]) -> None:
    """Stop if `-o` names a file that another argument reads."""
    output = arguments.get("output")
    if output is None or not Path(output).is_file():
        return
    for name, value in arguments.items():
        if name != "output" and isinstance(value, str | Path):
            try:
                same = Path(value).samefile(output)
            except (OSError, ValueError):
                continue
            if same:
                raise InputError(f"-o {output} would overwrite an input. Choose another name.")


def check_output(output: Path | None, as_json: bool) -> bool:
    """Whether a table goes to a file. If it is printed, JSON cannot be."""
    to_file = output is not None and str(output) != "-"
    if as_json and not to_file:
        raise InputError("--json and the table cannot share standard output. Pass -o FILE.")
    return to_file


def check_device(source: Path, device: str | None) -> None:
    if device and not source.is_dir():
        raise InputError(
            f"--device needs an exported folder: run `kriglet export {source} -o DIR`."
        )
