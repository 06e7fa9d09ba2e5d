"""The steps of a fit. `steps` runs them in order."""
