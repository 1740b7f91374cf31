"""The voltage and loading limits that a network's file states."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

RATE_THEM = "`default_line_amps` rates them."


class FileLimits(NamedTuple):
    """Only what the file states. The slack bus is left out, since no limit applies to it."""

    v_min_pu: Mapping[str, float]  # by bus
    v_max_pu: Mapping[str, float]
    loading_percent: Mapping[str, float]  # by branch, where it is not 100
    in_use: bool = False

    def note(self) -> str:
        parts = [
            f"{what} of {_span(values.values())} {unit} {len(values):,} {nouns[len(values) > 1]}"
            for what, values, unit, nouns in (
                ("a lowest voltage", self.v_min_pu, "pu at", ("bus", "buses")),
                ("a highest voltage", self.v_max_pu, "pu at", ("bus", "buses")),
                ("a highest loading", self.loading_percent, "% on", ("branch", "branches")),
            )
            if values
        ]
        if not self.in_use:
            return f"The file states limits that apply only with `file_limits`: {'; '.join(parts)}."
        derated = " Loading is given in percent of what the file allows." if self.loading_percent else ""
        return f"The file's own limits apply: {'; '.join(parts)}.{derated}"


def _span(values: Iterable[float]) -> str:
    ordered = sorted(values)
    return " to ".join(dict.fromkeys([f"{ordered[0]:g}", f"{ordered[-1]:g}"]))
