"""`potential`: a landscape whose slope explains which way things move."""

from typing import TYPE_CHECKING, Any

import click

from kriglet.cli.families import Arguments, Family
from kriglet.cli.flags import flag

if TYPE_CHECKING:
    from kriglet.trainer.potential import PotentialField
    from kriglet.trainer.tables import ReadOptions


def _model(arguments: Arguments) -> "PotentialField":
    from kriglet.trainer.potential import PotentialField

    names = ("form", "towards", "components", "splines", "max_gap", "seed")
    return PotentialField(**{name: arguments[name] for name in names})


def _table(options: "ReadOptions", arguments: Arguments) -> dict[str, Any]:
    given = {name: arguments[name] for name in ("tracks", "time", "id", "inputs", "lat", "lon")}
    if given["inputs"] is not None:
        given["inputs"] = [name.strip() for name in given["inputs"].split(",")]
    return {**given, "options": options}


def _train(options: "ReadOptions", arguments: Arguments) -> "PotentialField":
    return _model(arguments).fit(**_table(options, arguments))


def _evaluate(options: "ReadOptions", arguments: Arguments) -> dict[str, Any]:
    return _model(arguments).evaluate(folds=arguments["folds"], **_table(options, arguments))


POTENTIAL = Family(
    "A potential field: where tracks are drawn to.",
    [
        click.Argument(["tracks"]),
        flag("--time", "COLUMN", "Dates or numbers.  [default: found by name]"),
        flag("--id", "COLUMN", "Which track a row belongs to.  [default: found by name]"),
        flag("--inputs", "X,Y", "The position on a plane.  [default: found by name]"),
        flag("--lat", "COLUMN", "Latitude, in place of --inputs."),
        flag("--lon", "COLUMN", "Longitude."),
        flag(
            "--form",
            None,
            "The potential's shape.  [default: the simplest that holds on held-out time]",
            type=click.Choice(["spline", "quadratic", "bowl", "distance", "linear"]),
        ),
        flag(
            "--towards",
            "X,Y",
            "An attractor: two columns, or two numbers. May be repeated.",
            multiple=True,
        ),
        flag("--components", "K", "Potentials in a mixture.", default=1),
        flag("--splines", "K", "B-splines along each axis.", default=10),
        flag("--max-gap", "TIME", "Leave out longer steps.  [default: 10 medians]", type=float),
        flag("--seed", "N", "Seed of a mixture's starts.", default=0),
    ],
    _train,
    _evaluate,
    [flag("--folds", "K", "Number of folds.", default=5)],
)
