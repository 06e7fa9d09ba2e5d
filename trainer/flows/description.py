"""Fitted flow patterns, as codegen and the figures see them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.flows.exact import ExactFields
from kriglet.trainer.flows.fields import BasisFields
from kriglet.trainer.flows.filtering import Filter
from kriglet.trainer.flows.history import History
from kriglet.trainer.flows.regimes import Verdict
from kriglet.trainer.flows.trajectories import Framing
from kriglet.trainer.surfaces.surface import Surface

_SITE_WEIGHT = 2.0  # of a training position, beside the points round it


@dataclass(frozen=True)
class FlowDescription:
    """framing: how a table becomes frames. filter: what recognises their patterns.
    fields: the patterns' fields. history: what is kept of the training frames.
    verdict: of the test against one field, if there was one.
    """

    framing: Framing
    filter: Filter
    fields: BasisFields | ExactFields
    history: History
    verdict: Verdict | None

    def surfaces(self) -> Iterator[Surface]:
        """The field of each pattern, and last of an unseen one, along each of the filter's axes."""
        for state in range(len(self.filter.start)):
            yield from self._state_surfaces(state)

    def _state_surfaces(self, state: int) -> Iterator[Surface]:
        learned, columns = self.fields, self.framing.columns
        sites, counts = np.unique(self.history.sites, axis=0, return_counts=True)
        latest: dict[bytes, FloatArray] = {}  # both axes are asked about the same points

        def predict(axis: int, queries: FloatArray) -> tuple[FloatArray, FloatArray]:
            if (key := queries.tobytes()) not in latest:
                latest.clear()
                mean, variance, noise = learned.predict(queries, slice(state, state + 1))
                latest[key] = np.array([mean[:, 0], np.sqrt(variance + noise)[:, 0]])
            mean, std = latest[key][..., axis : axis + 1]
            return mean, std

        for axis in range(2):
            mean, std = predict(axis, sites)
            precision = counts / std[:, 0] ** 2  # an error matters in proportion to the scatter
            yield Surface(
                inputs=columns.input_names,
                outputs=("velocity",),
                points=sites,
                counts=1 + _SITE_WEIGHT * precision / precision.mean(),
                metric=1 / np.array(learned.kernel.lengths),
                periods=np.array([360.0 * columns.degrees, 0]),
                parts=learned.kernel.parts,
                predict=partial(predict, axis),
                spread=np.sqrt([mean.var() + np.mean(std**2)]),
            )
