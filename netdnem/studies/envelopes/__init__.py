"""Operating envelopes: what each member may import and export in each interval."""
