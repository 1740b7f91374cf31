"""Who takes part, what they want, and what the meter costs."""
