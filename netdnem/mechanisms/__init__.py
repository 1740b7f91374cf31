"""Pricing mechanisms. Each states whom members respond to and which limits it sees; the one solver does the rest."""

from dataclasses import dataclass
from enum import Enum, auto

from feeders.errors import InputError, suggestion
from netdnem.market import Market


class Signal(Enum):
    """What members respond to."""

    BUY_RATE = auto()
    OWN_TARIFF = auto()
    COMMUNITY = auto()


@dataclass(frozen=True)
class Mechanism:
    name: str
    signal: Signal
    settlement: str
    sees_feeder: bool = False
    sees_meter_envelope: bool = False
    sees_member_envelopes: bool = True


PASSIVE = Mechanism("passive", Signal.BUY_RATE, settlement="own-bill", sees_member_envelopes=False)
STANDALONE = Mechanism("standalone", Signal.OWN_TARIFF, settlement="own-bill")

MECHANISMS = {
    mechanism.name: mechanism
    for mechanism in (
        Mechanism("dnem", Signal.COMMUNITY, settlement="community-price"),
        Mechanism("network", Signal.COMMUNITY, settlement="proportional", sees_feeder=True, sees_meter_envelope=True),
    )
}


def find_mechanism(market: Market, has_feeder: bool) -> Mechanism:
    name = market.mechanism or ("network" if has_feeder else "dnem")
    if name not in MECHANISMS:
        raise InputError(f"Unknown mechanism '{name}'.{suggestion(name, MECHANISMS)}")
    return MECHANISMS[name]
