"""Other methods and baselines from Liu's thesis, Statistical Methods for Big Tracking Data."""
