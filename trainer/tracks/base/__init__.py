"""What every method stands on: a trip, its errors, motion, and the posterior."""
