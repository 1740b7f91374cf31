"""A result checked against the papers' axioms."""
