"""Pricing mechanisms. Each states what members respond to and which limits it sees; the one solver does the rest."""

from dataclasses import dataclass, replace
from enum import Enum, auto

from feeders.errors import InputError, suggestion
from netdnem.scenario.market import Market


class Signal(Enum):
    """What members respond to."""

    BUY_RATE = auto()  # with their loads alone: PV is never curtailed, and batteries stay idle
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

    @property
    def own_meters(self) -> bool:
        return self.signal is not Signal.COMMUNITY

    def responds_like(self, other: "Mechanism") -> bool:
        return replace(self, name=other.name, settlement=other.settlement) == other


PASSIVE = Mechanism("passive", Signal.BUY_RATE, "own-bill", sees_member_envelopes=False)
STANDALONE = Mechanism("standalone", Signal.OWN_TARIFF, "own-bill")

MECHANISMS = {
    mechanism.name: mechanism
    for mechanism in (
        PASSIVE,
        STANDALONE,
        Mechanism("pooled", Signal.OWN_TARIFF, "proportional"),
        Mechanism("dnem", Signal.COMMUNITY, "community-price"),
        Mechanism(
            "community-envelope",
            Signal.COMMUNITY,
            "fixed-reward",
            sees_meter_envelope=True,
            sees_member_envelopes=False,
        ),
        Mechanism("network", Signal.COMMUNITY, "proportional", sees_feeder=True, sees_meter_envelope=True),
    )
}


def find_mechanism(market: Market, has_feeder: bool) -> Mechanism:
    name = market.mechanism or ("network" if has_feeder else "dnem")
    if name not in MECHANISMS:
        raise InputError(f"Unknown mechanism '{name}'.{suggestion(name, MECHANISMS)}")
    return MECHANISMS[name]
