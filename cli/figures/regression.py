"""Figures of a regressor: its mean and deviation, leave-one-out errors, and suggested sensors."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from scipy.special import ndtri

from kriglet.cli.figures import Panel, inputs
from kriglet.cli.figures.plane import Plane, coarsest_category, held_note, usual_point
from kriglet.cli.figures.style import COLOURS, new_figure, plain_log_ticks
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.core.scores import smse
from kriglet.trainer.surfaces.intervals import interval_ends
from kriglet.trainer.tree.data.encoding import encoded, map_axes
from kriglet.trainer.tree.fitted.base import FittedRegressor
from kriglet.trainer.tree.placement import place_among

_SENSORS, _CURVES = 10, 5  # the sites and the levels that a figure has room for
_MOST_DOTS = 20_000  # enough to show a map's detail, and quick to draw


def panels(model: FittedRegressor) -> Iterator[Panel]:
    """Maps or curves of the prediction, each input's effect, and checks on held-out errors."""
    drawing, backtest = _RegressorFigures(model), model._state().backtest
    surface, ranks = drawing.surface, model.summary().get("importance", [])
    is_plain_curve = model.summary().get("trend") == "curve"
    if backtest is not None:  # predictions of held-out blocks of time
        axis = backtest.raw_axis(surface.numeric)
        raw = None if axis is None else (surface.inputs[axis], backtest.points[:, axis])
        yield inputs.agreement_panel(
            surface, backtest.targets, backtest.mean, raw, "its block of time"
        )
        yield inputs.over_time_panel(drawing.target, backtest)
    if drawing.plane is not None:
        yield from drawing.maps(drawing.plane)
    elif surface.numeric:
        yield from (
            drawing.curve() if len(surface.numeric) == 1 else inputs.curve_panels(surface, ranks)
        )
    if ranks:
        yield inputs.importance_panel(ranks)
    if len(drawing.targets) < 2 or is_plain_curve:
        return
    for number, axis in enumerate(surface.levels, 1):
        yield inputs.levels_panel(
            f"levels-{number}", surface, axis, drawing.targets, drawing.left_out[0]
        )
    if backtest is not None:  # Leaving out one row would flatter such a model.
        return
    if drawing.plane is None and len(surface.numeric) > 1:
        back = np.exp if surface.log else np.asarray
        observed, predicted = back(drawing.targets), back(drawing.left_out[0])
        yield inputs.agreement_panel(surface, observed, predicted, None, "itself")
    yield from (drawing.failures(), drawing.calibration())
    if surface.numeric and (drawing.plane is not None or not drawing.is_calibration):
        yield drawing.sensors()


class _RegressorFigures:
    """Draws a regressor's panels.

    `is_calibration`: the inputs are no map, and the model extrapolates along some, so it is drawn
    as curves. `plane` is None then, and for fewer than two numeric inputs.
    """

    def __init__(self, model: FittedRegressor) -> None:
        self.model, self.surface = model, (surface := model.surface())
        postprocess, names = surface.postprocess, surface.inputs
        is_map = bool(surface.position or map_axes(names))
        self.is_calibration = bool(postprocess and postprocess.extrapolates.any()) and not is_map
        has_plane = len(surface.numeric) > 1 and not self.is_calibration
        self.plane = Plane(surface) if has_plane else None
        self.points, self.targets = surface.points, model.locations().targets
        self.target = surface.outputs[0]
        self.modelled = f"ln({self.target})" if surface.log else self.target
        self.dots = np.random.default_rng(0).permutation(len(self.targets))[:_MOST_DOTS]

    @cached_property
    def left_out(self) -> tuple[FloatArray, FloatArray]:  # each location's mean and deviation
        return self.model.leave_one_out()

    def curve(self) -> Iterator[Panel]:
        """The curve over the one numeric input, for each common level of the coarsest category."""
        surface, (figure, axes), (along,) = self.surface, new_figure(), self.surface.numeric
        queries = np.tile(usual_point(surface), (600, 1))
        queries[:, along] = x = inputs.drawn_range(surface, along, 600)
        targets = np.exp(self.targets) if surface.log else self.targets
        curves, varied = [("mean", queries, self.dots)], [along]
        if surface.levels:
            varied.append(axis := coarsest_category(surface))
            is_axis, level_of = np.arange(queries.shape[1]) == axis, self.points[self.dots, axis]
            labels = ["unknown", *surface.levels[axis]]
            curves = [
                (labels[k], np.where(is_axis, k, queries), self.dots[level_of == k])
                for k in np.argsort(-np.bincount(level_of.astype(int)), kind="stable")[:_CURVES]
                if k in level_of
            ]
        lines = []
        for (_, asked, dots), colour in zip(curves, COLOURS, strict=False):
            mean, std = (column[:, 0] for column in surface.moments(asked))
            axes.fill_between(x, *surface.ends(mean, std), alpha=0.25, lw=0, color=colour)
            style = {"ms": 3 if len(dots) > 30 else 9, "color": colour, "alpha": 0.6}
            axes.plot(self.points[dots, along], targets[dots], ".", **style)
            lines += axes.plot(x, mean, color=colour)
        inputs.shade_beyond(axes, surface, along)
        axes.set(xlabel=surface.inputs[along], ylabel=self.target)
        if surface.levels:
            axes.legend(lines, [label[:30] for label, *_ in curves], title=surface.inputs[axis])
        caption = "The mean, the 95 % interval for a new observation, and the training data."
        caption += " In the grey margins the model extrapolates." * self.is_calibration
        yield Panel("mean", "Prediction", caption + held_note(surface, varied), figure)

    def maps(self, plane: Plane) -> Iterator[Panel]:
        mean, std = (column[:, 0] for column in self.surface.moments(plane.queries))
        caption = "The predicted value. Places far from any data are left blank." + plane.note
        yield Panel("mean", "Prediction", caption, self._map(plane, mean, self.target, "viridis"))
        caption = (
            "The standard deviation of a new observation: the noise, and what the model does not "
            "know. About 19 in 20 observations should fall within two of these of the prediction."
        )
        figure = self._map(plane, std, f"standard deviation of {self.target}", "magma_r")
        yield Panel("uncertainty", "Uncertainty", caption + plane.note, figure)

        centres = self.model.region_centres()
        if len(centres) > 1 and not self.surface.levels:  # Levels' regions lie over each other.
            figure, axes = plane.figure()
            regions = self.model.regions_of_numbers(plane.queries)
            tints = np.random.default_rng(0).permutation(len(centres)) % 20
            plane.paint(axes, tints[regions], cmap="tab20", interpolation="nearest", alpha=0.75)
            size = float(np.clip(60 / len(centres) ** 0.5, 1.5, 7))
            axes.plot(*plane.project(centres).T, ".", color="black", markersize=size)
            caption = (
                f"Each of the {len(centres):,} regions has a small model of its own; dots mark "
                "their centres. Regions are small where the data are dense."
            )
            yield Panel("regions", "Regions", caption + plane.note, figure)

    def _map(self, plane: Plane, values: FloatArray, label: str, colours: str) -> Figure:
        """The colours leave out the extremes, and are logarithmic if values span over 30-fold."""
        low, high = np.quantile(values, [0.002, 0.998])
        scale = LogNorm(low, high) if low > 0 and high > 30 * low else Normalize(low, high)
        figure = plane.colour_map(values, label, cmap=colours, norm=scale)[0]
        if isinstance(scale, LogNorm):
            plain_log_ticks(figure.axes[-1].yaxis)
        return figure

    def failures(self) -> Panel:  # the leave-one-out z-scores, on the map or in a scatter plot
        mean, std = self.left_out
        z_scores = (self.targets - mean) / std
        order = self.dots[np.argsort(np.abs(z_scores[self.dots]))]
        label = "error, in standard deviations"
        if self.plane is None:
            figure, axes = new_figure()
            axes.axhspan(-1.96, 1.96, alpha=0.15, linewidth=0)
            across, name = mean, f"predicted {self.modelled}"
            if len(self.surface.numeric) == 1:
                (axis,) = self.surface.numeric
                across, name = self.points[:, axis], self.surface.inputs[axis]
            axes.plot(across[order], z_scores[order], ".", markersize=4)
            axes.set(xlabel=name, ylabel=label)
        else:
            figure, axes = self.plane.figure()
            axes.set_facecolor("#eeeeee")
            x, y = self.plane.project(self.points[order]).T
            size = float(np.clip(20_000 / len(order), 4, 40))
            dots = axes.scatter(x, y, size, z_scores[order], cmap="RdBu_r", vmin=-4, vmax=4, lw=0)
            figure.colorbar(dots, label=label, shrink=0.85, extend="both")
        score = smse(self.targets, mean)
        caption = (
            "Each location, predicted without its own rows. A positive error means more was "
            "observed than predicted; a cluster of large ones is something the model misses."
        )
        if np.isfinite(score):
            caption += f" The squared error is {score:.3f} of the variance of {self.modelled}."
        return Panel("errors", "Where the model fails", caption, figure)

    def calibration(self) -> Panel:  # the leave-one-out intervals' coverage against their level
        mean, std = self.left_out
        levels = np.linspace(0, 0.995, 100)
        distances = np.sort(np.abs(self.targets - mean) / std)
        covered = np.searchsorted(distances, ndtri(0.5 + levels / 2)) / len(distances)
        figure, axes = new_figure()
        axes.plot([0, 100], [0, 100], ":", color="grey", label="ideal")
        axes.plot(100 * levels, 100 * covered, label="this model")
        axes.set(xlabel="stated probability of the interval (%)", ylabel="locations inside it (%)")
        axes.legend()
        low, high = interval_ends(None if self.surface.log else self.surface.intervals, mean, std)
        held = np.mean((low <= self.targets) & (self.targets <= high))
        caption = (
            f"The 95 % intervals hold {100 * held:.1f} % of the "
            "locations, each predicted without its own rows. Above the diagonal the model is too "
            "cautious; below it, too sure. `kriglet evaluate` is the stricter test."
        )
        if self.surface.intervals and not self.surface.log:
            caption += " The curve is for normal intervals; `low` and `high` allow for the skew."
        return Panel("calibration", "Is the uncertainty honest?", caption, figure)

    def sensors(self) -> Panel:  # the sites where new sensors would lower the variance most
        sites = place_among(self.model, _SENSORS, None).points
        if self.plane is None:
            figure, axes = new_figure()
            (along,), queries = self.surface.numeric, encoded(sites, self.surface.levels, False)
            known = np.column_stack([self.points[:, along], self.targets])
            queries = np.asarray(queries, float)
            new = np.column_stack([queries[:, along], self.surface.predict(queries)[0]])
            axes.set(xlabel=self.surface.inputs[along], ylabel=self.modelled)
        else:
            figure, axes = self.plane.figure()
            known, new = self.plane.project(self.points), self.plane.project(sites)
        size = float(np.clip(200 / len(self.dots) ** 0.5, 1.5, 6))
        axes.plot(*known[self.dots].T, ".", color="#aaaaaa", markersize=size)
        for rank, site in reversed(list(enumerate(new, 1))):
            badge = {"boxstyle": "circle,pad=0.2", "color": COLOURS[1]}
            axes.text(*site, str(rank), color="white", ha="center", va="center", bbox=badge)
        caption = (
            "Where new sensors would lower the uncertainty most, best first; grey dots are the "
            "existing ones. `kriglet place` lists them, and takes your own candidate sites."
        )
        return Panel("sensors", "Suggested sensors", caption, figure)
