"""Searches over the ways in which a feeder may be connected."""
