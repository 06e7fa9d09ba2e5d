"""Degrees as metres, and lengths of time."""
