"""Bills from meter readings, or from a run, under any settlement rule."""
