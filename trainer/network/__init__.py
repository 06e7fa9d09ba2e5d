"""What the counts and spacetime families share. `model.py` is their base class.

data/ reads tables, stats/ screens them and fits profiles, and pooled/ and learner/ forecast.
"""
