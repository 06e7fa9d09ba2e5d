"""Rows that repeat each other. They are evidence, unless they are copies of one reading."""

from dataclasses import replace

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.tree.rows import Rows

# Numbers that differ by less than these differ by rounding: of the usual distance to the eighth
# neighbour, and of the target's deviation.
_SAME_PLACE, _SAME_VALUE = 1e-4, 1e-6
_PROBES = 1000


def with_places_merged(rows: Rows) -> Rows:
    """Rows that lie at one place but for rounding get the very same inputs."""
    is_first = np.append(True, (rows.points[1:] != rows.points[:-1]).any(axis=1))
    places = rows.points[is_first]
    if len(places) < 9:
        return rows
    scaled = (places - places[0]) / np.where(places.std(axis=0) > 0, places.std(axis=0), 1)
    tree = scipy.spatial.KDTree(scaled, balanced_tree=False, compact_nodes=False)
    probes = scaled[:: 1 + len(scaled) // _PROBES]
    nearest, eighth = tree.query(probes, [2, 9])[0].T
    radius = _SAME_PLACE * np.quantile(eighth, 0.1)
    if not (nearest < radius).any():
        return rows
    pairs = tree.query_pairs(radius, output_type="ndarray")
    graph = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), shape=(len(places),) * 2)
    group = scipy.sparse.csgraph.connected_components(graph, directed=False)[1]
    firsts = np.unique(group, return_index=True)[1]
    return replace(rows, points=places[firsts[group]][np.cumsum(is_first) - 1]).in_order()


def multiplicity(rows: Rows) -> FloatArray:
    """(n,) how many times each reading stands in the table, for rows that are in order.

    Two equal rows would claim a noise of zero. That is believed where readings can be expected to
    agree: where the value also occurs at other places, or where the target's resolution δ is not
    small beside the noise σ, for then two readings agree with a chance of about δ / 3.5σ.
    """
    is_new_place = np.append(True, (rows.points[1:] != rows.points[:-1]).any(axis=1))
    tolerance = _SAME_VALUE * rows.targets.std()
    is_new = is_new_place | np.append(True, np.abs(np.diff(rows.targets)) > tolerance)
    if is_new.all() or is_new_place.sum() == 1:
        return np.ones(len(rows))
    place, run = np.cumsum(is_new_place) - 1, np.cumsum(is_new) - 1
    sizes = np.bincount(run).astype(float)
    if (is_new & ~is_new_place).any():  # Otherwise no repeat differs, and there is no noise.
        means = np.bincount(place, rows.targets) / np.bincount(place)
        noise = np.sqrt(((rows.targets - means[place]) ** 2).sum() / (~is_new_place).sum())
        values, which, places = np.unique(
            rows.targets[is_new], return_inverse=True, return_counts=True
        )
        is_coarse = np.diff(values).min() / (3.5 * noise) > 0.05
        sizes[is_coarse | (places[which] > 1)] = 1
    return sizes[run]
