"""What only reproduces Liu's thesis: its other methods, and its baselines."""
