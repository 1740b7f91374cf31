"""Questions that take several runs, or that examine a result."""
