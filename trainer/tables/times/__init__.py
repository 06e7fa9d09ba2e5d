"""Dates, times of day, time zones and sampling intervals, on arrays."""
