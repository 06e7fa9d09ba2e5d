"""Tables of trajectories, as the families of movement read them."""
