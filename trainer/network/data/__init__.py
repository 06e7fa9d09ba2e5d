"""Tables as sensors' readings on a clock, their positions, and the steps to forecast."""
