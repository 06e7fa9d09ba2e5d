"""Figures of a Gaussian process over a sensor network's places and times: a series with gaps, maps
of the estimate, the profile (the usual week), and the correlation by distance and lag."""

import math
from collections.abc import Iterator

import numpy as np

from kriglet.cli.figures import Panel
from kriglet.cli.figures.network import draw_band, map_axes, name_dots, profile_panel, time_axis
from kriglet.cli.figures.scores import score_panels
from kriglet.cli.figures.style import new_figure
from kriglet.trainer.network.data.schedule import Intervals
from kriglet.trainer.spacetime import SpaceTimeModel
from kriglet.trainer.spacetime.fitted import SpaceTimeNetwork
from kriglet.trainer.spacetime.recording import QueryPoints

_SHOWN_STEPS = 96  # four days of hours, or one of quarter hours
_GRID = 48  # pixels along a map's side. Each is a prediction.


def panels(model: SpaceTimeModel) -> Iterator[Panel]:
    network = model.network()
    yield from score_panels(network)
    yield _series(network)
    if network.places.in_degrees is not None and network.places.placed.sum() > 2:
        yield from _maps(network)
    if network.clock.week > 1:
        yield profile_panel(network)
    yield _correlation(network)


def _series(network: SpaceTimeNetwork) -> Panel:
    """Estimates and readings in the stretch of any sensor that is nearest to a quarter missing."""
    recording = network.separable.recording
    length = min(_SHOWN_STEPS, len(recording.values))
    holes = np.cumsum(np.pad(np.isnan(recording.values), ((1, 0), (0, 0))), axis=0)
    misfit = np.abs(holes[length:] - holes[:-length] - length // 4)
    sensor = np.lexsort((-network.stds, misfit.min(axis=0)))[0]
    starts = np.flatnonzero(misfit[:, sensor] == misfit[:, sensor].min())
    rows = starts[np.searchsorted(starts, starts[0] + length) // 2] + np.arange(length)
    steps, points = recording.steps[rows], recording.points[[sensor] * length]
    figure, axes = new_figure(height=3.8)
    where = QueryPoints(1.0 * steps, np.full(length, sensor), points)
    normal = Intervals.normal(*network.estimate(where)).within(*network.bounds)
    band = normal.mean, normal.low, normal.high
    times = time_axis(axes, network.clock, steps)
    draw_band(axes, times, band, recording.values[rows, sensor], "estimate")
    axes.set_ylabel("reading")
    caption = (
        f"Sensor {network.sensors[sensor]}. The estimate carries on where there is no reading. "
        "The interval is that of a new reading."
    )
    return Panel("series", "A sensor's series", caption, figure)


def _maps(network: SpaceTimeNetwork) -> Iterator[Panel]:  # at the step of largest total reading
    places, recording = network.places, network.separable.recording
    row = int(np.nansum(np.abs(recording.values), axis=1).argmax())
    step, positions = recording.steps[row], places.grid(_GRID)
    # The paper's method maps a time between steps with one GP, and a step with one for each place.
    times = np.full(len(positions), step + 1e-6)
    where = QueryPoints(times, np.full(len(times), -1), places.locate(positions))
    mean, std = network.estimate(where)
    metres = places.projection.to_metres(*positions.T) if places.projection else positions
    when = network.clock.times(np.array([step])).format()[0]
    shown = {
        "map": (mean, "viridis", f"Estimates at {when}", "Dots are that step's readings."),
        "uncertainty": (std, "magma", "Their standard deviation", "Dots are the sensors."),
    }
    for name, (values, colours, title, dots) in shown.items():
        figure, axes = new_figure(height=4.8)
        east, north = map_axes(axes, places, metres).T
        across = int((np.diff(east) < 0).argmax()) + 1
        both = np.r_[values, recording.values[row] if name == "map" else []]
        scale = {"cmap": colours, "vmin": np.nanmin(both), "vmax": np.nanmax(both)}
        mesh = axes.pcolormesh(
            east[:across], north[::across], values.reshape(-1, across), rasterized=True, **scale
        )
        fill = {"c": recording.values[row], **scale} if name == "map" else {"c": "white"}
        axes.scatter(*map_axes(axes, places).T, s=18, edgecolors="0.8", linewidths=0.5, **fill)
        label = "reading" if name == "map" else "standard deviation"
        figure.colorbar(mesh, label=label, shrink=0.8)
        name_dots(axes, map_axes(axes, places), places.ids)
        caption = f"For a new sensor at each place, at the busiest step. {dots}"
        yield Panel(name, title, caption, figure)


def _correlation(network: SpaceTimeNetwork) -> Panel:
    kernel, places = network.separable.kernel, network.places
    figure, (space, time) = new_figure(1, 2, height=3.2, sharey=True)
    total, points = kernel.variance + kernel.noise, places.points[places.placed]
    reach = min(4 * kernel.length, math.hypot(*np.ptp(points, axis=0))) if len(points) > 1 else 0
    distances = np.linspace(0, reach, 100)
    shared = kernel.between(np.zeros((1, 1)), distances[:, None])[0] / total
    in_km = places.projection is not None and places.distortion is None
    space.plot(distances / (1000 if in_km else 1), shared)
    space.set(xlabel="distance" + ", km" * in_km, ylabel="correlation", ylim=(0, 1))
    space.set_title("two sensors, one time")
    lags = np.linspace(1, 1 + min(4 / kernel.decay, network.last - network.first), 100)
    time.plot(lags, kernel.variance / total * np.exp(-kernel.decay * lags))
    time.set(xlabel=f"steps of {network.clock.step_text()} apart", title="one sensor, two times")
    caption = (
        "How alike two readings' departures from the profile are, in the separable GP. Where "
        "these are low, an unmeasured place can be told little but its profile."
    )
    return Panel("correlation", "Correlation", caption, figure)
