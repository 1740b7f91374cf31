"""What a user may write for an inverter: a preset's name, ``none``, or a table of keys."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Annotated, Any, Self, TypeAlias

from pydantic import Field, model_validator

from feeders.controls.inverters import InverterFunction, InverterUnit
from feeders.controls.presets import PRESETS, InverterSetting, tan_phi_curve
from feeders.errors import InputError, listing, suggestion
from netdnem.tabular.options import Section, inline_table
from netdnem.tabular.validation import validated

InverterSpec: TypeAlias = str | Mapping[str, Any]
Setting: TypeAlias = InverterSetting | InverterUnit  # the latter is a network's own, which went with its PV

NONE = "none"

_Points = tuple[tuple[float, float], ...]


class InverterKeys(Section):
    """Curves of the user's own. Those that are given take the place of the preset's."""

    preset: str | None = None
    volt_var: _Points | None = None
    volt_watt: _Points | None = None
    power_factor: float | None = None
    cos_phi: _Points | None = None
    rated_volts: Annotated[float, Field(gt=0)] | None = None
    vars_at_night: bool = True

    @model_validator(mode="after")
    def _curves_make_sense(self) -> Self:
        given = [key for key in ("volt_var", "power_factor", "cos_phi") if getattr(self, key) is not None]
        if len(given) > 1:
            raise ValueError(f"reactive power follows one rule, so give only one of {listing(given)}")
        if not given and self.volt_watt is None and self.preset is None:
            raise ValueError("give a `preset`, `volt_var`, `volt_watt`, `power_factor` or `cos_phi`")
        _check_voltage_curve("volt_var", self.volt_var or (), -1)
        _check_voltage_curve("volt_watt", self.volt_watt or (), 0)
        if any(not 0 <= power <= 1 for power, _ in self.cos_phi or ()) or not _rises(self.cos_phi or ()):
            raise ValueError("the powers of `cos_phi` are shares of the kVA, from 0 to 1, and must rise")
        if any(not 0 < abs(factor) <= 1 for _, factor in self._factors()):
            raise ValueError("a power factor is above 0 and at most 1, or negative to inject reactive power")
        return self

    def _factors(self) -> _Points:
        return self.cos_phi or () if self.power_factor is None else ((0.0, self.power_factor),)

    def setting(self) -> InverterSetting:
        base = InverterSetting(InverterFunction()) if self.preset is None else _preset(self.preset)
        curves = {} if self.volt_watt is None else {"volt_watt": self.volt_watt}
        if self.volt_var is not None or self._factors():
            tan_phi = tan_phi_curve(self._factors()) if self._factors() else ()
            curves |= {"volt_var": self.volt_var or (), "watt_tan_phi": tan_phi}
        small = base.small and (base.small[0], base.small[1]._replace(**curves))
        rated_volts = self.rated_volts or base.rated_volts
        return InverterSetting(base.function._replace(**curves), rated_volts, small, self.vars_at_night)


def setting_of(spec: object) -> Setting | None:
    """None for ``none``. Text with an equals sign is read as a TOML table, as in ``power_factor = 0.95``."""
    if spec is None or isinstance(spec, InverterSetting | InverterUnit):
        return spec
    if isinstance(spec, str) and "=" in spec:
        spec = inline_table(spec)
    if isinstance(spec, str):
        return None if spec.strip().casefold() == NONE else _preset(spec)
    if not isinstance(spec, Mapping):
        raise InputError(f"An inverter is a preset's name, 'none' or a table of keys, not {spec!r:.60}.")
    return validated(InverterKeys, dict(spec)).setting()


def inverter_unit(spec: object, name: str, kva: float, vn_kv: float) -> InverterUnit | None:
    """The inverter of this rating at a bus of this line-to-line base; None for ``none``."""
    setting = setting_of(spec)
    if not isinstance(setting, InverterUnit):
        return setting and setting.unit(name, kva, vn_kv)
    grown = kva / (setting.kva or kva)
    return setting._replace(
        name=name,
        kva=float(kva),
        volt_watt_kw=setting.volt_watt_kw and setting.volt_watt_kw * grown,
        most_kvar=(setting.most_kvar[0] * grown, setting.most_kvar[1] * grown),
        kva_is_assumed=False,
    )


def _preset(name: str) -> InverterSetting:
    if (setting := PRESETS.get(name.strip().casefold())) is None:
        hint = suggestion(name, PRESETS) or f" The presets are {listing(PRESETS, 20)}."
        raise InputError(f"There is no inverter preset {name!r:.60}.{hint}")
    return setting


def _rises(curve: _Points) -> bool:
    return all(left[0] < right[0] or left == right for left, right in pairwise(curve))


def _check_voltage_curve(key: str, curve: _Points, least: float) -> None:
    if any(not 0 < voltage < 2 for voltage, _ in curve) or not _rises(curve):
        raise ValueError(f"the voltages of `{key}` are in per unit, and must rise")
    if any(not least <= share <= 1 for _, share in curve):
        raise ValueError(f"the powers of `{key}` are shares of the kVA, from {least} to 1")
    if any(right[1] > left[1] for left, right in pairwise(curve)):
        raise ValueError(f"`{key}` must fall as the voltage rises, since power above 0 is injected")
