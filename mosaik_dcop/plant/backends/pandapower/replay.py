"""Rebuild a plain pandapower net in a recorded state."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.results import init_results

from mosaik_dcop.plant.backends.interface import Grid, Injections, Topology
from mosaik_dcop.plant.backends.pandapower.flow.through_runpp import Runpp
from mosaik_dcop.plant.backends.pandapower.net_state import WorkingNet
from mosaik_dcop.plant.backends.pandapower.options import option
from mosaik_dcop.protocol import Mode

_BRANCH_RESULTS = {
    "line": {
        name: name for name in ("p_from_mw", "q_from_mvar", "p_to_mw", "i_ka", "loading_percent")
    },
    "trafo": {
        "p_hv_mw": "p_from_mw",
        "q_hv_mvar": "q_from_mvar",
        "p_lv_mw": "p_to_mw",
        "loading_percent": "loading_percent",
    },
}


def solved_net(
    normal: pp.pandapowerNet,
    grid: Grid,
    state: tuple[Topology, Injections],
    voltage: np.ndarray,
    tap_pos: np.ndarray,
    controls: Iterable[tuple[Any, ...]],
) -> pp.pandapowerNet:
    """The net in a state that is known to give `voltage`, with all of `runpp`'s results."""
    working, (topology, injections) = WorkingNet(normal, grid), state
    # `runpp` may have let go of a gen's voltage at its Q limit.
    found_pu = abs(voltage[grid.source_bus])
    is_off = topology.source_holds_voltage & (abs(found_pu - injections.source_vm_pu) > 1e-9)
    vm_pu = np.where(is_off, found_pu, injections.source_vm_pu)
    working.set_topology(topology)
    working.set_injections(replace(injections, source_vm_pu=vm_pu))
    working.drop_spare_rows(topology)
    net = copy.copy(working.net)
    if len(tap_pos):
        net.trafo["tap_pos"], net.trafo3w["tap_pos"] = np.split(tap_pos, [len(net.trafo)])
    for table, index, column, value in controls:
        cells = net[table][column]
        net[table][column] = cells.mask(
            cells.index == index, bool(value) if cells.dtype == bool else value
        )
    if option(normal, "distributed_slack"):  # only one slack has kept its angle
        degree = np.angle(voltage[net.bus.index.get_indexer(net.ext_grid.bus)], deg=True)
        net.ext_grid["va_degree"] = np.where(np.isnan(degree), net.ext_grid.va_degree, degree)
    if not Runpp(normal, working)(net):  # a blackout or a divergence
        init_results(net)
        net["converged"] = False
    return net


def net_in_state(
    normal: pp.pandapowerNet, grid: Grid, rows: Mapping[str, pd.DataFrame]
) -> pp.pandapowerNet:
    """`rows` holds one step of the result tables, by table name."""
    sources, loads, buses = rows["sources"], rows["loads"], rows["buses"]
    mode = np.array([Mode[name.upper()] for name in sources["mode"]], np.int8)
    closed, holds = rows["switches"].closed.to_numpy(), sources.holds_voltage.to_numpy()
    injections = Injections(
        ((loads.demand_mw + 1j * loads.demand_mvar) * loads.served_share).to_numpy(),
        _power_mva(rows["infeeds"]),
        _power_mva(sources),
        sources.vm_set_pu.to_numpy(),
    )
    net = solved_net(
        normal,
        grid,
        (Topology(closed, mode, holds, buses.island.to_numpy()), injections),
        (buses.vm_pu * np.exp(1j * np.radians(buses.va_degree))).to_numpy(),
        rows["taps"].tap_pos.to_numpy(),
        rows["controls"][["element", "index", "column", "value"]].itertuples(index=False),
    )
    _write_recorded_results(net, rows)
    return net


def _power_mva(rows: pd.DataFrame) -> np.ndarray:
    return np.nan_to_num(rows.p_mw.to_numpy()) + 1j * np.nan_to_num(rows.q_mvar.to_numpy())


def _write_recorded_results(net: pp.pandapowerNet, rows: Mapping[str, pd.DataFrame]) -> None:
    for column in ("vm_pu", "va_degree"):
        net.res_bus[column] = rows["buses"][column].to_numpy()
    for column in ("p_mw", "q_mvar"):
        net.res_load[column] = rows["loads"][column].to_numpy()[: len(net.load)]
    for table, columns in _BRANCH_RESULTS.items():
        recorded = rows["branches"][rows["branches"].element == table].set_index("index")
        live = recorded[recorded.i_ka > 0]
        for column, ours in columns.items():
            net[f"res_{table}"].loc[live.index, column] = live[ours]
