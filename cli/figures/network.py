"""Axes, labels and panels shared by the figures of sensor networks (`spacetime`, `counts`)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.patheffects import withStroke

from kriglet.cli.figures import Panel
from kriglet.cli.figures.style import COLOURS, new_figure
from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.network.data.clock import Clock
from kriglet.trainer.network.data.places import Places
from kriglet.trainer.network.fitted import FittedNetwork

_LONGEST_NAME = 26  # characters in a label
_MOST_TRIED = 120  # labels on a map. Each is measured up to four times, which is slow.


def time_axis(axes: Any, clock: Clock, steps: IntArray) -> Any:
    """The numbers of time steps as x values: local dates, or else plain times."""
    local = clock.times(steps).local
    if not clock.is_date:
        axes.set_xlabel("time")
    return (local * 1e3).astype("M8[ms]") if clock.is_date else local


def slot_axis(axes: Any, clock: Clock) -> FloatArray:
    """Label the x axis, and return the x of each time step (slot) of a day, or month of a year."""
    if clock.month_day:
        axes.set_xlabel("month")
        return 1 + clock.origin + clock.step * np.arange(clock.period, dtype=float)
    axes.set_xlabel("hour of the day" if clock.is_date else "step of the day")
    if clock.is_date:
        axes.set_xticks(range(0, 25, 3))
    return np.linspace(0, 24 if clock.is_date else clock.period, clock.period, endpoint=False)


def map_axes(axes: Any, places: Places, metres: FloatArray | None = None) -> FloatArray:
    """Set up a map, and return the (n, 2) points to plot: the sensors, or else `metres`."""
    axes.set_aspect("equal")
    axes.locator_params(nbins=4)
    axes.set_xlabel("km east" if places.projection else "x")
    axes.set_ylabel("km north" if places.projection else "y")
    return (places.metres if metres is None else metres) / (1000 if places.projection else 1)


def short_name(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 9]}…{name[-8:]}"


def name_dots(axes: Any, points: FloatArray, names: Sequence[str]) -> None:
    """Label each dot that has room for its name, to one side or another. Call it last."""
    taken: list[Any] = []
    axes.figure.draw_without_rendering()
    frame = axes.get_window_extent()
    outline = [withStroke(linewidth=2, foreground="white")]
    placed = np.flatnonzero(~np.isnan(points[:, 0]))
    for j in placed[:: len(placed) // _MOST_TRIED + 1].tolist():
        for right, up in ((1, 1), (-1, 1), (1, -1), (-1, -1)):
            label = axes.annotate(
                short_name(names[j]),
                points[j],
                (3 * right, 2 * up),
                textcoords="offset points",
                ha="left" if right > 0 else "right",
                va="bottom" if up > 0 else "top",
                fontsize=7,
                path_effects=outline,
                in_layout=False,
            )
            box = label.get_window_extent().padded(1 if len(placed) <= 30 else 7)
            if frame.x0 - 8 < box.x0 and box.x1 < frame.x1 + 8 and not box.count_overlaps(taken):
                taken.append(box)
                break
            label.remove()


def draw_band(axes: Any, times: Any, band: Any, readings: FloatArray, name: str) -> None:
    """A mean with its 95 % interval, under the readings."""
    mean, low, high = band
    axes.fill_between(times, low, high, color=COLOURS[0], alpha=0.25, lw=0, label="95 % interval")
    axes.plot(times, mean, color=COLOURS[0], lw=1.2, label=name)
    axes.plot(times, readings, ".", color="black", ms=4, label="measured")
    axes.figure.legend(loc="outside upper center", ncols=3)


def profile_panel(network: FittedNetwork) -> Panel:  # the mean reading through each weekday
    clock, usual = network.clock, network.profile.mean(axis=2)
    figure, axes = new_figure(height=3.8)
    if clock.period == 1:
        axes.bar(clock.day_names(), usual[:, 0])
    else:
        slots, common = slot_axis(axes, clock), np.bincount(network.types).argmax()
        for name, kind, day in zip(clock.day_names(), network.types, usual, strict=True):
            axes.plot(slots, day, "-" if kind == common else "--", label=name)
        figure.legend(loc="outside right upper")
    axes.set_ylabel("mean over the sensors")
    caption = (
        "What the model expects before it sees any reading. Each sensor has its own such week."
    )
    return Panel("profile", "The usual week", caption, figure)
