"""The keys of a day-ahead case file."""

from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from feeders.errors import InputError
from netdnem.loading.schema import Rate
from netdnem.tabular.options import Section, SeriesFile, TableFile, TimeSection

Scale = Annotated[float, Field(ge=0)]


def _kind_of_temperature(value: Any) -> str:
    if isinstance(value, bool | list):
        raise InputError(f"A temperature is a number or a file, not {value!r:.60}.")
    try:
        float(value)
    except (TypeError, ValueError):
        return "<SeriesFile>"
    return "<number>"


Temperature = Annotated[
    Annotated[float, Tag("<number>")] | Annotated[SeriesFile, Tag("<SeriesFile>")], Discriminator(_kind_of_temperature)
]


class Forecasts(Section):
    load: SeriesFile | None = None
    pv: SeriesFile | None = None
    outside_c: Temperature | None = None


class MembersSection(Forecasts):
    """Its forecasts serve every scenario that has none of its own."""

    table: TableFile
    evs: TableFile | None = None
    appliances: TableFile | None = None
    heat_pumps: TableFile | None = None
    batteries: TableFile | None = None


class ScenarioSection(Forecasts):
    name: Annotated[str, Field(min_length=1)]
    probability: float | None = None
    load_scale: Scale = 1.0
    pv_scale: Scale = 1.0


class PricesSection(Section):
    table: SeriesFile | None = None
    balancing: Literal["imbalance-prices", "flat-fee"] = "imbalance-prices"
    buy: Rate | None = None
    sell: Rate | None = None
    up: Rate | None = None
    down: Rate | None = None
    network_charge: Rate = 0.0
    balancing_fee_import: Rate = 0.0
    balancing_fee_export: Rate = 0.0

    @property
    def needed(self) -> tuple[str, ...]:
        return ("buy", "sell") if self.balancing == "flat-fee" else ("buy", "sell", "up", "down")

    @model_validator(mode="after")
    def _every_price(self) -> Self:
        if self.table is None and (absent := [f"`{key}`" for key in self.needed if getattr(self, key) is None]):
            other_way = ', or set `balancing = "flat-fee"`' if None not in (self.buy, self.sell) else ""
            raise ValueError(f"give {', '.join(absent)}, or a `table` that holds them{other_way}")
        return self


class FeederSection(Section):
    source: TableFile
    buses: TableFile | None = None
    vn_kv: float | None = None
    slack_bus: str | None = None
    v_slack_pu: float | None = None
    controls: str | None = None
    load_scale: float | None = None
    v_min_pu: float = 0.95
    v_max_pu: float = 1.05
    background: bool = True
    hold_limits: bool = False


class CaseFile(Section):
    format_version: Literal[1] = 1
    time: TimeSection = TimeSection()
    members: MembersSection
    prices: PricesSection
    scenario: list[ScenarioSection] = Field(default_factory=list)
    feeder: FeederSection | None = None

    @model_validator(mode="after")
    def _distinct_scenarios(self) -> Self:
        names = [scenario.name for scenario in self.scenario]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ValueError(f"two scenarios are called '{repeated[0]}'")
        if len({scenario.probability is None for scenario in self.scenario}) > 1:
            raise ValueError("give every scenario a `probability`, or none")
        return self
