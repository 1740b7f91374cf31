"""A feeder as a notebook shows it."""

from collections.abc import Sequence
from html import escape

import pandas as pd

MOST_ROWS = 20


def feeder_html(description: str, buses: pd.DataFrame, branches: pd.DataFrame, notes: Sequence[str]) -> str:
    """``description`` is the feeder's ``repr``. The classes keep Jupyter from reading ``$`` in a name as TeX."""
    parts = [f"<p><strong>{escape(description[1:-1])}</strong></p>"]
    for name, table in (("buses", buses), ("branches", branches)):
        rows = table.dropna(axis="columns", how="all").to_html(max_rows=MOST_ROWS, na_rep="", border=0)
        parts.append(f"<details><summary><code>{name}</code>: {len(table):,} rows</summary>{rows}</details>")
    if notes:
        parts.append(f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in notes)}</ul>")
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'
