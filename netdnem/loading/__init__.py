"""A scenario from its file, or from a network with loads and PV of its own."""
