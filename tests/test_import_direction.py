"""Data flows one way: files → scenario → demand curves → prices → AC check → bills → tables and pictures."""

import ast
from pathlib import Path

ROOT = Path(__file__).parents[1]

# A module belongs to the longest name that fits it, and may import from its own layer and those above it here.
LAYERS = [
    ["feeders"],
    ["netdnem.version", "netdnem.timeline", "netdnem.market"],
    ["netdnem.clearing"],
    ["netdnem.community", "netdnem.mechanisms"],
    ["netdnem.settlement"],
    ["netdnem.inputs"],
    ["netdnem.band", "netdnem.holdings", "netdnem.site", "netdnem.scenario"],
    ["netdnem.inputs.from_network", "netdnem.inputs.scenario_series", "netdnem.inputs.scenario_file"],
    ["netdnem.results"],
    ["netdnem.running"],
    ["netdnem.studies"],
    ["netdnem.dayahead"],
    ["netdnem.cosim"],
    ["netdnem.report"],
    ["netdnem.demo", "netdnem.starter"],
    ["netdnem"],
    ["netdnem.cli", "netdnem.__main__"],
]
# `Result.save` writes the report, and loads it only then.
AGAINST_THE_FLOW = {("netdnem.results.result", "netdnem.report.writing")}


def layer_of(module):
    fitting = [
        (len(name), k) for k, names in enumerate(LAYERS) for name in names if f"{module}.".startswith(f"{name}.")
    ]
    return max(fitting)[1]


def imports():
    """Pairs of our modules, wherever in a file the import stands."""
    for path in [*ROOT.glob("feeders/**/*.py"), *ROOT.glob("netdnem/**/*.py")]:
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            targets = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
            if isinstance(node, ast.ImportFrom):
                assert not node.level, f"{module} has a relative import"
                folder = ROOT.joinpath(*node.module.split("."))
                is_module = {alias.name: any(folder.glob(f"{alias.name}.py")) for alias in node.names}
                targets = [f"{node.module}.{name}" if own else node.module for name, own in is_module.items()]
            yield from ((module, target) for target in targets if target.split(".")[0] in ("feeders", "netdnem"))


def test_imports_follow_the_flow_of_data():
    assert {pair for pair in imports() if layer_of(pair[1]) > layer_of(pair[0])} == AGAINST_THE_FLOW


def test_every_part_of_the_package_has_its_layer():
    parts = {f"netdnem.{path.stem}" for path in [*ROOT.glob("netdnem/[a-z]*.py"), *ROOT.glob("netdnem/[a-z]*/")]}
    assert parts - {"netdnem.py"} <= {name for names in LAYERS for name in names}
