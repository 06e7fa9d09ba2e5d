"""Fit a tree to a simulated city's traffic, check it, and choose sites for five more counters."""

import numpy as np
import pandas as pd

from kriglet import GaussianModelTree, cross_validate, place_sensors

# Traffic falls away from the centre, and rises again on a ring road 5 km out.
random = np.random.default_rng(0)
north, east = random.normal(0, 3.5, (2, 800))
radius = np.hypot(north, east)
typical = 500 + 9000 * np.exp(-radius / 2) + 6000 * np.exp(-(((radius - 5) / 0.7) ** 2))
sites = pd.DataFrame({"latitude": 49.61 + north / 111, "longitude": 6.13 + east / 72})
flow = pd.Series(typical * random.lognormal(0, 0.2, len(sites)), name="flow")

model = GaussianModelTree(lat="latitude", lon="longitude", log=True).fit(sites, flow)
(mean,), (std,) = model.predict([[49.655, 6.13]], return_std=True)
print(f"On the ring road: {mean:,.0f} ± {std:,.0f} vehicles a day\n")

scores = pd.DataFrame(cross_validate(model, sites, flow)["methods"])
print(scores[["method", "smse", "rmse", "coverage"]].round(3).to_string(index=False))

print("\nNew counters:")
for latitude, longitude in place_sensors(model, 5).points:
    print(f"{latitude:.4f}, {longitude:.4f}")
