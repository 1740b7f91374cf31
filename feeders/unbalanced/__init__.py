"""Unbalanced feeders, conductor by conductor."""
