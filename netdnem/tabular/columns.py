"""Typed columns from a table whose cells may be text, with a fault for each cell that does not fit."""

from collections.abc import Collection
from difflib import get_close_matches

import numpy as np
import pandas as pd

from feeders.arrays import Bools, Floats, Ints
from feeders.errors import InputError, listing, suggestion

_FLAGS = dict.fromkeys(["true", "yes", "y", "1", "1.0"], True) | dict.fromkeys(["false", "no", "n", "0", "0.0"], False)


def as_name(label: object) -> str:
    """Names are text. pandas turns a column of whole numbers with a blank into floats, so 7.0 is "7"."""
    if isinstance(label, float) and label.is_integer():
        return str(int(label))
    return "" if pd.isna(label) else str(label).strip()


class Cells:
    """A table with a ``member`` column or index, read column by column into ``faults`` and ``notes``."""

    def __init__(self, table: pd.DataFrame, title: str, known: Collection[str], faults: list[str], notes: list[str]):
        if not isinstance(table, pd.DataFrame):
            raise InputError(f"The {title} table must be a DataFrame, not {type(table).__name__}.")
        title += f" table in {table.attrs['file']}" if "file" in table.attrs else " table"
        self.table, self.title, self.faults = table, title, faults
        if table.columns.has_duplicates:
            raise InputError(f"The {title} repeats column {listing(table.columns[table.columns.duplicated()])}.")
        if "member" not in table and isinstance(table.index, pd.RangeIndex) and table.index.name != "member":
            raise InputError(f"The {title} has no 'member' column; it has {listing(table.columns)}.")
        self.members = pd.Index([as_name(name) for name in table.get("member", table.index)], dtype=object)
        if (self.members == "").any():
            rows = table.index if table.index.name == "row" else np.arange(1, len(table) + 1)
            faults.append(f"The {title} names no member in row {listing(rows[self.members == ''])}.")
        for column in table.columns.difference(["member", *known], sort=False):
            nearest = get_close_matches(str(column), [name for name in known if name not in table], n=1, cutoff=0.75)
            if nearest:
                faults.append(f"The {title} has an unknown column '{column}'. Did you mean '{nearest[0]}'?")
            else:
                notes.append(f"Column '{column}' of the {title} is not used.")

    def owners(self, names: pd.Index) -> Ints:
        """Where each row's member stands among ``names``."""
        owner = names.get_indexer(self.members)
        if len(unknown := self.members[owner < 0].unique()):
            self.faults.append(
                f"The {self.title} names unknown members: {listing(unknown)}.{suggestion(unknown[0], names)}"
            )
        return owner

    def text(self, column: str) -> np.ndarray:
        """The column as text; blank where it is empty or absent."""
        cells = self.table[column] if column in self.table else [""] * len(self.table)
        return np.array([as_name(cell) for cell in cells], dtype=object)

    def numbers(self, column: str, blank: float = np.nan) -> Floats:
        if column not in self.table:
            return np.full(len(self.table), blank)
        values = pd.to_numeric(self.table[column], errors="coerce").to_numpy(float, na_value=np.nan)
        if not pd.api.types.is_numeric_dtype(self.table[column]):
            self.refuse(np.isnan(values) & (self.text(column) != ""), f"{column} is not a number")
        return np.where(np.isnan(values), blank, values)

    def flags(self, column: str) -> Bools:
        words = [word.casefold() or "no" for word in self.text(column)]
        self.refuse(np.array([word not in _FLAGS for word in words], dtype=bool), f"{column} must be true or false")
        return np.array([_FLAGS.get(word, False) for word in words], dtype=bool)

    def refuse(self, wrong: Bools, cause: str) -> None:
        wrong = wrong & (self.members != "")  # A row without a name is at fault already.
        if wrong.any():
            self.faults.append(f"In the {self.title}, {cause}: member {listing(self.members[wrong].unique())}.")
