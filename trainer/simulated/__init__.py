"""Data with a known truth, for the demo, the examples, tests and benchmarks."""
