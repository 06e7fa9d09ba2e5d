"""Rows that would mislead a fit: copies, and gross outliers."""

from dataclasses import replace

import numpy as np
import scipy

from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.tree.rows import Rows

_SAME_PLACE = 1e-4  # of the usual distance to the eighth neighbour
_SAME_VALUE = 1e-6  # of the target's deviation
_PROBES = 1000
_FEWEST_ROWS = 15
# A gross error is this many times the one that a row in twenty has: for normal errors the first,
# which is 7.8 deviations, and more as their tail is longer.
_GROSS = (4.0, 9.0)
_SLIGHT = 0.01  # of the target's deviation: a smaller error is never gross
# A row is borne out by two among so many neighbours, if they are within that share of its error.
_WITNESSES = ((5, 0.35), (12, 0.01))
_UNEXPLAINED = 0.75
_KIN = 0.8  # the same share, for another suspect: not one that it merely drags along


def with_places_merged(rows: Rows) -> Rows:
    """Rows that lie at one place but for rounding get the very same inputs."""
    is_first = np.append(True, (rows.points[1:] != rows.points[:-1]).any(axis=1))
    places = rows.points[is_first]
    if len(places) < _FEWEST_ROWS:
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


def copies(rows: Rows) -> BoolArray:
    """The rows that repeat the one before them, if copying explains those better than chance.

    Two readings at one place can agree by chance, as counts and dry days do. But then most such
    pairs differ, or readings at different places agree about as often.
    """
    same_place = (rows.points[1:] == rows.points[:-1]).all(axis=1)
    same_value = np.abs(np.diff(rows.targets)) <= _SAME_VALUE * rows.targets.std()
    if not same_place.any() or same_place.all():
        return np.zeros(len(rows), bool)
    is_copy = same_place & same_value
    chance = np.sum((np.unique(rows.targets, return_counts=True)[1] / len(rows)) ** 2)
    return np.append(
        False, is_copy & (_pairs(is_copy) > max(0.5, 0.3 + chance) * _pairs(same_place))
    )


def _pairs(as_before: BoolArray) -> float:
    """How many pairs of rows there are within runs."""
    sizes = np.bincount(np.cumsum(np.append(True, ~as_before)))
    return float(sizes @ (sizes - 1) / 2)


def outliers(
    places: FloatArray, values: FloatArray, expected: FloatArray, unit: FloatArray
) -> BoolArray:
    """The rows whose value is grossly out of line, and which no others bear out.

    places: (n, k) in the kernel's metric. expected, unit: (n,) each row's prediction from the other
    places, and a deviation in proportion to that prediction's.
    """
    wild = np.zeros(len(values), bool)
    if len(values) < _FEWEST_ROWS:
        return wild
    tree, errors = (
        scipy.spatial.KDTree(places, balanced_tree=False, compact_nodes=False),
        values - expected,
    )
    suspect = _is_gross(errors / unit, values) & _is_out_of_line(values, expected, 1.5)
    # An outlier drags the predictions about it along, and can hide among their errors. It cannot
    # drag its neighbours' median.
    if (doubtful := _is_gross(errors, values, 4) & ~suspect).any():
        rows = np.flatnonzero(doubtful | (np.arange(len(values)) % (1 + len(values) // 5000) == 0))
        medians = np.median(values[tree.query(places[rows], range(2, 9))[1]], axis=1)
        found = _is_out_of_line(values[rows], medians, 1) & doubtful[rows]
        # On a narrow ridge the median is far off too, but there the prediction does better.
        found &= np.abs(errors[rows]) > _UNEXPLAINED * np.abs(values[rows] - medians)
        suspect[rows[found]], errors[rows[found]] = True, (values[rows] - medians)[found]
    suspect &= np.abs(errors) > _SLIGHT * np.ptp(np.quantile(values, [0.1, 0.9]))
    if not (suspects := np.flatnonzero(suspect)).size:
        return wild

    spacing = len(values) / len(suspects)  # the rows to each suspect
    near = tree.query(places[suspects], int(min(max(2 * spacing, 16), 400, len(values))))[1]
    itself = near == suspects[:, None]
    unlike = np.abs((values[near] - values[suspects, None]) / errors[suspects, None]) + itself
    witnesses = [(unlike[:, : 1 + count] < most).sum(axis=1) for count, most in _WITNESSES]
    borne_out = np.max(witnesses, axis=0) >= 2
    # A motorway among lanes: the suspects lie nearer to each other than chance would put them.
    kin = suspect[near] & (errors[near] * errors[suspects, None] > 0) & (unlike < _KIN)
    gaps = np.where(kin.any(axis=1), kin.argmax(axis=1), 2 * spacing) / spacing
    if len(suspects) >= 4 and scipy.special.gammainc(len(gaps) / 2, gaps.sum() / 2) < 0.02:
        borne_out |= gaps < 1.5
    wild[suspects[~borne_out]] = True
    return wild


def _is_out_of_line(values: FloatArray, expected: FloatArray, leeway: float) -> BoolArray:
    """A long upper tail is no fault, so there an error must be gross in the square root too."""
    gross = _is_gross(values - expected, values, leeway)
    if values.min() < 0:
        return gross
    roots = np.sqrt(values) - np.sqrt(np.maximum(expected, 0))
    return gross & (_is_gross(roots, values) | (roots < 0))


def _is_gross(errors: FloatArray, values: FloatArray, leeway: float = 1) -> BoolArray:
    """With `leeway`, that much less will do.

    Where most rows are 0, as on dry days, only the others show what error is usual.
    """
    usual = np.sort(np.abs(errors[values != 0] if (values == 0).mean() > 0.25 else errors))
    if len(usual) < _FEWEST_ROWS:
        return np.zeros(len(errors), bool)
    large, common = usual[-1 - max(2, len(usual) // 20)], usual[3 * len(usual) // 4]
    return leeway * np.abs(errors) > large * np.clip(
        min(large / (common + 1e-150), 99) ** 2, *_GROSS
    )
