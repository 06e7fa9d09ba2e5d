"""How each family appears under `train`, `evaluate` and `deploy`: one module a family."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from inspect import signature
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import click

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
        fitted: Model = model.fit(**rest, options=options)
        return fitted

    def evaluate(self, options: "ReadOptions", arguments: Arguments) -> dict[str, Any]:
        model, rest = self._prepare(arguments)
        if "untrained" in rest or arguments.get("readings", "") is None:
            raise InputError("evaluating takes a table of readings, and no --untrained.")
        return dict(model.evaluate(**rest, options=options))

    def _prepare(self, arguments: Arguments) -> tuple[Any, Arguments]:
        """A model with the settings that were given, and the other arguments."""
        kind = resolve_name(f"kriglet:{self.model}")
        settings = {*signature(kind).parameters, *getattr(kind.__init__, "aliases", ())}
        given = {name: value for name, value in arguments.items() if value is not None}
        return kind(**{name: given.pop(name) for name in settings & set(given)}), given


def described(model: "Model", path: Path) -> tuple[dict[str, Any], list[str]]:
    """What `train` and `info` print, and the sentences that open it."""
    result = {"model": str(path), "kind": model.kind, **model.summary()}
    family = FAMILIES.get(model.kind)
    return result, resolve_name(family).describe(result) if family else []
