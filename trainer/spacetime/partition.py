"""A k-d tree partition of the sensors, so that no computation is cubic in their number."""

import numpy as np
import scipy

from kriglet.trainer.core.arrays import FloatArray, IntArray


def split(points: FloatArray, limit: int) -> list[IntArray]:
    """The indices of (n, d) points in groups of nearly equal size, `limit` at most."""

    def halve(members: IntArray) -> list[IntArray]:
        count = -(-len(members) // limit)
        if count <= 1:
            return [members]
        axis = np.ptp(points[members], axis=0).argmax()
        members = members[np.argsort(points[members, axis], kind="stable")]
        cut = len(members) * (count // 2) // count
        return halve(members[:cut]) + halve(members[cut:])

    return halve(np.arange(len(points))) if len(points) else []


def around(points: FloatArray, members: IntArray, size: int) -> IntArray:
    """`members` first, and then the points nearest to any of them: `size` in all."""
    distances = scipy.spatial.distance.cdist(points, points[members]).min(axis=1)
    distances[members] = -1
    return np.r_[members, np.argsort(distances, kind="stable")[len(members) : size]]


def evenly(groups: list[IntArray], limit: int) -> list[IntArray]:
    """At most `limit` of the groups, spread over all of them."""
    return groups[:: max(-(-len(groups) // limit), 1)]
