"""The subcommands of `train`, `evaluate` and `deploy`: one for each family, or kind, of model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import click

from kriglet.cli.help import JSON_FLAG, Command
from kriglet.cli.paths import refuse_overwriting
from kriglet.cli.reading import pop_read_options, read_flags
from kriglet.trainer.core.errors import InputError

if TYPE_CHECKING:
    from kriglet.trainer.core.model import Model
    from kriglet.trainer.tables import ReadOptions

REGRESSORS = ("tree", "gp", "ivm", "poe")  # These share the modules called "regression".
# Subcommand -> where its Family is. Such a module imports the trainer only inside its functions,
# so that `--help` stays instant.
FAMILIES = {
    name: f"{__name__}.{'regression' if name in REGRESSORS else name}:{name.upper()}"
    for name in (*REGRESSORS, "spacetime", "counts", "flows", "track", "potential")
}

Arguments = dict[str, Any]
Headline = Callable[[dict[str, Any]], list[str]]


@dataclass(frozen=True)
class Family:
    """A family's arguments, each a keyword of its class, or else of `fit` or `evaluate`.

    The commands add `-o`, `--json` and the flags for reading tables.
    model: the class's public name.
    describe, judge: the sentences that open a model's summary, and an evaluation.
    """

    model: str
    help: str
    parameters: Sequence[click.Parameter]
    evaluate_parameters: Sequence[click.Parameter]
    describe: Headline
    judge: Headline

    def train(self, options: "ReadOptions", arguments: Arguments) -> "Model":
        model, rest = self._prepare(arguments)
        return model.fit(**rest, options=options)

    def evaluate(self, options: "ReadOptions", arguments: Arguments) -> dict[str, Any]:
        model, rest = self._prepare(arguments)
        if "untrained" in rest or arguments.get("readings", "") is None:
            raise InputError("evaluating takes a table of readings, and no --untrained.")
        return dict(model.evaluate(**rest, options=options))

    def _prepare(self, arguments: Arguments) -> tuple[Any, Arguments]:
        """An unfitted model, made from the arguments that its class takes; and the others."""
        kind = resolve_name(f"kriglet:{self.model}")
        settings = {*signature(kind).parameters, *getattr(kind.__init__, "aliases", ())}
        given = {name: value for name, value in arguments.items() if value is not None}
        return kind(**{name: given.pop(name) for name in settings & set(given)}), given


def described(model: "Model", path: Path) -> tuple[dict[str, Any], list[str]]:
    """What `train` and `info` print, and the sentences that open it."""
    result = {"model": str(path), "kind": model.kind, **model.summary()}
    family = FAMILIES.get(model.kind)
    return result, resolve_name(family).describe(result) if family else []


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

        parameters = [*family.parameters, *self._parameters(family), JSON_FLAG]
        taken = {name for parameter in parameters for name in parameter.opts}  # a network's --step
        parameters += [flag for flag in read_flags() if taken.isdisjoint(flag.opts)]
        return Command(cmd_name, callback=run, params=parameters, help=family.help)
