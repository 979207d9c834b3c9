"""Small nets whose answers can be worked out on paper."""

import copy
import functools
import itertools

import pandapower as pp

from mosaik_dcop.plant.backends.registry import backend_of
from mosaik_dcop.plant.plant import Plant
from mosaik_dcop.plant.settings.grid import GridSettings

_empty_net = functools.cache(pp.create_empty_network)


def empty_net(**keys):
    """A copy takes a twentieth of the time of a new one."""
    return copy.deepcopy(_empty_net(**keys))


def feeder(loads_mw=(1, 1, 1, 1), tie=False, switches=()):
    """Bus 0 has the external grid, line k joins buses k and k + 1, and load k is at bus k + 1.

    The tie runs from the last bus back to bus 0. `switches` lists (line, bus).
    """
    net = empty_net()
    buses = pp.create_buses(net, len(loads_mw) + 1, 20.0)
    pp.create_ext_grid(net, 0)
    ends = [*itertools.pairwise(buses), *[(buses[-1], 0)] * tie]
    pp.create_lines_from_parameters(net, *zip(*ends, strict=True), 1.0, 0.4, 0.3, 0.0, 0.4)
    pp.create_loads(net, buses[1:], list(loads_mw), [0.2 * mw for mw in loads_mw])
    for line, bus in switches:
        pp.create_switch(net, bus, line, "l")
    if tie and switches:
        pp.create_switch(net, 0, len(loads_mw), "l", closed=False)
    elif tie:
        net.line.loc[len(loads_mw), "in_service"] = False
    return net


def plant_at_start(net, **settings):
    plant = Plant(backend_of(net), GridSettings.model_validate(settings), step_s=900)
    plant.begin_step(0)
    return plant


def fault(at=0, repair_after=None, **element):
    return {"at": at, "fault": element, "repair_after": repair_after}


@functools.cache
def _substation():
    net = feeder()
    net.ext_grid.at[0, "bus"] = pp.create_bus(net, 110)
    pp.create_transformer(net, 5, 0, "25 MVA 110/20 kV")
    return net


def substation():
    """`feeder`, with its external grid at bus 5, behind a transformer with a tap and a shift."""
    return copy.deepcopy(_substation())
