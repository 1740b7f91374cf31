"""A row of units under a header, as loggers and hand-made sheets have."""

import re

_UNIT = re.compile(r"[km]?(w|var|va)h?|kv|[km]?(ohms?|ω)(/k?m)?|p\.?u\.?|%|utc|\D{0,8}(/|per) ?[km]wh")
_NO_UNIT = re.compile(r"|[-–—]|units?|einheit|(dd|mm|yy)[dmyhs./: -]+|hh:mm(:ss)?")


def _bare(cell: str) -> str:
    return cell.strip("()[] ")


def is_units_row(row: list[str]) -> bool:
    """Whether a row holds nothing but units. One in the first column alone may be a name, such as ``MW``."""
    if not all(_UNIT.fullmatch(cell) or _NO_UNIT.fullmatch(cell) for cell in map(str.lower, map(_bare, row))):
        return False
    return any(_UNIT.fullmatch(_bare(cell).lower()) for cell in row[1:])


def with_units(header: list[str], units: list[str]) -> list[str]:
    """The headings with their units in brackets, unless they end in them already."""
    padded = [*map(_bare, units), *[""] * len(header)]
    return [
        heading
        if _NO_UNIT.fullmatch(unit.lower()) or re.search(rf"[ _(\[]{re.escape(unit)}[)\]]?$", heading, re.IGNORECASE)
        else f"{heading} ({unit})".lstrip()
        for heading, unit in zip(header, padded, strict=False)
    ]
