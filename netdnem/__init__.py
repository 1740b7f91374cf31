"""Locational prices, an AC check and bills for an energy community behind one net-metered connection.

``__init__.pyi`` lists the public names. Each is imported when it is first used, so that
the command line starts at once.
"""

import lazy_loader

from netdnem.results import rendering as _rendering

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def _load_report_writer():
    from netdnem.report import writing

    return writing


_rendering.register(_load_report_writer)
