"""Figures of a Poisson model of sensors' counts: forecasts, the profile (the usual week), how the
log rate varies about it from day to day, and the clusters of sensors that vary together."""

from collections.abc import Iterator

import numpy as np

from kriglet.cli.figures import Panel
from kriglet.cli.figures.network import (
    draw_band,
    map_axes,
    name_dots,
    profile_panel,
    slot_axis,
    time_axis,
)
from kriglet.cli.figures.scores import score_panels
from kriglet.cli.figures.style import COLOURS, new_figure
from kriglet.trainer.counts import CountModel
from kriglet.trainer.counts.fitted import CountNetwork

_MOST_SHOWN = 200  # sensors in the correlation matrix, so that each has a few pixels


def panels(model: CountModel) -> Iterator[Panel]:
    network = model.network()
    yield from score_panels(network)
    yield _forecasts(network)
    if network.clock.week > 1:
        yield profile_panel(network)
    if network.clock.period > 1:
        yield _variation(network)
    if len(network.sensors) > 1:
        yield _clusters(network)


def _forecasts(network: CountNetwork) -> Panel:
    figure, axes = new_figure(height=3.8)
    steps, counts, *band = network.shown[:, 1:]  # The first has no count before it.
    draw_band(axes, time_axis(axes, network.clock, steps), band, counts, "forecast")
    axes.set_ylabel("count")
    caption = (
        f"The busiest sensor, {network.sensors[network.busiest]}, on its last days. Each forecast "
        "uses the counts before it, and a profile fitted without that day."
    )
    return Panel("forecasts", "One step ahead", caption, figure)


def _variation(network: CountNetwork) -> Panel:
    """The log rate's deviation through the day: in all, its AR(1) part, and its day-long part."""
    covariance = network.covariance
    figure, axes = new_figure(height=3.6)
    slots, percent = slot_axis(axes, network.clock), 100 * np.median(covariance.scales)
    axes.plot(slots, percent * np.sqrt(np.diag(covariance.temporal)), label="in all")
    axes.plot(slots, percent * covariance.tau, "--", label="passing")
    lasting = np.linalg.norm(covariance.basis, axis=0)
    axes.plot(slots, percent * lasting, ":", label="lasting the day")
    axes.set_ylim(bottom=0)
    axes.set_ylabel("deviation of the log rate, %")
    figure.legend(loc="outside upper center", ncols=3)
    caption = (
        "How far a typical sensor's rate strays from its profile, beyond counting noise. Of the "
        f"passing part, {np.exp(-covariance.theta_t):.0%} is left one step later."
    )
    return Panel("variation", "Day-to-day variation", caption, figure)


def _clusters(network: CountNetwork) -> Panel:
    clusters, places = network.covariance.clusters, network.places
    sizes = np.bincount(clusters)
    largest = [c for c in np.argsort(-sizes, kind="stable") if sizes[c] > 1]
    figure, axes = new_figure(height=4.8)
    if places.in_degrees is None:  # With no positions, draw the correlations and not a map.
        order = np.lexsort((clusters, -sizes[clusters]))[:_MOST_SHOWN]
        image = axes.imshow(network.covariance.correlation(order), vmin=0, vmax=1, cmap="Blues")
        figure.colorbar(image, label="correlation of the log rates", shrink=0.8)
        axes.set(xlabel="sensors, largest cluster first")
        axes.locator_params(integer=True)
    else:
        points, named = map_axes(axes, places), largest[: len(COLOURS) - 1]
        if (rest := ~np.isin(clusters, named)).any():
            axes.plot(*points[rest].T, ".", color="0.7", ms=4, label=f"others ({rest.sum():,})")
        for rank, (cluster, mark) in enumerate(zip(named, "osD^vP", strict=False)):
            label, sites = f"{rank + 1} ({sizes[cluster]})", points[clusters == cluster]
            axes.plot(*sites.T, mark, color=COLOURS[rank], ms=5, alpha=0.8, label=label)
        figure.legend(loc="outside right upper", title="cluster (sensors)")
        axes.set_adjustable("datalim")
        name_dots(axes, points, places.ids)
    caption = (
        "Sensors in one cluster stray from their profiles together. "
        f"{int((sizes == 1).sum()):,} of {len(clusters):,} are in none."
    )
    return Panel("clusters", "Clusters", caption, figure)
