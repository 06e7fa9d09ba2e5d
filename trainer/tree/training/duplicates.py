"""Duplicate rows: merge inputs that differ only by rounding, and count copies of one reading."""

from dataclasses import replace

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, IntArray
from kriglet.trainer.gp.observations import starts_location
from kriglet.trainer.tree.data.rows import Rows

# Differences under these are rounding: for inputs, a share of the distance to the eighth nearest
# neighbour; for targets, a share of their standard deviation.
_SAME_PLACE, _SAME_VALUE = 1e-4, 1e-6
# If under this share of the repeats at a location differ, equal ones would over halve the noise.
_DIFFERING = 0.2
# A value is common if over this share of readings have it. In a table of GPS velocities with copied
# rows, up to 1 % agree by rounding; counting those copies as separate readings made the map flat.
_COMMON = 0.02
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
    """(n,) how many times each reading stands in the table, for rows that are in order."""
    reading = _readings(rows)
    return np.bincount(reading)[reading].astype(float)


def reading_numbers(rows: Rows) -> IntArray:
    """(n,) a number for each row, from 0 in order of first appearance. Copies share theirs."""
    merged = with_places_merged(replace(rows, index=np.arange(len(rows))).in_order())
    reading = _readings(merged)[np.argsort(merged.index)]
    return np.argsort(np.argsort(np.unique(reading, return_index=True)[1]))[reading]


def _readings(rows: Rows) -> IntArray:
    """(n,) an id for each sorted row, which rows share if they are copies of one reading.

    Equal rows at one place would claim a noise of zero, so they are copies of one reading. But they
    are separate readings if enough other repeats differ; or if some differ, and their value is so
    common that readings agree by chance, as counts and whole degrees do.
    """
    is_repeat = ~starts_location(rows.points)
    steps = np.abs(np.diff(rows.targets, prepend=0))
    is_new = ~is_repeat | (steps > _SAME_VALUE * rows.targets.std())
    differing = (is_new & is_repeat).sum()
    if differing >= _DIFFERING * is_repeat.sum() or is_repeat[1:].all():
        return np.arange(len(rows))
    _, which, counts = np.unique(rows.targets[is_new], return_inverse=True, return_counts=True)
    is_common = (counts > max(1, _COMMON * len(which)))[which][np.cumsum(is_new) - 1]
    return np.cumsum(is_new | (is_common & (differing > 0))) - 1
