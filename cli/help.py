"""Commands whose help is in sections, so that the few flags that matter come first."""

import logging
from collections.abc import Callable
from enum import Enum
from typing import Any

import click

log = logging.getLogger(__name__)
JSON_FLAG = click.Option(["--json", "as_json"], is_flag=True, help="Print one JSON object.")
_SEVERAL_TARGETS = (
    " A model has one target. Train one for each, and export each with its own --name: one sketch "
    "or ESPHome node can hold them all."
)


class Section(Enum):
    """The headings of `--help`, in order."""

    MAIN = "Options"
    SCORING = "What is held out"
    COLUMNS = "Columns, where their names are not obvious"
    NODE = "The node"
    CHECKS = "The check"
    TUNING = "Tuning, which is seldom needed"
    PAPERS = "The papers' methods"
    READING = "Reading tables"

    def of(self, *flags: click.Parameter) -> list[click.Parameter]:
        """Put these flags under this heading, and return them."""
        for flag in flags:
            vars(flag)["section"] = self
        return list(flags)


class Command(click.Command):
    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Warns of a flag that takes one value and is given more, of which click keeps the last."""
        values, _, given = self.make_parser(ctx).parse_args(list(args))
        for flag in dict.fromkeys(given):
            takes_one = isinstance(flag, click.Option) and not (flag.multiple or flag.is_flag)
            if takes_one and given.count(flag) > 1:
                name, advice = max(flag.opts, key=len), ""
                if name == "--target":
                    advice = _SEVERAL_TARGETS
                elif ",..." in (flag.metavar or ""):
                    advice = " To give several, join them with commas."
                log.warning(
                    '%s is given %d times, and only the last counts: "%s".%s',
                    *(name, given.count(flag), values[flag.name or ""], advice),
                )
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        parameters = self.get_params(ctx)
        for section in Section:
            own = [p for p in parameters if vars(p).get("section", Section.MAIN) is section]
            if rows := [row for flag in own if (row := flag.get_help_record(ctx))]:
                with formatter.section(section.value):
                    formatter.write_dl(rows, col_max=24)


def subcommand(*parameters: click.Parameter) -> Callable[[Callable[..., Any]], Command]:
    """A command that is named after its function, NAME_command. Every one takes `--json`."""
    return lambda run: Command(
        run.__name__.removesuffix("_command"),
        callback=run,
        params=[*parameters, JSON_FLAG],
        help=run.__doc__,
    )
