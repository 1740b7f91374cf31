"""Demand curves and limits in, quantities and duals out: the only solver.

`problem` states the problem and `clear` solves it. docs/solver.md derives the method and says which file does what.
"""
