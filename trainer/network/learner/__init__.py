"""The forecaster that keeps learning: one for each sensor. See docs/methods/forecasts.md."""
