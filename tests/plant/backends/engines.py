"""The backends under test. To test another one, add it to `ENGINES`."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pandapower as pp

from mosaik_dcop.plant.backends.registry import load_backend
from tests.plant.backends.three_phases import ThreePhaseFeeder, phase_voltages
from tests.results.cases import feeder


def by_the_registry(folder):
    return load_backend("grid.json", folder)


@dataclass(frozen=True)
class Engine:
    feeder: Callable
    """Takes `loads_mw`, `tie` and `infeeds_mw`, and gives the grid as a user would. If the engine
    is `unbalanced`, it also takes `shares`: each phase's share of every load."""
    solve_replay: Callable
    """From what `Grid.replay` gives to each bus's voltage in pu, by the plain engine."""
    reopen: Callable = by_the_registry
    """From a result folder to the backend of the grid that it stores."""
    unbalanced: bool = False


def pandapower_feeder(loads_mw, tie=False, infeeds_mw=(), needs_runpp=False):
    net = feeder(loads_mw, tie)
    for p_mw in infeeds_mw:
        pp.create_sgen(net, len(loads_mw), p_mw)
    if needs_runpp:  # a temperature-dependent power flow, in which no line takes part
        net.line["tdpf"], net.line["conductor_outer_diameter_m"] = False, 0.03
        pp.set_user_pf_options(net, tdpf=True)
    return net


def plain_runpp(net):
    pp.runpp(net, numba=False)
    return net.res_bus.vm_pu.to_numpy()


ENGINES = {
    "pandapower": Engine(pandapower_feeder, plain_runpp),
    "pandapower through runpp": Engine(partial(pandapower_feeder, needs_runpp=True), plain_runpp),
    "three phases": Engine(
        ThreePhaseFeeder,
        lambda state: abs(phase_voltages(*state)).mean(1),
        # The registry knows no backend that exists only in the tests.
        lambda folder: ThreePhaseFeeder(**json.loads((folder / "grid.json").read_text())),
        unbalanced=True,
    ),
}
