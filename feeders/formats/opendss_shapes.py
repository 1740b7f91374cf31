"""The load shapes that an OpenDSS circuit's loads and generators follow."""

from typing import Any

import numpy as np

from feeders.arrays import Floats
from feeders.phases.circuit import Shape

MAX_POINTS = 1_000_000  # of a shape with uneven hours, once evened

Shaped = tuple[tuple[str, str], complex]  # the shapes of active and reactive power, and the kVA that they multiply


class Shapes:
    def __init__(self, dss: Any) -> None:
        self.engine = dss.LoadShape
        self.found: dict[str, Shape] = {}

    def of_power(self, name: str, kva: complex, *, generates: bool = False) -> Shaped:
        """A shape of actual kW replaces the device's own. Reactive power follows it, unless it has a shape too."""
        if not (active := self._read(name, "PMult")):
            return ("", ""), 0j
        reactive = self._read(name, "QMult")
        if self.engine.UseActual():
            kvar = 1.0 if reactive else kva.imag / kva.real if kva.real else 0.0
            kva = complex(1.0, kvar) * (-1 if generates else 1)
        return (active, reactive or active), kva

    def of_pv(self, name: str, device: str, sunlit_kw: float, most_kw: float, kva: complex) -> Shaped:
        """The inverter caps the output, and keeps the power factor of the base solution."""
        if not (key := self._read(name, "PMult")):
            return ("", ""), 0j
        shape = self.found[key]
        if sunlit_kw * shape.values.max() > most_kw:
            key = f"{key} of {device}"
            self.found[key] = shape._replace(values=np.minimum(shape.values, most_kw / sunlit_kw))
        return (key, key), -sunlit_kw * complex(1.0, kva.imag / kva.real if kva.real else 0.0)

    def _read(self, name: str, part: str) -> str:
        """The key in `found`, or "" if there is no such shape."""
        if not name or name.lower() == "none":
            return ""
        key, shape = f"{name.lower()}{' (reactive)' * (part == 'QMult')}", self.engine
        shape.Name(name)
        if key not in self.found:
            values = np.array(getattr(shape, part)(), float)
            if not 0 < len(values) == shape.Npts() or (part == "QMult" and not values.any()):
                return ""
            step_hours = shape.HrInterval()
            self.found[key] = Shape(step_hours, values) if step_hours else _evened(np.array(shape.TimeArray()), values)
        return key


def _evened(hours: Floats, values: Floats) -> Shape:
    """The engine joins unevenly spaced points by straight lines."""
    steps = np.diff(hours)
    step_hours = max(steps[steps > 0].min(initial=1.0), hours[-1] / MAX_POINTS)
    return Shape(
        step_hours, np.interp(np.arange(1, max(round(hours[-1] / step_hours), 1) + 1) * step_hours, hours, values)
    )
