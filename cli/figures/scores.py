"""Figures of a sensor network's forecast errors, beside baselines, and of its faulty sensors."""

from collections.abc import Iterator

import numpy as np

from kriglet.cli.figures import Panel
from kriglet.cli.figures.network import short_name, time_axis
from kriglet.cli.figures.style import COLOURS, new_figure
from kriglet.trainer.core.text import counted
from kriglet.trainer.network.data.schedule import LEVEL
from kriglet.trainer.network.fitted import FittedNetwork
from kriglet.trainer.network.forecasters import Forecasters

_MOST_SENSORS = 20  # rows, so that a figure fits on a screen
_METHODS = (  # key, label, colour, marker
    ("rmse", "kriglet", COLOURS[0], "o"),
    ("last_value_rmse", "last value", COLOURS[4], "s"),
    ("profile_rmse", "usual week", "0.55", "^"),
)
_FAULTS = {"dead": "black", "stuck": COLOURS[4], "glitch": COLOURS[1]}


def score_panels(network: FittedNetwork) -> Iterator[Panel]:
    """The errors by horizon and by sensor, and the faults. A model of format 1 kept no scores."""
    if (fitted := network.forecasters) and len(fitted.scorecard.horizons):
        yield _by_horizon(network, fitted)
        if len(network.sensors) > 1:
            yield _by_sensor(network, fitted)
        if fitted.faults:
            yield _faults(network, fitted)


def _by_horizon(network: FittedNetwork, fitted: Forecasters) -> Panel:
    rows = fitted.scorecard.by_horizon(network.clock)
    figure, axes = new_figure(height=3.6)
    places = np.arange(len(rows))
    for shift, (key, name, colour, _) in enumerate(_METHODS, -1):
        errors = [row[key] for row in rows]
        bars = axes.bar(places + 0.28 * shift, errors, 0.26, color=colour, label=name)
        axes.bar_label(bars, [f"{e:,.0f}" if e >= 100 else f"{e:.3g}" for e in errors], fontsize=9)
    axes.set_xticks(places, [f"{r['ahead']} ahead\ncovers {r['coverage']:.1%}" for r in rows])
    axes.set_ylabel("RMSE")
    figure.legend(loc="outside upper center", ncols=3)
    sound = "" if fitted.faults else " No sensor looks faulty."
    caption = (
        f"Over the last {fitted.scorecard.counts.sum():,} training readings. The 95 % intervals "
        "should cover about 95 %, or more where counts are small. Each day's profile was fitted "
        "without that day, but the forecasts' weights were not: `kriglet evaluate` holds days out "
        f"altogether.{sound}"
    )
    return Panel("errors", "Forecast error, beside simple baselines", caption, figure)


def _by_sensor(network: FittedNetwork, fitted: Forecasters) -> Panel:
    every = fitted.scorecard.by_sensor(network.sensors)
    rows = every[:_MOST_SENSORS]
    figure, (errors, covers) = new_figure(
        1, 2, height=1.5 + 0.22 * len(rows), sharey=True, width_ratios=[3, 1.2]
    )
    places = np.arange(len(rows))
    for key, name, colour, mark in _METHODS[::-1]:
        errors.plot([row[key] for row in rows], places, mark, color=colour, ms=5, label=name)
    errors.set_yticks(places, [short_name(row["sensor"]) for row in rows], fontsize=9)
    errors.set(xlabel="RMSE, one step ahead", xlim=(0, None), ylim=(len(rows) - 0.5, -0.5))
    covers.plot([100 * row["coverage"] for row in rows], places, "o", color=COLOURS[0], ms=5)
    covers.axvline(100 * LEVEL, color="0.55", lw=1)
    covers.set(xlabel="covers, %", xlim=(min(covers.get_xlim()[0], 85), 101))
    for axes in (errors, covers):
        axes.grid(axis="y", color="0.92")
    figure.legend(loc="outside upper center", ncols=3, reverse=True)
    beaten = sum(row["rmse"] > row["last_value_rmse"] for row in every)
    shown = f"The {len(rows)} largest errors. " * (len(rows) < len(every))
    caption = f"{shown}The last value does better at {beaten:,} of {counted(len(every), 'sensor')}."
    return Panel("sensors", "Error by sensor", caption, figure)


def _faults(network: FittedNetwork, fitted: Forecasters) -> Panel:
    lost = np.zeros(len(network.sensors))  # each sensor's number of faulty steps
    for fault in fitted.faults:
        lost[fault.sensor] += fault.last - fault.first + 1
    faulty = np.argsort(-lost, kind="stable")[: np.count_nonzero(lost)].tolist()
    shown = faulty[:_MOST_SENSORS]
    figure, axes = new_figure(height=1.5 + 0.24 * len(shown))
    for kind, colour in _FAULTS.items():
        if faults := [f for f in fitted.faults if f.kind == kind and f.sensor in shown]:
            rows = [shown.index(fault.sensor) for fault in faults]
            ends = np.array([(fault.first, fault.last + 1) for fault in faults]).T
            first, last = (time_axis(axes, network.clock, steps) for steps in ends)
            if kind == "glitch":
                axes.plot(first, rows, "x", color=colour, label=kind)
            else:
                axes.hlines(rows, first, last, colour, lw=7, capstyle="projecting", label=kind)
    axes.set_xlim(*time_axis(axes, network.clock, np.array([network.first, network.last + 1])))
    axes.set_yticks(range(len(shown)), [short_name(network.sensors[j]) for j in shown], fontsize=9)
    axes.set_ylim(len(shown) - 0.5, -0.5)
    axes.grid(axis="y", color="0.92")
    axes.set_axisbelow(True)
    figure.legend(loc="outside upper center", ncols=3)
    caption = (
        f"{len(faulty):,} of {counted(len(lost), 'sensor')}. These readings were left out of "
        "training. A dead sensor reads 0, and a stuck one repeats another value."
    )
    return Panel("faults", "Sensors that look faulty", caption, figure)
