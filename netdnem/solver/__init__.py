"""Demand curves and limits in, quantities and duals out: the only solver."""
