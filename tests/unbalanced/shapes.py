"""A load shape as the engine holds it after our reading of a model."""

from feeders.formats.opendss import importer as opendss
from feeders.formats.opendss.engine import engine


def shape_in(path, name):
    master = opendss.master_of(path)
    with engine(master.files) as dss:
        for command in master.commands:
            dss.Text.Command(command.text)
        dss.LoadShape.Name(name)
        return list(dss.LoadShape.PMult())
