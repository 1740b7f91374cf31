"""The price against total generation."""
