"""How each family appears under `train`, `evaluate` and `deploy`: one module a family."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from inspect import signature
from pathlib import Path
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any

import click

from kriglet.cli.console import show

if TYPE_CHECKING:
    from kriglet.trainer.model import Model
    from kriglet.trainer.tables import ReadOptions

# Subcommand -> where its Family is. A module imports the trainer only inside its functions,
# so that `--help` stays instant.
FAMILIES = {
    "tree": "kriglet.cli.families.regression:TREE",
    "gp": "kriglet.cli.families.regression:GP",
    "ivm": "kriglet.cli.families.regression:IVM",
    "poe": "kriglet.cli.families.regression:POE",
    "spacetime": "kriglet.cli.families.spacetime:SPACETIME",
    "counts": "kriglet.cli.families.counts:COUNTS",
    "flows": "kriglet.cli.families.flows:FLOWS",
    "track": "kriglet.cli.families.track:TRACK",
    "potential": "kriglet.cli.families.potential:POTENTIAL",
}

Arguments = dict[str, Any]
Headline = Callable[[dict[str, Any]], list[str]]


@dataclass(frozen=True)
class Family:
    """A family's arguments, and what to do with them.

    The commands add `-o`, `--json` and the flags for reading tables. Both functions get those
    reading options and the parsed `parameters` by name; `evaluate` also gets `evaluate_parameters`.
    describe, judge: the sentences that open a model's summary, and an evaluation.
    """

    help: str
    parameters: Sequence[click.Parameter]
    train: Callable[["ReadOptions", Arguments], "Model"]
    evaluate: Callable[["ReadOptions", Arguments], dict[str, Any]]
    evaluate_parameters: Sequence[click.Parameter] = ()
    describe: Headline = lambda _: []
    judge: Headline = lambda _: []

    @classmethod
    def of(
        cls,
        model: str,
        help: str,
        parameters: list[click.Parameter],
        scoring: list[click.Parameter],
        *headlines: Headline,
    ) -> "Family":
        """Each argument is a keyword of the class `model`, or else of its `fit` or `evaluate`."""
        train, evaluate = (partial(_call, model, method) for method in ("fit", "evaluate"))
        return cls(help, parameters, train, evaluate, scoring, *headlines)


def show_model(model: "Model", path: Path, as_json: bool) -> None:
    """What `train` and `info` print."""
    summary, family = model.summary(), FAMILIES.get(model.kind)
    headline = resolve_name(family).describe(summary) if family else []
    show({"model": str(path), "kind": model.kind, **summary}, as_json, headline)


def _call(model: str, method: str, options: "ReadOptions", arguments: Arguments) -> Any:
    model_class = resolve_name(f"kriglet:{model}")
    settings = {*signature(model_class).parameters, *getattr(model_class.__init__, "aliases", ())}
    given = {name: value for name, value in arguments.items() if value is not None}
    made = model_class(**{name: given.pop(name) for name in settings & set(given)})
    return getattr(made, method)(**given, options=options)
