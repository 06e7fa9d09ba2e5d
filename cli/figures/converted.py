"""Figures of the mean and deviation of a model converted from another library (the original)."""

from collections.abc import Iterator

import numpy as np

from kriglet.cli.figures import Panel
from kriglet.cli.figures.plane import Plane
from kriglet.cli.figures.style import COLOURS, MOST_DOTS, new_figure
from kriglet.trainer.converted.model import ConvertedModel
from kriglet.trainer.surfaces.intervals import interval_ends

_NOISE = {
    True: "It includes the noise of a new reading.",
    False: "It leaves out the noise of a new reading.",
    None: "kriglet cannot tell whether it includes the noise of a new reading.",
}


def panels(model: ConvertedModel) -> Iterator[Panel]:
    """For each target, a curve over one input, or else maps of the mean and the deviation."""
    about_std = f"The deviation is the original's. {_NOISE[model.facts['std_includes_noise']]}"
    source = " Drawn from the original's kept answers." if model.original is None else ""
    draw = _curves if len(model.inputs) == 1 else _maps
    for panel in draw(model, about_std):
        yield panel._replace(caption=panel.caption + source)


def _curves(model: ConvertedModel, about_std: str) -> Iterator[Panel]:
    sites = model.points[:, 0]
    x = np.linspace(sites.min(), sites.max(), 1200)
    mean, std = model.surface().predict(x[:, None])
    for column, (target, suffix) in enumerate(_targets(model)):
        figure, axes = new_figure()
        ends = interval_ends(None, mean[:, column], std[:, column])
        axes.fill_between(x, *ends, alpha=0.25, lw=0, color=COLOURS[0])
        axes.plot(x, mean[:, column], color=COLOURS[0])
        ticks, at_foot = sites[:: 1 + len(sites) // MOST_DOTS], axes.get_xaxis_transform()
        axes.plot(ticks, np.full(len(ticks), 0.02), "|", color="grey", transform=at_foot)
        axes.set(xlabel=model.inputs[0], ylabel=target)
        caption = f"The mean and its 95 % interval; ticks mark the training inputs. {about_std}"
        yield Panel(f"mean{suffix}", "Prediction", caption, figure)


def _maps(model: ConvertedModel, about_std: str) -> Iterator[Panel]:
    plane = Plane(surface := model.surface())
    mean, std = surface.predict(plane.queries)
    sites = plane.project(model.points[:: 1 + len(model.points) // MOST_DOTS])
    about_mean = (
        "The predicted value. Dots mark the training inputs; places far from any are blank."
    )
    for column, (target, suffix) in enumerate(_targets(model)):
        for name, title, caption, values, label, colours in (
            ("mean", "Prediction", about_mean, mean, target, "viridis"),
            ("uncertainty", "Uncertainty", about_std, std, f"deviation of {target}", "magma_r"),
        ):
            figure, axes = plane.colour_map(values[:, column], label, cmap=colours)
            axes.plot(*sites.T, ".", color="black", markersize=1.5, alpha=0.5)
            yield Panel(name + suffix, title, caption + plane.note, figure)


def _targets(model: ConvertedModel) -> list[tuple[str, str]]:
    """Each target's name, and the suffix of its panels' names."""
    is_only = len(model.outputs) == 1
    return [(name, "" if is_only else f"-{k}") for k, name in enumerate(model.outputs, 1)]
