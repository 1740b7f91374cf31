"""The error that bad input raises, which this package shares with `feeders`."""

from feeders.errors import InputError

__all__ = ["InputError"]
