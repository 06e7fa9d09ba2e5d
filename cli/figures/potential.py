"""Figures of a potential H, whose slope −∇H is a mover's expected velocity: heat maps with the
observed steps, and the coefficient β of each attractor, a place that adds β · distance² to H."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.collections import LineCollection
from scipy.spatial import cKDTree

from kriglet.cli.figures import Panel
from kriglet.cli.figures.style import COLOURS, new_figure
from kriglet.cli.figures.track import label_degrees
from kriglet.trainer.potential import PotentialField
from kriglet.trainer.potential.fitted import FittedPotential

_GRID, _ARROW_EVERY = 120, 8  # points along the longer side, and between arrows
_REACH = 0.2  # of half the longer side: how far from any step the map is drawn


def panels(model: PotentialField) -> Iterator[Panel]:
    fitted = model.description()
    parts = fitted.mixture.components
    caption = (
        "Movement runs from light to dark, as the arrows show. Thin lines are the steps; far from "
        "any, the map is left blank."
    )
    if len(fitted.plane.inputs) > 2:
        caption += " Moving attractors are drawn, and held, at their mean positions."
    title = "The potential" if len(parts) == 1 else "The components' mean potential"
    if fitted.is_flat:
        title = "No drift"
        caption = (
            "On held-out time, every potential is no better than no drift. These are the steps."
        )
    elif fitted.verdict and fitted.verdict.has_drift:
        caption += f" On held-out time, this form ({fitted.verdict.best}) is better than no drift."
    elif fitted.verdict:
        title += ", which is no better than no drift"
        caption += " It did not predict held-out time, so the arrows may be chance."
    yield Panel("potential", title, caption, _heat_map(fitted, None))
    for number, part in enumerate(parts if len(parts) > 1 else []):
        title = f"Component {number}: {100 * part.share:.0f} % of the steps"
        caption = "Its own potential, with the steps that most probably follow it."
        yield Panel(f"component_{number}", title, caption, _heat_map(fitted, number))
    if fitted.attractors:
        caption = (
            "Each β with its 95 % interval. A positive one attracts, and a negative one repels."
        )
        yield Panel("attractors", "The pull of each attractor", caption, _pulls(fitted))


def _heat_map(fitted: FittedPotential, component: int | None) -> Any:
    """Contours of H, arrows of −∇H and the steps, for one component of a mixture or for all."""
    plane, basis, steps = fitted.plane, fitted.mixture.basis, fitted.steps

    def shown(points: np.ndarray) -> np.ndarray:
        return plane.values(points)[..., :: -1 if plane.is_degrees else 1]

    sides = np.subtract(basis.high, basis.low)
    counts = np.maximum(_GRID * sides / sides.max(), 2 * _ARROW_EVERY).astype(int)
    grid = np.dstack(np.meshgrid(*map(np.linspace, basis.low, basis.high, counts)))
    attractors = steps.places[:, 1:].mean(axis=0)
    places = np.hstack([grid.reshape(-1, 1, 2), np.tile(attractors, (counts.prod(), 1, 1))])
    own = steps if component is None else steps.take(fitted.members == component)
    near = (own if len(own.waits) else steps).places[:, 0]
    far = cKDTree(near).query(grid)[0] > _REACH * basis.scale
    heights = np.ma.array(fitted.heights(places, component).reshape(far.shape), mask=far)

    figure, axes = new_figure(height=float(np.clip(1.6 + 5 * sides[1] / sides[0], 3.2, 5.6)))
    x, y = np.moveaxis(shown(grid), 2, 0)
    if not fitted.is_flat:
        filled = axes.contourf(x, y, heights - heights.min(), 14, cmap="YlGnBu_r", alpha=0.7)
        figure.colorbar(filled, location="top", label="potential", shrink=0.7, aspect=35)
    ends = np.stack([own.places[:, 0], own.places[:, 0] + own.velocity * own.waits[:, None]], 1)
    alpha = float(np.clip(500 / max(len(ends), 1), 0.25, 1))
    lines = LineCollection(list(shown(ends)), colors=COLOURS[1], lw=0.8, alpha=alpha)
    axes.add_collection(lines).set_rasterized(True)
    axes.autoscale_view()
    north, east = np.gradient(heights, *(sides / (counts - 1))[::-1])
    thin = (slice(_ARROW_EVERY // 2, None, _ARROW_EVERY),) * 2
    if np.ma.any(np.hypot(east, north)[thin] > 0):
        axes.quiver(x[thin], y[thin], -east[thin], -north[thin], width=0.003, zorder=3)
    axes.plot(*shown(attractors).T, "*", color="white", markeredgecolor="black", markersize=13)
    if plane.is_degrees:
        label_degrees(axes, plane.origin[0])
    else:
        axes.set(aspect="equal", xlabel=plane.inputs[0], ylabel=plane.inputs[1])
        axes.locator_params(nbins=6)
    return figure


def _pulls(fitted: FittedPotential) -> Any:  # each attractor's β, with its 95 % interval
    rows, several = fitted.pulls(), len(fitted.mixture.components) > 1
    figure, axes = new_figure(height=1.2 + 0.35 * len(rows))
    values, std = (np.array([row[key] for row in rows]) for key in ("coefficient", "std"))
    labels = [row["towards"][:30] + several * f" ({row['component']})" for row in rows]
    axes.errorbar(values, range(len(rows)), xerr=1.96 * std, fmt="o", capsize=3)
    axes.axvline(0, color="grey", linewidth=0.8)
    axes.set_yticks(range(len(rows)), labels)
    axes.set(xlabel="β, per unit of time", ylim=(len(rows) - 0.5, -0.5))
    return figure
