"""Radial distribution feeders: their data, LinDistFlow and AC power flow."""

import lazy_loader

# `__init__.pyi` lists the public names. Each is imported on first use, so that a command line starts without pandas.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
