"""From a tag's accelerometer and magnetometer to a path."""
