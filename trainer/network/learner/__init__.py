"""The forecaster that keeps learning: one for each sensor. See docs/forecasts-method.md."""
