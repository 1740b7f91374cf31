"""Balanced radial feeders: the tree, LinDistFlow, the AC sweep and its sensitivities."""
