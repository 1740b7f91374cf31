"""A scenario one interval at a time: on its own, in pandapower's time series, or in a mosaik world.

``__init__.pyi`` lists the public names. Each is imported when it is first used, so that
neither pandapower nor mosaik loads unless it is needed.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
