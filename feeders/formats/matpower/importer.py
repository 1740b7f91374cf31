"""Imports a MATPOWER case file. Buses keep their numbers, and branches are named by their ends."""

from collections import Counter
from pathlib import Path

import numpy as np

from feeders.errors import InputError, listing, raise_if_any
from feeders.formats.matpower.text import COLUMNS, OPTIONAL_COLUMNS, parse
from feeders.formats.network import Network, Remark
from feeders.formats.twoports import Branch, rating_kva

Rows = list[dict[str, float]]

_VOLTAGE_CONTROLLED, _REFERENCE, _ISOLATED = 2, 3, 4
_UNSTATED_KV = 1.0
_MAY_BE_INFINITE = {"QMAX", "QMIN", "RATE_A", "RATE_B", "RATE_C"}


def read_case(path: Path) -> Network:
    """Read a case of format version 2."""
    try:
        base_mva, matrices = parse(path.read_text(encoding="utf-8-sig", errors="replace"))
        tables = {
            name: [
                dict(zip(columns + OPTIONAL_COLUMNS.get(name, []), row, strict=False))
                for row in matrices.get(name, np.empty(0)).tolist()
            ]
            for name, columns in COLUMNS.items()
        }
        raise_if_any(_faults(tables))
    except InputError as error:
        raise InputError(*(f"{path.name}: {fault}" for fault in error.faults)) from None
    network = _buses(path.stem, tables["bus"])
    _add_generators(network, tables["gen"], tables["bus"])
    _add_branches(network, tables["branch"], base_mva)
    for row in (row for row in tables["dcline"] if row["BR_STATUS"] > 0):
        ends = _name(row["F_BUS"]), _name(row["T_BUS"])
        network.refusals += [Remark(bus, "-".join(ends), "DC lines are not modelled") for bus in ends]
    return network


def _faults(tables: dict[str, Rows]) -> list[str]:
    counts = Counter(row["BUS_I"] for row in tables["bus"])
    faults = []
    if repeated := [_name(bus) for bus, count in counts.items() if count > 1]:
        faults.append(f"mpc.bus has more than one row for bus {listing(repeated)}.")
    for name, rows in tables.items():
        ends = {row[end] for row in rows for end in ("GEN_BUS", "F_BUS", "T_BUS") if end in row}
        if unknown := sorted(ends - set(counts)):
            faults.append(f"mpc.{name} names bus {listing(map(_name, unknown))}, which mpc.bus lacks.")
        finite = [column for column in COLUMNS[name] if column not in _MAY_BE_INFINITE]
        if wrong := [k for k, row in enumerate(rows, 1) if not np.isfinite([row[c] for c in finite]).all()]:
            faults.append(f"mpc.{name} has a value that is not finite in row {listing(wrong)}.")
    return faults


def _buses(name: str, rows: Rows) -> Network:
    network = Network(name, {})
    for row in rows:
        bus = _name(row["BUS_I"])
        if row["BUS_TYPE"] == _ISOLATED:
            continue
        network.vn_kv[bus] = row["BASE_KV"] or _UNSTATED_KV
        network.load_kva[bus] = 1e3 * complex(row["PD"], row["QD"])
        network.shunt_kva[bus] = 1e3 * complex(row["GS"], -row["BS"])
        network.v_min_pu[bus], network.v_max_pu[bus] = row.get("VMIN", 0.0), row.get("VMAX", 0.0)
        if not row["BASE_KV"]:
            sentence = f"Buses without a baseKV are given {_UNSTATED_KV:g} kV, which changes no per-unit value"
            network.remarks.append(Remark(bus, bus, sentence))
    if isolated := [_name(row["BUS_I"]) for row in rows if row["BUS_TYPE"] == _ISOLATED]:
        network.notes.append(f"Buses of type 4 are left out, with their loads and branches: {listing(isolated)}.")
    return network


def _add_generators(network: Network, rows: Rows, buses: Rows) -> None:
    types = {row["BUS_I"]: row["BUS_TYPE"] for row in buses}
    for row in (row for row in rows if row["GEN_STATUS"] > 0):
        bus, bus_type = _name(row["GEN_BUS"]), types[row["GEN_BUS"]]
        if bus_type == _REFERENCE:
            network.slacks.append((bus, row["VG"]))
        elif bus_type == _VOLTAGE_CONTROLLED:
            sentence = "Generators that control a voltage are not modelled. Give their buses type 1 to fix Pg and Qg"
            network.refusals.append(Remark(bus, f"bus {bus}", sentence))
        else:
            network.generation_kva[bus] += 1e3 * complex(row["PG"], row["QG"])


def _add_branches(network: Network, rows: Rows, base_mva: float) -> None:
    idle = []
    for row in rows:
        from_bus, to_bus = _name(row["F_BUS"]), _name(row["T_BUS"])
        name, y_end, kva = f"{from_bus}-{to_bus}", 0.5j * row["BR_B"] * base_mva, rating_kva(1e3 * row["RATE_A"])
        if not row["BR_STATUS"]:
            idle.append(name)
        elif from_bus in network.vn_kv and to_bus in network.vn_kv:
            z = complex(row["BR_R"], row["BR_X"]) / base_mva
            ratio = row["TAP"] or 1.0
            network.branches.append(Branch(name, from_bus, to_bus, z, y_end, y_end, ratio, row["SHIFT"], kva, kva))
    if idle:
        network.notes.append(f"Out of service, and so left out: branch {listing(idle)}.")


def _name(number: float) -> str:
    return f"{number:.15g}"
