"""Reads the text of a MATPOWER case. Nothing is executed: statements are matched, and arithmetic is parsed."""

import ast
import math
import operator
import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from feeders.arrays import Floats
from feeders.errors import InputError, raise_if_any

# The leading columns of each matrix, under MATPOWER's names.
COLUMNS = {
    "bus": ["BUS_I", "BUS_TYPE", "PD", "QD", "GS", "BS", "BUS_AREA", "VM", "VA", "BASE_KV"],
    "gen": ["GEN_BUS", "PG", "QG", "QMAX", "QMIN", "VG", "MBASE", "GEN_STATUS"],
    "branch": ["F_BUS", "T_BUS", "BR_R", "BR_X", "BR_B", "RATE_A", "RATE_B", "RATE_C", "TAP", "SHIFT", "BR_STATUS"],
    "dcline": ["F_BUS", "T_BUS", "BR_STATUS"],
}
OPTIONAL_COLUMNS = {"bus": ["ZONE", "VMAX", "VMIN"]}  # those that follow
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {name: getattr(math, name) for name in ("sqrt", "sin", "cos", "tan", "acos", "asin", "atan")}
_CONSTANTS = {"pi": math.pi, "Inf": math.inf, "inf": math.inf}
_MOST_FAULTS = 10

_NO_EFFECT = re.compile(r"function\b.*|end|return|define_constants|\[[\w\s,~]*\]\s*=\s*idx_(bus|brch|gen|cost)")
_LITERAL = re.compile(r"mpc\.([\w.]+)\s*=\s*(\[[^\[\]]*\]|\{[^{}]*\}|'')")
_SCALAR = re.compile(r"(mpc\.baseMVA|[A-Za-z]\w*)\s*=(.+)")
_SLICE = r"mpc\.(bus|gen|branch)\(\s*:\s*,\s*(\w+|\[[\w\s,]+\])\s*\)"
_SCALING = re.compile(rf"{_SLICE}\s*=\s*{_SLICE}\s*\.?([*/].+)")
_CELL = re.compile(r"mpc\.(bus|gen|branch)\(\s*([1-9]\d*)\s*,\s*(\w+)\s*\)")


def parse(text: str) -> tuple[float, dict[str, Floats]]:
    """The base in MVA and the matrices, after the unit conversions with which distribution cases close."""
    case, faults = _Case(), []
    for line, statement in _statements(text):
        try:
            case.apply(statement, line)
        except InputError as error:
            faults += error.faults
        except (ArithmeticError, LookupError, RecursionError, MemoryError, SyntaxError, TypeError, ValueError):
            shown = " ".join(statement.split())[:80]
            faults.append(f"Line {line} is not a statement that can be applied without running the file: {shown!r}.")
    raise_if_any(faults[:_MOST_FAULTS])
    absent = [name for name in ("bus", "gen", "branch") if name not in case.matrices]
    faults = [f"It sets no mpc.{name}, as a MATPOWER case of version 2 does." for name in absent]
    if not 0 < case.scalars.get("mpc.baseMVA", 0) < math.inf:
        faults.append("It sets no mpc.baseMVA above 0.")
    raise_if_any(faults)
    return case.scalars["mpc.baseMVA"], case.matrices


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each statement with its first line, without comments, and with its strings emptied."""
    pieces: list[str] = []
    first = depth = commented = 0
    for number, line in enumerate(text.split("\n"), 1):
        commented = max(0, commented + (line.strip() == "%{") - (line.strip() == "%}"))
        code = "" if commented else re.sub(r"'[^']*'|\"[^\"]*\"", "''", line).partition("%")[0]
        code, continued, _ = code.partition("...")
        for piece in re.split(r"([\[\]{}();\n])", code + (" " if continued else "\n")):
            depth += (piece in ("[", "{", "(")) - (piece in ("]", "}", ")"))
            if piece in (";", "\n") and depth <= 0:
                if pieces:
                    yield first, "".join(pieces).strip()
                pieces, depth = [], 0
            elif pieces or piece.strip():
                first = first if pieces else number
                pieces.append(piece)
    if pieces:
        yield first, "".join(pieces)


class _Case:
    """The variables that the statements so far have set."""

    def __init__(self) -> None:
        self.scalars = dict(_CONSTANTS)
        self.matrices: dict[str, Floats] = {}

    def apply(self, statement: str, line: int) -> None:
        if match := _LITERAL.fullmatch(statement):
            if match[1] in COLUMNS:
                self.matrices[match[1]] = self._matrix(match[1], match[2][1:-1], line)
        elif match := _SCALING.fullmatch(statement):
            target, written, source, read, factors = match.groups()
            scaled = self.matrices[source][:, _columns(source, read)] * self._factor(factors)
            self.matrices[target][:, _columns(target, written)] = scaled
        elif match := _SCALAR.fullmatch(statement):
            self.scalars[match[1]] = self._value(_parsed(self._filled(match[2])))
        elif not _NO_EFFECT.fullmatch(statement):
            raise ValueError(statement)

    def _matrix(self, name: str, body: str, first_line: int) -> Floats:
        rows: list[list[float]] = []
        least = len(COLUMNS[name])
        for line, text in enumerate(body.split("\n"), first_line):
            for cells in filter(None, (row.replace(",", " ").split() for row in text.split(";"))):
                if len(cells) < least or (rows and len(cells) != len(rows[0])):
                    wanted = len(rows[0]) if rows else f"at least {least}"
                    raise InputError(f"Line {line}: a row of mpc.{name} has {len(cells)} cells, not {wanted}.")
                rows.append([self._cell(cell, line) for cell in cells])
        return np.array(rows) if rows else np.empty((0, least))

    def _cell(self, cell: str, line: int) -> float:
        try:
            return float(cell) if re.fullmatch(r"-?\d+(\.\d*)?", cell) else self._value(_parsed(cell))
        except (ArithmeticError, LookupError, SyntaxError, ValueError):
            raise InputError(f"Line {line}: the cell {cell[:40]!r} is not a number.") from None

    def _factor(self, factors: str) -> float:
        """The value of "* a / b". A sum outside brackets would be no factor."""
        product = leftmost = _parsed("1" + self._filled(factors))
        while isinstance(leftmost, ast.BinOp) and isinstance(leftmost.op, ast.Mult | ast.Div):
            leftmost = leftmost.left
        if not isinstance(leftmost, ast.Constant):
            raise ValueError(factors)
        return self._value(product)

    def _filled(self, expression: str) -> str:
        """With the number in the place of each reference to one cell."""
        return _CELL.sub(
            lambda cell: f"({self.matrices[cell[1]][int(cell[2]) - 1, _columns(cell[1], cell[3])[0]]})", expression
        )

    def _value(self, node: ast.expr) -> float:
        match node:
            case ast.Constant(value=int() | float() as value):
                return float(value)
            case ast.Name() | ast.Attribute():
                return self.scalars[ast.unparse(node)]
            case ast.UnaryOp(op, operand):
                return _OPERATORS[type(op)](self._value(operand))
            case ast.BinOp(left, op, right):
                return _OPERATORS[type(op)](self._value(left), self._value(right))
            case ast.Call(ast.Name(function), [argument], []):
                return _FUNCTIONS[function](self._value(argument))
        raise ValueError(node)


def _parsed(expression: str) -> ast.expr:
    """MATLAB's arithmetic is Python's, but for the sign of a power and the order in a chain of them."""
    if re.search(r"\^\s*[-+]?[\w.]+\s*\^|#", expression):
        raise ValueError(expression)
    return ast.parse(expression.strip().replace("^", "**"), mode="eval").body


def _columns(matrix: str, names: str) -> list[int]:
    words = re.findall(r"\w+", names)
    return [int(word) - 1 if re.fullmatch(r"[1-9]\d*", word) else COLUMNS[matrix].index(word) for word in words]
