"""A module for each kind of result that has a report, with its ``answer`` and its ``sections``."""
