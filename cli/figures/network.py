"""What the figures of spacetime and counts models share."""

from typing import Any

import numpy as np

from kriglet.cli.figures import Panel
from kriglet.cli.figures.style import COLOURS, new_figure
from kriglet.trainer.arrays import FloatArray, IntArray
from kriglet.trainer.network.clock import Clock
from kriglet.trainer.network.description import Network
from kriglet.trainer.network.places import Places


def time_axis(axes: Any, clock: Clock, steps: IntArray) -> Any:
    """The steps as values to plot."""
    local = clock.times(steps).local
    if not clock.is_date:
        axes.set_xlabel("time")
    return (local * 1e3).astype("M8[ms]") if clock.is_date else local


def slot_axis(axes: Any, clock: Clock) -> FloatArray:
    """The slots of a day as values to plot."""
    if clock.month_day:
        axes.set_xlabel("month")
        return 1 + clock.origin + clock.step * np.arange(clock.period, dtype=float)
    axes.set_xlabel("hour of the day" if clock.is_date else "step of the day")
    if clock.is_date:
        axes.set_xticks(range(0, 25, 3))
    return np.linspace(0, 24 if clock.is_date else clock.period, clock.period, endpoint=False)


def map_axes(axes: Any, places: Places, metres: FloatArray | None = None) -> FloatArray:
    """The sensors, or other points of the map, as (n, 2) values to plot."""
    axes.set_aspect("equal")
    axes.locator_params(nbins=4)
    axes.set_xlabel("km east" if places.projection else "x")
    axes.set_ylabel("km north" if places.projection else "y")
    return (places.metres if metres is None else metres) / (1000 if places.projection else 1)


def draw_band(axes: Any, times: Any, band: Any, readings: FloatArray, name: str) -> None:
    """A mean with its 95 % interval, under the readings."""
    mean, low, high = band
    axes.fill_between(times, low, high, color=COLOURS[0], alpha=0.25, lw=0, label="95 % interval")
    axes.plot(times, mean, color=COLOURS[0], lw=1.2, label=name)
    axes.plot(times, readings, ".", color="black", ms=4, label="measured")
    axes.figure.legend(loc="outside upper center", ncols=3)


def profile_panel(network: Network) -> Panel:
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
