"""Meld a simulated swimmer's fixes with its dead reckoning, and put the filter on a device.

python examples/track.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np

from kriglet import TrackModel, export, verify, write_table
from kriglet.trainer.simulated.tracks import simulate_trip
from kriglet.trainer.units.geo import distance

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "track-example")

# A day across the 180° meridian: 60 fixes, and a path that is too fast and off in its heading.
gps, dead_reckoning, truth = simulate_trip(fixes=60, start=(-17.0, 179.95))
write_table(folder / "gps.csv", gps)
write_table(folder / "path.csv", dead_reckoning)

for method in ("linear", "conventional", "bridge", "blend"):
    model = TrackModel(method).fit(folder / "gps.csv", folder / "path.csv")
    track = model.predict()
    errors = distance(track["latitude"], track["longitude"], *truth.T)
    kilometres = model.summary()["distance_m"] / 1000
    print(f"{method:<13} {np.sqrt(np.mean(errors**2)):4.0f} m off, {kilometres:.0f} km long")
write_table(folder / "track.geojson", track)

exported = export(model, folder / "tag")
for row in exported.summary["duty_cycles"]:
    print("GPS on past {limit_m:5.0f} m: {fixes_used:2} fixes, error {rmse_m:.0f} m".format(**row))
result = verify(exported, queries=2000)
print(f"{result.summary['device']}: {'passed' if result.passed else 'FAILED'}")
sys.exit(not result.passed)
