"""A table as a matrix of sensors' readings, and the sensors' positions."""
