"""Pricing mechanisms. Each states whom members respond to and which limits it sees; the one solver does the rest."""

from dataclasses import dataclass

from feeders.errors import InputError, suggestion
from netdnem.market import Market


@dataclass(frozen=True)
class Mechanism:
    name: str
    settlement: str
    sees_feeder: bool = False
    sees_meter_envelope: bool = False
    sees_member_envelopes: bool = True


MECHANISMS = {
    mechanism.name: mechanism
    for mechanism in (
        Mechanism("dnem", settlement="community-price"),
        Mechanism("network", settlement="proportional", sees_feeder=True, sees_meter_envelope=True),
    )
}


def find_mechanism(market: Market, has_feeder: bool) -> Mechanism:
    name = market.mechanism or ("network" if has_feeder else "dnem")
    if name not in MECHANISMS:
        raise InputError(f"Unknown mechanism '{name}'.{suggestion(name, MECHANISMS)}")
    return MECHANISMS[name]
