"""A run, block by block: curves, prices, the AC check and bills."""
