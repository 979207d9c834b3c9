"""What one step adds to the tables that only an unbalanced grid has."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from mosaik_dcop.plant.step_state import StepState
from mosaik_dcop.protocol import Elements, GridModel

_NONE = Elements((), np.zeros(0, int), ())


def if_unbalanced(elements: Callable[[GridModel], Elements]) -> Callable[[GridModel], Elements]:
    return lambda model: elements(model) if model.phases else _NONE


def buses(_: GridModel, state: StepState) -> Iterable[Any]:
    flow = state.observation.flow
    assert flow.phase_vm_pu is not None and flow.phase_voltage_pu is not None
    return *flow.phase_vm_pu.T, *np.angle(flow.phase_voltage_pu.T, deg=True), flow.unbalance_percent


def branches(model: GridModel, state: StepState) -> Iterable[Any]:
    return tuple(state.observation.flow.phase_i_ka(model).T)


def sources(_: GridModel, state: StepState) -> Iterable[Any]:
    made_mva = state.observation.flow.phase_source_mva
    assert made_mva is not None
    return *made_mva.real.T, *made_mva.imag.T


def generators(model: GridModel) -> Elements:
    """The infeeds, then the sources."""
    infeeds, sources = model.infeeds, model.sources
    return Elements(
        (*infeeds.table, *(each.table for each in sources)),
        np.array([*infeeds.index, *(each.index for each in sources)], int),
        (*infeeds.name, *(each.name for each in sources)),
    )


def set_points(_: GridModel, state: StepState) -> Iterable[Any]:
    devices = state.observation.flow.devices
    assert devices and devices.set_mva is not None
    return devices.set_mva.real, devices.set_mva.imag


def controls(model: GridModel, state: StepState) -> Iterable[Any]:
    seen = state.observation
    assert seen.flow.devices
    return seen.flow.devices.control_pos, ~np.isnan(seen.plan.control_pos)
