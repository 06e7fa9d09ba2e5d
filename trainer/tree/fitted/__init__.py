"""A fitted regressor: its state, its predictions, and what is reported of it."""
