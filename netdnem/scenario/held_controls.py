"""Regulators and switched capacitors held at one position, which becomes part of the network."""

from dataclasses import replace

import numpy as np

from feeders.balanced.model import BalancedModel
from feeders.balanced.tree import per_unit_tree
from feeders.controls.discrete import Regulator, SwitchedCapacitor
from feeders.interface import FeederModel
from feeders.unbalanced.circuit import Element
from feeders.unbalanced.model import UnbalancedModel
from feeders.unbalanced.wires import wires_of


def with_tap_held(model: FeederModel, regulator: Regulator, ratio_pu: float) -> FeederModel:
    """The model with one of its regulators at this ratio for good."""
    others = tuple(one for one in model.controls.regulators if one is not regulator)
    model, raised = model.replace(controls=model.controls._replace(regulators=others)), ratio_pu / regulator.ratio_pu
    if isinstance(model, UnbalancedModel):
        element = element_of(model, regulator.branch)
        ends = [(bus, node) for bus, nodes in zip(element.buses, element.nodes, strict=True) for node in nodes]
        is_moved = [bus == regulator.bus and node in (regulator.phases or (node,)) for bus, node in ends]
        scale = np.where(is_moved, 1 / raised, 1.0)
        return with_element(model, element._replace(admittance=element.admittance * np.outer(scale, scale)))
    assert isinstance(model, BalancedModel)
    branches, name = model.branches.copy(), regulator.branch
    if branches.loc[name, "from_bus"] == regulator.bus:
        branches.loc[name, "ratio"] *= raised
    else:  # the table's ratio is at the other end, so the branch is referred through this one
        branches.loc[name, "ratio"] /= raised
        branches.loc[name, ["r_ohm", "x_ohm"]] *= raised**2
        branches.loc[name, ["g_from_us", "b_from_us", "g_to_us", "b_to_us"]] /= raised**2
    return model.replace(branch_table=branches, tree=per_unit_tree(branches, model.buses), differs_from_origin=True)


def with_switch_held(model: FeederModel, capacitor: SwitchedCapacitor, is_closed: bool) -> FeederModel:
    """The model with all steps of one of its capacitors closed, or all open, for good."""
    others = tuple(one for one in model.controls.capacitors if one is not capacitor)
    model = model.replace(controls=model.controls._replace(capacitors=others))
    assert capacitor.step_admittance is not None
    added = ((capacitor.steps if is_closed else 0) - capacitor.closed_steps) * capacitor.step_admittance
    if isinstance(model, UnbalancedModel):
        element = element_of(model, capacitor.capacitor)
        return with_element(model, element._replace(admittance=element.admittance + added))
    assert isinstance(model, BalancedModel)
    buses, bus = model.buses.copy(), capacitor.capacitor
    kva = 1e3 * buses["vn_kv"][bus] ** 2 * added.item().conjugate()
    buses.loc[bus, ["shunt_kw", "shunt_kvar"]] += [kva.real, kva.imag]
    return model.replace(bus_table=buses, tree=per_unit_tree(model.branches, buses), differs_from_origin=True)


def element_of(model: UnbalancedModel, name: str) -> Element:
    return next(one for one in model.circuit.elements if one.name == name)


def with_element(model: UnbalancedModel, element: Element) -> UnbalancedModel:
    """The model with this element in place of the one of its name, or else as a new one."""
    elements = {one.name: one for one in model.circuit.elements} | {element.name: element}
    circuit = replace(model.circuit, elements=list(elements.values()))
    return model.replace(circuit=circuit, wires=wires_of(circuit))
