"""A simulated city, for the demo and for tests."""

import numpy as np

from kriglet.trainer.core.arrays import FloatArray
from kriglet.trainer.units.geo import metres_per_degree

_CENTRE = (48.0, 7.0)  # degrees; there is no city here


def simulate_city(counters: int = 2500, seed: int = 0) -> dict[str, FloatArray]:
    """Daily traffic counts at latitudes and longitudes, over about 20 km.

    Counters stand along seven roads out of the centre, on a ring road, and in the districts.
    Traffic peaks in the centre, on the ring and in three suburbs, and each count has its own noise.
    """
    random = np.random.default_rng(seed)
    suburbs = np.array([[6.5, 4.0], [-6.0, 5.0], [-2.5, -7.0]])  # km east and north
    on_spokes, on_ring = counters * 2 // 5, counters // 6
    in_districts = counters - on_spokes - on_ring

    # Seven slightly winding roads run 10 km out from the centre. The ring's radius is 4.2 km.
    out = random.uniform(0, 10, on_spokes)
    spoke = random.integers(7, size=on_spokes) * 2 * np.pi / 7 + 0.12 * np.sin(out / 2)
    radius = np.concatenate([out, random.normal(4.2, 0.06, on_ring)])
    angle = np.concatenate([spoke, random.uniform(0, 2 * np.pi, on_ring)])
    roads = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    district = random.integers(-3, 3, in_districts)  # half are in the town itself
    homes = np.where(district[:, None] < 0, 0, suburbs[district])
    homes = homes + random.normal(size=(in_districts, 2)) * np.where(district < 0, 3, 1)[:, None]
    points = np.concatenate([roads + random.normal(0, 0.05, roads.shape), homes])

    distance = np.hypot(*points.T)
    flow = 3000 + 22_000 * np.exp(-((distance / 2.2) ** 2))
    flow += 14_000 * np.exp(-(((distance - 4.2) / 0.6) ** 2)) * (1 + 0.08 * points[:, 0])
    for suburb in suburbs:
        flow += 9000 * np.exp(-((points - suburb) ** 2).sum(axis=1) / 2)
    north, east = metres_per_degree(_CENTRE[0])
    return {
        "latitude": np.round(_CENTRE[0] + 1000 * points[:, 1] / north, 6),
        "longitude": np.round(_CENTRE[1] + 1000 * points[:, 0] / east, 6),
        "vehicles": np.round(flow * random.lognormal(0, 0.12, counters)),
    }
