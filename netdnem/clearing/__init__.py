"""Demand curves and limits in, prices out: the only solver."""
