"""A model's figures, for reports and for Python: one module a family."""

from collections.abc import Callable, Iterator
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from kriglet.trainer.core.model import Model


class Panel(NamedTuple):
    """One figure. `name` is its key in `kriglet.figures`; the caption says how to read it."""

    name: str
    title: str
    caption: str
    figure: "Figure"


# A model's kind -> its function from a model to panels.
_PANELS = {
    "tree": "kriglet.cli.figures.regression:panels",
    "gp": "kriglet.cli.figures.regression:panels",
    "ivm": "kriglet.cli.figures.regression:panels",
    "poe": "kriglet.cli.figures.regression:panels",
    "spacetime": "kriglet.cli.figures.spacetime:panels",
    "counts": "kriglet.cli.figures.counts:panels",
    "flows": "kriglet.cli.figures.flows:panels",
    "track": "kriglet.cli.figures.track:panels",
    "reckoning": "kriglet.cli.figures.reckoning:panels",
    "potential": "kriglet.cli.figures.potential:panels",
    "converted": "kriglet.cli.figures.converted:panels",
}


def model_panels(model: "Model") -> list[Panel]:
    """The panels of any model, in the project's style."""
    from kriglet.cli.figures.style import styled

    panels: Callable[[Any], Iterator[Panel]] = resolve_name(_PANELS[model.kind])
    with styled():
        return list(panels(model))
