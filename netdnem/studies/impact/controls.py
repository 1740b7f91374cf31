"""How regulators and switched capacitors stand before and after a change."""

import numpy as np
import pandas as pd

from feeders.errors import listing
from netdnem.results.controls import discrete_names
from netdnem.studies.impact.states import Case, State

MOST_NAMED = 8


def control_table(case: Case, state: State) -> pd.DataFrame:
    """By regulator or capacitor: its lowest and highest position, and its steps from the first interval on.

    A position is a ratio in per unit, or a count of closed steps.
    """
    regulators, capacitors = case.grid.site.controls.regulators, case.grid.site.controls.capacitors
    names = pd.Index(discrete_names(case.grid.site.controls), dtype=object, name="control")
    position = state.control_state[:, : len(names)]
    step = np.array([one.step_pu or np.nan for one in regulators] + [1.0] * len(capacitors))
    columns = {
        "lowest": position.min(axis=0),
        "highest": position.max(axis=0),
        "operations": np.rint(np.abs(np.diff(position, axis=0)).sum(axis=0) / step),
    }
    return pd.DataFrame(columns, names)


def moves_in_words(table: pd.DataFrame, *, over_time: bool) -> str:
    """From the `control_table` of both sides."""

    def span(name: str, side: str) -> str:
        ends = table.loc[name, [f"{side}_lowest", f"{side}_highest"]]
        return "locked" if ends.isna().any() else "–".join(dict.fromkeys(f"{end:.6g}" for end in ends))

    moved = [name for name in table.index if span(name, "before") != span(name, "after")]
    moves = (f"{name} from {span(name, 'before')} to {span(name, 'after')}" for name in moved)
    words = f"The change moves {len(moved)} of {len(table)}: {listing(moves, MOST_NAMED)}."
    if not over_time:
        return words if moved else "The change moves none."
    before, after = table[["before_operations", "after_operations"]].sum()
    return f"{words if moved else 'Each keeps its range.'} They take {before:,.0f} steps before and {after:,.0f} after."
