"""Feeders that need no file."""
