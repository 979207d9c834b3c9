"""Plain `runpp` on the user's net, by which our own power flow is checked at set-up."""

import hashlib
import pickle

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.control import run_control as run_controllers

from mosaik_dcop.plant.backends.pandapower.flow.regulators import active_controllers
from mosaik_dcop.plant.backends.pandapower.flow.through_runpp import quietly
from mosaik_dcop.plant.backends.pandapower.net_state import copy_net
from mosaik_dcop.plant.backends.pandapower.options import own_solver, physics, stored_options

_KEPT_NETS = 64
_known: dict[bytes, np.ndarray | None] = {}


def reference_voltage(net: pp.pandapowerNet, run_control: bool) -> np.ndarray | None:
    """Each bus's voltage in pu, or None if pandapower has no answer.

    A study sets up the same net many times, so the answer is kept by the net's content.
    """
    tables = {k: v for k, v in net.items() if isinstance(v, pd.DataFrame) and len(v.index)}
    run_control = run_control and bool(len(active_controllers(net)))
    try:
        content = pickle.dumps((tables, net.sn_mva, net.f_hz, stored_options(net), run_control))
    except (pickle.PicklingError, AttributeError, TypeError):  # a controller of a local class
        return _solve(net, run_control)
    if (key := hashlib.sha256(content).digest()) not in _known:
        if len(_known) >= _KEPT_NETS:
            _known.clear()
        _known[key] = _solve(net, run_control)
    return _known[key]


def _solve(normal: pp.pandapowerNet, run_control: bool) -> np.ndarray | None:
    solver = own_solver(normal)
    for options in [{}, *[solver] * bool(solver)]:
        net = copy_net(normal)
        net["user_pf_options"], net["controller"] = physics(net) | options, active_controllers(net)
        for each in net.controller.object:
            vars(each).pop("p_series_mw", None)
        solve = run_controllers if run_control else pp.runpp
        try:
            with quietly():
                solve(net, numba=False, lightsim2grid=False, tolerance_mva=1e-8)
        except Exception:  # whatever the cause, there is nothing to compare with
            continue
        return net.res_bus.vm_pu.to_numpy()
    return None
