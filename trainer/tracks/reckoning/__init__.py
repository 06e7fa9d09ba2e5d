"""Dead reckoning: from a tag's accelerometer and magnetometer to a path."""
