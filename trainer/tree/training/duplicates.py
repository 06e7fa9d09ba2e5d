"""Duplicate rows: merge inputs that differ only by rounding, and count copies of one reading."""

from dataclasses import replace

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.gp.observations import starts_location
from kriglet.trainer.tree.data.rows import Rows

# Numbers that differ by less than these differ by rounding: of the usual distance to the eighth
# neighbour, and of the target's deviation.
_SAME_PLACE, _SAME_VALUE = 1e-4, 1e-6
_DIFFERING = 0.2  # of the repeats. With fewer, equal ones would more than halve the noise.
_PROBES = 1000  # locations, enough to tell the usual spacing


def with_places_merged(rows: Rows) -> Rows:
    """The sorted rows, where those whose inputs differ only by rounding get equal inputs."""
    is_first = starts_location(rows.points)
    if len(places := rows.points[is_first]) < 9:
        return rows
    scaled = (places - places[0]) / np.where(places.std(axis=0) > 0, places.std(axis=0), 1)
    tree = scipy.spatial.KDTree(scaled, balanced_tree=False, compact_nodes=False)
    nearest, eighth = tree.query(scaled[:: 1 + len(scaled) // _PROBES], [2, 9])[0].T
    if nearest.min() >= (radius := _SAME_PLACE * np.quantile(eighth, 0.1)):
        return rows
    firsts = np.arange(len(places))
    np.minimum.at(firsts, *tree.query_pairs(radius, output_type="ndarray").T[::-1])
    return replace(rows, points=places[firsts][np.cumsum(is_first) - 1]).in_order()


def multiplicity(rows: Rows) -> FloatArray:
    """(n,) how many times each reading stands in the table, for rows that are in order.

    Equal rows at one place would claim a noise of zero. They are separate readings if enough other
    repeats differ, or if some do and their value occurs at other places too, as a count's does.
    """
    is_repeat = ~starts_location(rows.points)
    steps = np.abs(np.diff(rows.targets, prepend=0))
    is_new = ~is_repeat | (steps > _SAME_VALUE * rows.targets.std())
    differing, run = (is_new & is_repeat).sum(), np.cumsum(is_new) - 1
    if differing >= _DIFFERING * is_repeat.sum() or is_repeat[1:].all():
        return np.ones(len(rows))
    _, which, places = np.unique(rows.targets[is_new], return_inverse=True, return_counts=True)
    return np.where((places[which] > 1) & (differing > 0), 1.0, np.bincount(run))[run]
