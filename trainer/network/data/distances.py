"""Road distances from a link list or a square table, and their embedding in a flat space."""

import logging
from collections.abc import Sequence

import numpy as np
import scipy

from kriglet.trainer.core.arrays import BoolArray, FloatArray
from kriglet.trainer.core.errors import InputError
from kriglet.trainer.network.data.ids import match_sensors
from kriglet.trainer.tables import Table
from kriglet.trainer.tables.cells.names import listed, quoted

log = logging.getLogger(__name__)

_MAX_AXES = 12  # of the embedding, to bound the cost of each distance
_TINY = 1e-9  # a link of length 0 must still be a link


def link_distances(table: Table, ids: Sequence[str], metres: FloatArray) -> FloatArray:
    """(n, n) lengths of the shortest paths between `ids`, either way along the links.

    Paths may pass through junctions that are no sensors. An id in no link gets NaN.
    metres: (n, 2) map positions, or NaN. They give lengths to links that have none.
    """
    ends = [table.text(table.find(role)).tolist() for role in ("source", "target")]
    if blank := [row for row, pair in enumerate(zip(*ends, strict=True)) if not all(pair)]:
        raise InputError(f"{table.where_is(blank[0])}: the link lacks an end. Fill it in.")
    nodes = list(dict.fromkeys(ends[0] + ends[1]))
    source, target = (match_sensors(end, nodes) for end in ends)
    node = match_sensors(ids, nodes)
    if column := table.find("distance", required=len(table.columns) > 2):
        lengths = table.numbers(column)
    else:
        places = np.full((len(nodes) + 1, 2), np.nan)
        places[node] = metres
        lengths = np.linalg.norm(places[source] - places[target], axis=1)
        if np.isnan(lengths).any():
            table.remark("the links have no lengths, so each counts as 1.")
            lengths, metres = np.ones(len(table)), np.full_like(metres, np.nan)
    if (wrong := ~(lengths >= 0)).any():
        raise InputError(
            f"{table.where_is(int(wrong.argmax()))}: the length is missing or negative. Correct it."
        )
    # Of links between the same two nodes the shortest counts; a sparse matrix would add them.
    order = np.argsort(lengths)
    kept = order[np.unique((source * len(nodes) + target)[order], return_index=True)[1]]
    entries = lengths[kept] + _TINY, (source[kept], target[kept])
    graph = scipy.sparse.csr_array(entries, (len(nodes),) * 2)
    distances = np.full((len(ids), len(ids)), np.nan)
    batches = 1 + len(ids) * len(nodes) // 10**7  # each of 80 MB at most
    for row in np.array_split(np.flatnonzero(node >= 0), batches):
        if len(row):
            paths = scipy.sparse.csgraph.dijkstra(graph, directed=False, indices=node[row])
            distances[row] = paths[:, node]
    distances[:, node < 0] = np.nan
    return _connected(table.name, distances, ids, metres)


def table_distances(table: Table, ids: Sequence[str], metres: FloatArray) -> FloatArray:
    """(n, n) distances from a table whose first column and header both name the sensors.

    The two directions are averaged, and a blank is filled with the shortest path.
    """
    rows = match_sensors(ids, table.text(table.columns[0]).tolist())
    columns = match_sensors(ids, table.columns[1:])
    known = np.flatnonzero((rows >= 0) & (columns >= 0))
    given = np.full((len(ids), len(ids)), np.nan)
    for place in known:
        given[known, place] = table.numbers(table.columns[1 + columns[place]])[rows[known]]
    if (given < 0).any():
        a, b = (quoted(ids[place]) for place in np.argwhere(given < 0)[0])
        raise InputError(f"{table.name}: the distance from {a} to {b} is negative. Correct it.")
    both = np.where(np.isnan(given), given.T, given)
    both = (both + both.T) / 2
    both[known, known] = 0
    if np.isnan(inner := both[np.ix_(known, known)]).any():
        paths = _shortest_paths(np.nan_to_num(inner + _TINY))
        both[np.ix_(known, known)] = np.where(np.isnan(inner), paths, inner)
    return _connected(table.name, both, ids, metres)


def embed(distances: FloatArray) -> tuple[FloatArray, float]:
    """Points (n, axes) whose straight distances are nearly these, and the relative error left.

    Classical multidimensional scaling: the leading eigenvectors of −½ H D² H, with H = I − 11ᵀ/n.
    Further axes only lengthen distances, so the number kept is that with the least error.
    """
    count = len(distances)
    if count < 2 or not distances.any():
        return np.zeros((count, 1)), 0.0
    gram = -0.5 * distances**2
    gram -= gram.mean(axis=0)
    gram -= gram.mean(axis=1, keepdims=True)
    largest = max(count - _MAX_AXES, 0), count - 1
    values, vectors = scipy.linalg.eigh(gram, subset_by_index=largest)
    points = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
    wanted = scipy.spatial.distance.squareform(distances, checks=False)
    errors = [
        np.linalg.norm(scipy.spatial.distance.pdist(points[:, : k + 1]) - wanted)
        for k in range(len(values))
    ]
    errors = np.round(np.array(errors) / np.linalg.norm(wanted), 6)
    return np.ascontiguousarray(points[:, : errors.argmin() + 1]), float(errors.min())


def _connected(
    name: str, distances: FloatArray, ids: Sequence[str], metres: FloatArray
) -> FloatArray:
    """The distances, with its components joined by a minimum spanning tree of straight lines."""
    placed = ~np.isnan(metres[:, 0])
    linked: BoolArray = ~np.isnan(np.diag(distances))
    if not linked.any():
        raise InputError(f"{name} names none of the sensors, such as {listed(ids, 3)}. Check it.")
    kept = np.flatnonzero(linked | placed)
    inner = np.nan_to_num(distances[np.ix_(kept, kept)], nan=np.inf, posinf=np.inf)
    count, parts = scipy.sparse.csgraph.connected_components(
        scipy.sparse.csr_array(np.isfinite(inner)), directed=False
    )
    if count == 1:
        return distances
    sizes = np.bincount(parts)
    a, b = (quoted(ids[kept[(parts == part).argmax()]]) for part in np.argsort(-sizes)[:2])
    fault = f"{name}: the network falls into {count:,} parts, with no path from {a} to {b}."
    if len(set(parts[placed[kept]])) < count:
        raise InputError(
            f"{fault} Add links between them, give positions with --sensors, or train each apart."
        )
    log.warning("%s They are joined by straight lines between their nearest sensors.", fault)
    # To scipy 0 is no link. So bridges are 1 longer, and pairs within a part cheaper, at 0.5.
    straight = np.nan_to_num(scipy.spatial.distance.cdist(metres[kept], metres[kept])) + 1.0
    straight[~placed[kept]] = straight[:, ~placed[kept]] = 0
    across = parts[:, None] != parts
    tree = scipy.sparse.csgraph.minimum_spanning_tree(np.where(across, straight, 0.5))
    bridges = tree.toarray() * across
    graph = np.where(across, np.maximum(bridges - 1, _TINY) * (bridges > 0), inner + _TINY)
    distances = distances.copy()
    distances[np.ix_(kept, kept)] = _shortest_paths(graph)
    return distances


def _shortest_paths(lengths: FloatArray) -> FloatArray:
    """Between all nodes, given (n, n) lengths with 0 for no link."""
    graph = scipy.sparse.csr_array(lengths)
    return np.asarray(scipy.sparse.csgraph.dijkstra(graph, directed=False))
