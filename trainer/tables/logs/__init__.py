"""Readers of what devices and simulators log: GPX, NMEA, SUMO and Home Assistant."""
