"""What the engine is given of a model's script."""

import json
from pathlib import Path

import opendssdirect
import pytest
from dss import DSS

import netdnem
from feeders.formats.opendss import importer as opendss
from feeders.formats.opendss import script as opendss_script
from feeders.formats.opendss.engine import attempt, engine, isolated
from feeders.formats.opendss.syntax import parameters_in, resolved
from tests.unbalanced.models import STREET, written
from tests.unbalanced.shapes import shape_in

SHAPE = "new loadshape.s npts=2 interval=1 mult=[1 2]"


def files_after(commands):
    with engine() as dss:
        for command in commands:
            attempt(dss, command)
        return [path.name for path in Path(dss.Basic.DataPath()).rglob("*") if path.is_file()]


@pytest.mark.parametrize(
    "text",
    [
        "new generator.g bus1=b1 userm=absent",
        "new generator.g bus1=b1 ShaftM = absent",
        'new generator.g bus1=b1 "usermodel"=absent',
        "new generator.g bus1=b1 h=1 1 absent",
        "new generator.g bus1=b1\n~ userm=absent",
        "new generator.g bus1=b1\nuserm=absent",
        "new generator.g bus1=b1\ng.userm=absent",
        "new generator.g bus1=b1\nsolve\nGenerator.g.userm=absent",
        "new generator.g bus1=b1\nselect line.one\nset object=generator.g\nmore userm=absent",
        "new generator.g bus1=b1\nbatchedit generator..* userm=absent",
        "var @kind=generator\nnew @kind.g bus1=b1 userm=absent",
        "new storage.s bus1=b1 dyna=absent",
        "new pvsystem.p bus1=b1 usermodel=none.absent",
        "new capcontrol.c userm=absent",
    ],
)
def test_a_library_is_refused_however_it_is_named(text, tmp_path):
    with pytest.raises(netdnem.InputError, match="is not run"):
        netdnem.load_feeder(written(tmp_path, STREET + text))


@pytest.mark.parametrize(
    "text",
    [
        f"{SHAPE} action=dblsave",
        f"{SHAPE} act=S",
        f"{SHAPE}\nloadshape.s.action=d",
        f"var @do=sngsave\n{SHAPE} action=@do",
        "new tshape.t npts=2 interval=1 temp=[1 2] action=dblsave",
        "new priceshape.p npts=2 interval=1 price=[1 2] action=sngsave",
        "new energymeter.m line.one 1\nsolve\nedit energymeter.m line.one 1 zonedump",
        "new energymeter.m line.one 1\nsolve\nedit energymeter.m action=save",
        "new generator.g bus1=b1 kv=.4 kw=1 debug=yes",
        "new regcontrol.r transformer=t winding=2 ptratio=1.92 debugt=true",
        "new energymeter.m line.one 1\nsolve\nrephase startline=line.two phasedes=2",
    ],
)
def test_what_would_write_a_file_is_skipped(text, tmp_path):
    assert isolated(files_after, (STREET + text).splitlines())
    master = opendss.master_of(written(tmp_path, STREET + text))
    assert not isolated(files_after, [command.text for command in master.commands])
    assert master.skipped


def test_a_shape_is_still_normalised(tmp_path):
    assert shape_in(written(tmp_path, f"{STREET}{SHAPE} act=norm"), "s") == [0.5, 1]


def test_every_property_that_names_a_file_or_acts_is_known():
    """By the engine's own schema, so that a newer engine's additions show here."""
    api = DSS._api_util
    schema = json.loads(api.ffi.string(getattr(api, "lib_unpatched", api.lib).DSS_ExtractSchema(api.ctx, False)))
    listed = {kind["name"].lower(): kind["properties"] for kind in schema["classes"]}
    names = {kind: [one["name"].lower() for one in properties] for kind, properties in listed.items()}
    assert isolated(opendss._vocabulary).properties == names
    every = [(kind, one) for kind, properties in listed.items() for one in properties]
    files = {one["name"].lower() for _, one in every if "IsFilename" in one["flags"]}
    assert files == opendss_script._LIBRARIES | opendss_script._DATA_FILES
    acting = {kind for kind, one in every if one["type"].startswith("StringEnumAction")}
    assert acting == {*opendss_script._QUIET_ACTIONS, "fuse"}


@pytest.mark.parametrize("kind", ["load", "pvsystem", "linecode"])
def test_abbreviations_resolve_as_in_the_engine(kind):
    dss, known = opendssdirect.NewContext(), isolated(opendss._vocabulary).properties[kind]

    def after_setting(name):
        dss.Text.Commands(f"clear\nnew circuit.c\nnew {kind}.x")
        return attempt(dss, f"~ {name}=2") is None and dss.Element.ToJSON()

    for word in {name[:length] for name in known for length in (1, 2, 3)}:
        if resolved(word, known) not in opendss_script._LIBRARIES:
            assert after_setting(word) == after_setting(resolved(word, known))


@pytest.mark.parametrize(
    "text",
    ["a = 1, b=[1 2],c 'd e'=(f) g", "a=[1] , b=2", "a=1,,b=2", 'a="" b=2', "a=(1 2", "a=x(1 b=c/d // e", "[a]b"],
)
def test_parameters_are_split_as_in_the_engine(text):
    parser, theirs = opendssdirect.NewContext().Parser, []
    parser.CmdString(text)
    while (parameter := (parser.NextParam(), parser.StrValue()))[1]:
        theirs.append(parameter)
    assert [one[:2] for one in parameters_in(text)] == theirs


def test_a_model_that_never_ends_is_stopped_at_its_line(tmp_path, monkeypatch):
    endless = "new load.big bus1=b2 kv=.4 kw=5000 vminpu=0 vlowpu=0\nset maxiterations=2000000000\nallocateloads"
    opendss.master_of(written(tmp_path))  # the child has started
    monkeypatch.setenv("NETDNEM_OPENDSS_SECONDS", "1")
    with pytest.raises(netdnem.InputError, match=r"stopped at master.dss, line 12 \(`allocateloads`\)"):
        netdnem.load_feeder(written(tmp_path, STREET + endless))
