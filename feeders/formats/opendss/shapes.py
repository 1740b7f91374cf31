"""What in an OpenDSS circuit changes over time, and how the engine has to be asked for it."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from feeders.errors import listing
from feeders.unbalanced.circuit import Schedule, Span

_MODES = ("yearly", "daily", "duty")
_SET_MODE = re.compile(r"^(?:set|solve)\s.*\bmode\s*=\s*[\"']?(y|da|du)", re.I)
_DISPATCHERS = ("gendispatcher", "espvlcontrol")
_SHAPED = ("load", "pvsystem", "generator", "storage", "indmach012", "vsource", "storagecontroller")

Followed = dict[str, tuple[str, str]]  # by mode: an element's shape of power, and that of temperature


def schedule_of(dss: Any, names: Sequence[str], commands: Sequence[str]) -> Schedule | None:
    """The schedule of the elements in service, or None if none of them has a shape."""
    shapes = {name: _followed(dss, name) for name in names if _kind(name) in _SHAPED}
    if not (mode := _mode(list(shapes.values()), commands)):
        return None
    used = {name: _in_mode(name, own, mode) for name, own in shapes.items()}
    of_power, of_temperature = ({pair[part] for pair in used.values()} - {""} for part in (0, 1))
    classes = [*(f"loadshape.{name}" for name in of_power), *(f"tshape.{name}" for name in of_temperature)]
    spans = {span for name in classes if (span := _span(dss, name))}
    in_kw = {name for name in of_power if _value(dss, f"loadshape.{name}", "useactual") in ("yes", "true")}
    in_place = _in_place(dss, names)
    idle = [name for name, own in shapes.items() if any(map(any, own.values())) and not any(used[name])]
    sources = [name for name in names if _kind(name) == "vsource"]
    with_cvr = [name for name in names if _kind(name) == "load" and _value(dss, name, "cvrcurve")]
    sentences = {
        f"These have no shape for OpenDSS's {mode} mode, so they follow none": idle,
        "Over time these loads keep their `CVRwatts` and `CVRvars`; their `CVRcurve` is not followed": with_cvr,
        f"These sources follow the shape of {sources[0]}, not their own": [
            name for name in sources if used[name] != used[sources[0]]
        ],
    }
    return Schedule(
        mode,
        sorted(spans),
        _leaders(dss, [name for name in names if _kind(name) == "load"], shapes, in_kw),
        in_place,
        _locking_commands(dss),
        [f"{sentence}: {listing(some, 4)}." for sentence, some in sentences.items() if some],
    )


def _kind(name: str) -> str:
    return name.partition(".")[0]


def _value(dss: Any, name: str, key: str) -> str:
    kind, _, own_name = name.partition(".")
    dss.Circuit.SetActiveClass(kind)
    dss.ActiveClass.Name(own_name)
    value = dss.Properties.Value(key).lower()
    return "" if value == "none" else value


def _followed(dss: Any, name: str) -> Followed:
    is_pv = _kind(name) == "pvsystem"
    return {mode: (_value(dss, name, mode), _value(dss, name, f"t{mode}") if is_pv else "") for mode in _MODES}


def _mode(shapes: list[Followed], commands: Sequence[str]) -> str:
    """The last mode that the script sets, if it has shapes; or else the first of `_MODES` that has its own."""
    found = [match[1].lower() for command in commands if (match := _SET_MODE.match(command))]
    stated = [mode for mode in _MODES if found and mode.startswith(found[-1])]
    for mode in stated:
        if any(any(own[mode]) or any(own["daily"]) for own in shapes):
            return mode
    # The engine copies a load's daily shape to its yearly one.
    if any(any(own["yearly"]) and own["yearly"] != own["daily"] for own in shapes):
        return "yearly"
    return next((mode for mode in ("daily", "duty") if any(any(own[mode]) for own in shapes)), "")


def _in_mode(name: str, own: Followed, mode: str) -> tuple[str, str]:
    """The daily shape stands in for a missing one, except in a generator's year."""
    if mode == "yearly" and _kind(name) == "generator":
        return own[mode]
    return own[mode][0] or own["daily"][0], own[mode][1] or own["daily"][1]


def _span(dss: Any, name: str) -> Span | None:
    """None for a single point, which never changes."""
    count, step_s = int(_value(dss, name, "npts")), 3600 * float(_value(dss, name, "interval"))
    if count < 2:
        return None
    if step_s:
        return Span(round(step_s, 3), round(count * step_s, 3))
    seconds = np.round(3600 * np.array(re.findall(r"[^\s,\[\]()]+", _value(dss, name, "hour")), float))
    gaps = np.diff(seconds)
    return Span(float(gaps[gaps > 0].min(initial=3600)), float(seconds.max(initial=1)))


def _in_place(dss: Any, names: Sequence[str]) -> list[str]:
    """The devices whose power depends on the rest of the circuit, or on the past."""
    is_dispatched = any(_kind(name) in _DISPATCHERS for name in names)
    return [
        name
        for name in names
        if _kind(name) in ("storage", "indmach012")
        or (_kind(name) == "generator" and (is_dispatched or _value(dss, name, "usefuel") in ("yes", "true")))
        or (_kind(name) in ("generator", "pvsystem") and _value(dss, name, "model") != "1")
    ]


def _leaders(
    dss: Any, loads: list[str], shapes: dict[str, Followed], in_kw: set[str]
) -> dict[str, tuple[str, complex]]:
    """Loads that differ only in size follow the first of them. A shape of actual kW knows no size."""
    first: dict[object, tuple[str, float, float]] = {}
    leaders, load = {}, dss.Loads
    for name in loads:
        load.Name(name.partition(".")[2])
        kw, kvar, own = load.kW(), load.kvar(), tuple(shape for shape, _ in shapes[name].values())
        if not in_kw.intersection(own):
            settings = own, load.Status(), load.Growth(), load.Model(), kw == 0, kvar == 0
            leader, its_kw, its_kvar = first.setdefault(settings, (name, kw, kvar))
            leaders[name] = leader, complex(kw / its_kw if kw else 1, kvar / its_kvar if kvar else 1)
    return leaders


def _locking_commands(dss: Any) -> list[str]:
    commands = []
    for name, winding in [(control.Transformer(), control.TapWinding()) for control in dss.RegControls]:
        if name in dss.Transformers.AllNames():
            dss.Transformers.Name(name)
            dss.Transformers.Wdg(winding)
            commands.append(f"edit transformer.{name} wdg={winding} tap={dss.Transformers.Tap()!r}")
    for name in [control.Capacitor() for control in dss.CapControls]:
        dss.Capacitors.Name(name)
        states = dss.Capacitors.States()
        commands.append(f"{'close' if any(states) else 'open'} capacitor.{name} 1")
        commands.append(f"edit capacitor.{name} states=[{' '.join(map(str, states))}]")
    return commands
