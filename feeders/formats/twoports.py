"""Branches as two-ports in per unit, and the exact reductions that a radial model needs."""

from collections.abc import Sequence
from math import inf
from typing import NamedTuple, Self


class Branch(NamedTuple):
    """An ideal transformer at the from end, then a pi section, in per unit of 1 MVA and the buses' nominal voltages."""

    name: str
    from_bus: str
    to_bus: str
    z: complex = 0j
    y_from: complex = 0j
    y_to: complex = 0j
    ratio: float = 1.0
    shift_degree: float = 0.0  # changes no magnitude in a tree, but decides whether parallel branches can merge
    max_from_kva: float = inf
    max_to_kva: float = inf
    max_loading_percent: float = 100.0  # of those ratings, that the file allows

    @property
    def is_switch(self) -> bool:
        """Whether it only ties two buses to one voltage."""
        return self.z == self.y_from == self.y_to == self.shift_degree == 0 and self.ratio == 1

    def turned(self) -> Self:
        """The same two-port seen from its other end."""
        squared = self.ratio**2
        return self._replace(
            from_bus=self.to_bus,
            to_bus=self.from_bus,
            z=self.z * squared,
            y_from=self.y_to / squared,
            y_to=self.y_from / squared,
            ratio=1 / self.ratio,
            shift_degree=-self.shift_degree,
            max_from_kva=self.max_to_kva,
            max_to_kva=self.max_from_kva,
        )

    def open_admittance(self) -> complex:
        """What the from bus sees while the to end is open."""
        return (self.y_from + self.y_to / (1 + self.z * self.y_to)) / self.ratio**2


def can_merge(branches: Sequence[Branch]) -> bool:
    """Whether parallel branches, all running the same way, equal one branch."""
    same_shift = all((branch.shift_degree - branches[0].shift_degree) % 360 == 0 for branch in branches)
    return same_shift and all(branch.z for branch in branches) and sum(1 / (b.z * b.ratio) for b in branches) != 0


def merged(branches: Sequence[Branch]) -> Branch:
    """The branch whose admittance matrix is the sum of theirs. It is full when the first of them is."""
    ratio = branches[0].ratio
    mutual = [ratio / (branch.z * branch.ratio) for branch in branches]
    series = sum(mutual)
    shares = [abs(part / series) for part in mutual]
    full_kva = [min(b.max_from_kva, b.max_to_kva) / share for b, share in zip(branches, shares, strict=True)]
    allowed = min(kva * branch.max_loading_percent for kva, branch in zip(full_kva, branches, strict=True))
    return branches[0]._replace(
        max_loading_percent=round(allowed / min(full_kva), 9) if allowed < inf else 100.0,
        name=" + ".join(branch.name for branch in branches),
        z=1 / series,
        y_from=sum((1 / branch.z + branch.y_from) * (ratio / branch.ratio) ** 2 for branch in branches) - series,
        y_to=sum(1 / branch.z + branch.y_to for branch in branches) - series,
        max_from_kva=min(branch.max_from_kva / share for branch, share in zip(branches, shares, strict=True)),
        max_to_kva=min(branch.max_to_kva / share for branch, share in zip(branches, shares, strict=True)),
    )


def rating_kva(kva: float) -> float:
    """Formats write "no rating" as 0 or as a blank."""
    return kva if kva > 0 else inf
