"""A model's figures, for reports and for Python. Each family's module has `panels(model)`."""

from pkgutil import resolve_name
from typing import TYPE_CHECKING, NamedTuple

from kriglet.cli.families import REGRESSORS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from kriglet.trainer.core.model import Model


class Panel(NamedTuple):
    """One figure. `name` is its key in `kriglet.figures`; the caption says how to read it."""

    name: str
    title: str
    caption: str
    figure: "Figure"


def model_panels(model: "Model") -> list[Panel]:
    """The panels of any model, in the project's style."""
    from kriglet.cli.figures.style import styled

    module = "regression" if model.kind in REGRESSORS else model.kind
    with styled():
        return list(resolve_name(f"{__name__}.{module}:panels")(model))
