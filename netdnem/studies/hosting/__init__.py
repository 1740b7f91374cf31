"""Hosting capacity: how much more generation or load a feeder takes."""
