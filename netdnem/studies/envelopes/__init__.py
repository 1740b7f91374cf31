"""Operating envelopes: what each member may import and export in each interval."""

from netdnem.studies.envelopes.study import Envelopes, envelopes

__all__ = ["Envelopes", "envelopes"]
