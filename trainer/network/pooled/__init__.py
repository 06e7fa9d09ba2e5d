"""The pooled forecaster: one regression that all sensors share, with weights fixed by training.

updates.py keeps running statistics of each sensor's readings, in the state of layout.py.
features.py makes covariates of those, forecaster.py forecasts, and fitting.py trains.
"""
