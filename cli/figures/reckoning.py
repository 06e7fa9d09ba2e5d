"""Plot a dead-reckoning tag's heading and pitch, over the samples that its model file keeps."""

from collections.abc import Iterator

import numpy as np

from kriglet.cli.figures import Panel
from kriglet.cli.figures.style import new_figure
from kriglet.trainer.tracks.reckoning.model import Reckoner
from kriglet.trainer.tracks.reckoning.orientation import angles_of


def panels(model: Reckoner) -> Iterator[Panel]:
    samples = model.samples
    figure, rows = new_figure(2, 1, height=4.2, sharex=True)
    angles = angles_of(model.directions(samples).T)
    for axes, name, values in zip(rows, ("heading", "pitch"), angles, strict=True):
        axes.plot(np.cumsum(samples.waits), values, ".", markersize=1.5, rasterized=True)
        axes.set_ylabel(f"{name} (°)")
    rows[0].set(ylim=(0, 360), yticks=range(0, 361, 90))
    rows[1].set(xlabel="seconds", ylim=(-90, 90), yticks=range(-90, 91, 45))
    caption = "From the middle of the training samples. The heading is clockwise from true north."
    yield Panel("attitude", "Which way the tag points", caption, figure)
