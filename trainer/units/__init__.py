"""Conversions of units: degrees to metres, and text to lengths of time."""
