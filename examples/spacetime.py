"""Estimate simulated temperatures in a gap and at an unmeasured place, and serve that place.

python examples/spacetime.py [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd

from kriglet import SpaceTimeModel, export, verify
from kriglet.trainer.simulated.spacetime import Field

folder = Path(sys.argv[1] if len(sys.argv) > 1 else "spacetime-example")
folder.mkdir(parents=True, exist_ok=True)

# A week at 30 sensors, one of which fails for a day; and one more place, where nothing measures.
field = Field.draw(measured=30, hidden=1, days=7)
readings = pd.DataFrame(field.readings)
readings.loc[48:71, "s0"] = np.nan
readings.to_csv(folder / "readings.csv", index=False)
pd.DataFrame(field.sensors).to_csv(folder / "sensors.csv", index=False)

model = SpaceTimeModel().fit(folder / "readings.csv", folder / "sensors.csv")
print("method:", model.method_)

x, y = field.points[-1].round()
for name, series, truth in (
    ("in the gap", pd.DataFrame(model.series("s0"))[48:72], field.values[48:72, 0]),
    ("at the place", pd.DataFrame(model.series((x, y))), field.values[:, -1]),
):
    error = np.sqrt(np.mean((series["mean"] - truth) ** 2))
    print(f"{name:<13} RMSE {error:.2f}, stated deviation {series['std'].mean():.2f}")
pd.DataFrame(model.map("2024-03-06 14:30")).to_csv(folder / "map.csv", index=False)

result = verify(export(model, folder / "node", serve=[f"{x},{y}"]), queries=1000)
print(f"{result.summary['device']}: {'passed' if result.passed else 'FAILED'}")
sys.exit(not result.passed)
