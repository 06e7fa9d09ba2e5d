"""How much of each engine's C the default `verify` tries: branch coverage and mutation testing."""
