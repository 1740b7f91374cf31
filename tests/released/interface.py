"""Lists what is public, a promise a line. To record additions: ``python -m tests.released.interface``."""

import inspect
import pkgutil
from pathlib import Path

import typer.main

from netdnem.cli import _app

RECORD = Path(__file__).with_name("interface.txt")
PACKAGES = ["netdnem", "netdnem.report", "netdnem.cosim", "feeders"]
OTHER_NAMES = ["netdnem.demo.demo_scenario"]
INTERNAL = {"background_kvar", "background_kw", "position", "tree"}  # of a Feeder, for our own modules


def _parameters(name, function):
    for place, one in enumerate(one for one in inspect.signature(function).parameters.values() if one.name != "self"):
        kind = f"at {place}" if one.kind == one.POSITIONAL_OR_KEYWORD else one.kind.name.lower()
        yield f"{name}({one.name}) {kind}, {'required' if one.default is one.empty else f'default {one.default!r}'}"


def _is_ours(kind):
    return kind.__module__.split(".")[0] in ("netdnem", "feeders")


def _python_lines(name):
    found = pkgutil.resolve_name(name)
    yield name
    # Users do not build results, or a three-phase feeder, themselves.
    if callable(found) and not {"tables", "circuit"} & set(inspect.signature(found).parameters):
        yield from _parameters(name, found)
    if inspect.isclass(found):
        inherited = {member for base in found.__mro__ if not _is_ours(base) for member in dir(base)}
        for member in sorted(set(dir(found)) - inherited - (INTERNAL if name == "feeders.Feeder" else set())):
            if not member.startswith("_") and member not in getattr(found, "__dataclass_fields__", ()):
                yield f"{name}.{member}"
                if inspect.isroutine(method := getattr(found, member)):
                    yield from _parameters(f"{name}.{member}", method)


def _command_lines():
    for name, command in typer.main.get_command(_app).commands.items():
        for one in command.params:
            words = [*one.opts, *one.secondary_opts] if one.param_type_name == "option" else [one.name.upper()]
            default = "required" if one.required else f"default {getattr(one.default, 'value', one.default)!s}"
            yield from (f"$ netdnem {name} {word}, {default}" for word in words)


def lines():
    names = [f"{package}.{name}" for package in PACKAGES for name in pkgutil.resolve_name(package).__all__]
    return {*(line for name in [*names, *OTHER_NAMES] for line in _python_lines(name)), *_command_lines()}


def recorded():
    return set(RECORD.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    RECORD.write_text("\n".join(sorted(recorded() | lines())) + "\n", encoding="utf-8")
