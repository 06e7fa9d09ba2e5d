"""Forecasting for a network of sensors, as the counts and spacetime families share it.

data/ reads tables; stats/ screens them for faults and fits each sensor's weekly profile; pooled/
and learner/ are the two forecasters; and model.py is the families' base class.
"""
