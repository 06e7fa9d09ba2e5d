"""Figures of a track estimated from GPS fixes and dead reckoning: its map, its path over time with
a 95 % band, and the error of a tracking tag against the number of fixes that it takes."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.collections import EllipseCollection
from matplotlib.ticker import FuncFormatter, MaxNLocator

from kriglet.cli.figures import Panel
from kriglet.cli.figures.style import COLOURS, new_figure, plain_log_ticks
from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.tracks import TrackModel
from kriglet.trainer.tracks.base.method import AXES
from kriglet.trainer.tracks.tag.duty_cycle import duty_cycles
from kriglet.trainer.tracks.track import Track
from kriglet.trainer.units.ellipsoid import degree_lengths

_POINTS, _MOST_DOTS = 3000, 2000  # along a line, and of fixes: more than a figure has pixels across
_CLOSE_FIXES, _MOST_MAPS = 16, 12  # fixes in the close-up, and animals with a map of their own
_TRACK, _FIXES, _PATH = COLOURS[0], COLOURS[1], COLOURS[-1]


def panels(model: TrackModel) -> Iterator[Panel]:
    study = model.study()
    if study.id_column:
        yield from _study_panels(study.tracks)
        return
    track = model.track()
    yield _map(track)
    yield Panel(
        "path",
        "The track and its dead reckoning",
        "Distance from the first fix. Dead reckoning strays as its errors add up; the track keeps "
        "its detail and follows the fixes. The band is the 95 % interval of the true position.",
        _axes_figure(track, track.trip.path.times[[0, -1]], whole=True),
    )
    times = track.trip.times
    first = max(int(np.diff(times).argmax()) - _CLOSE_FIXES // 2, 0)
    yield Panel(
        "band",
        "Around the longest wait for a fix",
        "The track less the straight line across this stretch, with its 95 % interval, which "
        "narrows at each fix.",
        _axes_figure(track, times[first : first + _CLOSE_FIXES][[0, -1]], whole=False),
    )
    yield _duty(track)


def _study_panels(tracks: dict[str, Track]) -> Iterator[Panel]:  # for several animals
    figure, axes = new_figure()
    middle = next(iter(tracks.values())).trip.degrees[0, 1]
    for number, (name, track) in enumerate(tracks.items()):
        times = _times(track, *track.trip.path.times[[0, -1]])
        latitude, longitude = track.at(times, latent=True)[:, :2].T
        longitude = np.unwrap(longitude, period=360)
        longitude -= 360 * np.round((longitude[0] - middle) / 360)
        style = {"color": COLOURS[number % len(COLOURS)], "rasterized": True}
        axes.plot(longitude, latitude, linewidth=1, label=f" {name[:24]}", **style)
    label_degrees(axes, float(np.mean(axes.get_ylim())))
    if len(tracks) <= len(COLOURS):
        figure.legend(loc="outside upper center", ncols=3)
    longest = sorted(tracks, key=lambda name: -len(tracks[name].trip.times))[:_MOST_MAPS]
    caption = f"The {len(longest)} with the most fixes follow." * (len(longest) < len(tracks))
    yield Panel("map", "All the tracks", f"Each is fitted on its own. {caption}".strip(), figure)
    for number, (name, track) in enumerate(tracks.items()):
        if name in longest:
            yield _map(track)._replace(name=f"map_{number}", title=f"The track of {name}")
    duty = _duty(tracks[longest[0]])
    yield duty._replace(title=f"{duty.title}, for {longest[0]}")


def label_degrees(axes: Any, latitude: float) -> None:
    """Axes of longitude, which may run past 180°, and latitude, to scale on the ground."""
    east, north = degree_lengths(latitude)
    axes.set_aspect(north / east, adjustable="datalim")
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{(x + 180) % 360 - 180:.8g}"))
    axes.set(xlabel="longitude", ylabel="latitude")


def _times(track: Track, first: float, last: float) -> FloatArray:
    fixes = track.trip.times[(track.trip.times >= first) & (track.trip.times <= last)]
    return np.union1d(np.linspace(first, last, _POINTS), fixes[:: len(fixes) // _MOST_DOTS + 1])


def _map(track: Track) -> Panel:
    figure, axes = new_figure()
    times, fixes = _times(track, *track.trip.path.times[[0, -1]]), track.trip.degrees
    latitude, longitude, *std = track.at(times, latent=True).T
    longitude = np.unwrap(longitude, period=360)
    near = np.interp(track.trip.times, times, longitude)
    fixed = fixes[:, 1] + 360 * np.round((near - fixes[:, 1]) / 360)
    if track.gps_std is not None:
        # 2.448² is the 95 % point of χ² with two degrees of freedom.
        widths, heights = 2 * 2.448 * np.array(std) / degree_lengths(latitude).T
        centres = np.column_stack([longitude, latitude])
        band = EllipseCollection(
            widths, heights, 0, units="xy", offsets=centres, offset_transform=axes.transData
        )
        band.set(facecolor="#cfe3f1", rasterized=True)
        axes.add_collection(band)
    axes.plot(longitude, latitude, color=_TRACK, linewidth=1, label="track")
    shown = slice(None, None, len(fixed) // _MOST_DOTS + 1)
    axes.plot(fixed[shown], fixes[shown, 0], ".", color=_FIXES, markersize=3, label="fixes")
    axes.plot(fixed[0], fixes[0, 0], "^", color="black", label="first fix")
    label_degrees(axes, float(np.median(latitude)))
    figure.legend(loc="outside upper center", ncols=3)
    caption = "The pale area, if any, holds the true position at each moment with 95 % probability."
    return Panel("map", "The track", caption, figure)


def _axes_figure(track: Track, ends: FloatArray, whole: bool) -> Any:
    """East and north against time between `ends`; unless `whole`, less the line joining them."""
    figure, rows = new_figure(2, 1, height=4.8, sharex=True)
    trip, times = track.trip, _times(track, *ends)
    mean, variance = track.posterior.at(times, trip.path)
    if track.outliers:
        shifts, widths = track.outliers.at(times, trip.times)
        mean, variance = mean + shifts, variance + widths**2
    shown = np.isin(trip.times, times)
    line = np.outer((times - ends[0]) / np.ptp(ends), mean[-1] - mean[0]) + mean[0]
    line = 0 * line if whole else line
    size, unit = (1000, "km") if np.ptp(mean - line) > 2000 else (1, "m")
    clock = np.rint(times * 1e3).astype("M8[ms]") if track.clock.is_date else times
    middle, half = (mean - line) / size, 1.96 * np.sqrt(variance) / size
    fixed = np.searchsorted(times, trip.times[shown])
    dots = (trip.fixes[shown] - line[fixed]) / size
    for axis, axes in enumerate(rows):
        low, high = middle[:, axis] - half[:, axis], middle[:, axis] + half[:, axis]
        axes.fill_between(clock, low, high, color=_TRACK, alpha=0.2, linewidth=0)
        axes.plot(clock, middle[:, axis], color=_TRACK, linewidth=1.2, label="track")
        dot = 2 if whole else 7
        axes.plot(clock[fixed], dots[:, axis], ".", color=_FIXES, ms=dot, label="fixes")
        if whole and trip.path.metres.any():
            reckoned = trip.reckoned(times)[:, axis] / size
            axes.plot(clock, reckoned, "--", color=_PATH, linewidth=1, label="dead reckoning")
        axes.set_ylabel(f"{AXES[axis]} ({unit})")
    rows[1].set_xlabel("" if track.clock.is_date else "seconds")
    figure.legend(*rows[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def _duty(track: Track) -> Panel:  # error against fixes, if the GPS wakes on uncertainty or a timer
    figure, axes = new_figure(height=3.4)
    trip, tag = track.tag()
    rows = list(duty_cycles(tag, trip))
    used, errors = ([row[key] for row in rows] for key in ("fixes_used", "rmse_m"))
    axes.plot([row["timer_fixes"] for row in rows], errors, ".--", color=_PATH, label="a timer")
    axes.plot(used, errors, "o-", color=_TRACK, label="the tag's own deviation")
    figure.legend(loc="outside upper center", ncols=2)
    for row, place in zip(rows, zip(used, errors, strict=True), strict=True):
        label = f"{row['limit_m']:,g} m" if row["limit_m"] else "all"
        axes.annotate(label, place, xytext=(2, 6), textcoords="offset points", rotation=50)
    axes.set_xscale("log")
    axes.margins(x=0.1, y=0.3)
    plain_log_ticks(axes.xaxis)
    axes.set(xlabel="fixes used", ylabel="error before a fix (m, RMS)")
    axes.set_ylim(bottom=0)
    caption = (
        "This trip replayed through the tag's filter, with the GPS off until the deviation passes "
        "the limit beside each point. A timer needs the dashed number of fixes for the same error."
    )
    return Panel("duty", "Error against the fixes used", caption, figure)
