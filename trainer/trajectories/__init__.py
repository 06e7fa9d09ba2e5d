"""Read tables of trajectories (an id, a time and a position a row) for the movement models."""
