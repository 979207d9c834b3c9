"""Scenarios on one bus, where there are no losses and the answers can be worked out on paper."""

from unittest import mock

import pandapower as pp

import mosaik_dcop
from mosaik_dcop.plant.backends.registry import backend_of
from mosaik_dcop.plant.plant import Plant
from mosaik_dcop.plant.settings.grid import GridSettings
from tests.plant.nets import empty_net

UNDAMPED = {"load_damping": 0}


def given(net):
    """While this lasts, every scenario's grid is `net`."""
    return mock.patch("mosaik_dcop.plant.backends.pandapower.loading.load_net", return_value=net)


def one_bus(*loads_mw, external=False, infeed_mw=0):
    net = empty_net()
    pp.create_bus(net, 20.0)
    for p_mw in loads_mw:
        pp.create_load(net, 0, p_mw)
    if external:
        pp.create_ext_grid(net, 0)
    if infeed_mw:
        pp.create_sgen(net, 0, infeed_mw)
    return net


def machine(p_max_mw=10, **keys):
    return {"bus": 0, "p_max_mw": p_max_mw, **keys}


def plant(net, step_s, **settings):
    return Plant(backend_of(net), GridSettings.model_validate(settings), step_s)


def states(net, step_s, steps, **settings):
    """The steps of a grid that nobody controls."""
    grid, found = plant(net, step_s, **settings), []
    for step in range(steps):
        grid.begin_step(step * step_s)
        found.append(grid.state())
    return found


def trips(found):
    return [each.text for state in found for each in state.events if each.kind == "trip"]


def run(net, **scenario):
    with given(net):
        return mosaik_dcop.run({"grid": "net.json", **scenario})
