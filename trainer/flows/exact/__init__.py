"""`--method exact`: the paper's method as printed, kept to reproduce it."""
