"""Voltage impact: a feeder before and after a change."""
