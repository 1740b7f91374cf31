"""pandapower nets: import, export and the cross-check."""
