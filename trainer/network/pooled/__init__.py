"""The pooled forecaster: outlier tests and running statistics for each sensor, and one regression
on them that all sensors share. Its weights are fixed by training."""
