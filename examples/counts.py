"""Forecast simulated traffic counts an hour ahead, and put the model on a device.

python examples/counts.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from kriglet import CountModel, export, verify
from kriglet.trainer.simulated.counts import planted

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "counts-example")
folder.mkdir(parents=True, exist_ok=True)

# Five weeks at 12 sensors, which vary together in three clusters.
truth = planted(days=35)
counts = pd.DataFrame(truth.readings)
counts[:-168].to_csv(folder / "counts.csv", index=False)
counts[-168:].to_csv(folder / "later.csv", index=False)
pd.DataFrame(truth.sensors).to_csv(folder / "sensors.csv", index=False)

model = CountModel().fit(folder / "counts.csv", folder / "sensors.csv")
print("clusters:", model.clusters_)

forecasts = pd.DataFrame(model.forecast(folder / "later.csv"))
forecasts["usual"] = model.predict(forecasts[["time", "sensor"]])["mean"]
both = forecasts.merge(pd.read_csv(folder / "later.csv").melt("time", var_name="sensor"))
for name, column in (("profile", "usual"), ("forecast", "mean")):
    print(f"{name:<9} RMSE {np.sqrt(np.mean((both[column] - both['value']) ** 2)):.1f}")
print(f"95 % intervals cover {both['value'].between(both['low'], both['high']).mean():.1%}")

result = verify(export(model, folder / "node", serve=["s0"]), queries=500, data=counts[-168:])
print(f"{result.summary['device']}: {'passed' if result.passed else 'FAILED'}")
sys.exit(not result.passed)
