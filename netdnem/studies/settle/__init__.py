"""Bills from meter readings, or from a run, under any settlement rule."""

from netdnem.studies.settle.study import Settlement, settle

__all__ = ["Settlement", "settle"]
