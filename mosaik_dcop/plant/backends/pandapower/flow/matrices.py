"""pandapower's own matrices. This is the only module that touches its private parts."""

import copy
import warnings
from dataclasses import dataclass

import numpy as np
import pandapower as pp
from pandapower.auxiliary import _init_runpp_options
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch, idx_bus, idx_gen
from pandapower.pypower.makeSbus import makeSbus
from pandapower.pypower.makeYbus import branch_vectors

from mosaik_dcop.errors import InputError
from mosaik_dcop.plant.backends.pandapower.options import PHYSICS, physics
from mosaik_dcop.protocol import Branches, Buses

TAPPED = ("trafo", "trafo3w")


@dataclass(frozen=True)
class Numbering:
    """Where the model's buses and branches are in pandapower's numbering; −1 if nowhere."""

    bus_node: np.ndarray
    branch_row: np.ndarray
    branch_nodes: np.ndarray
    """A row for the live branches' from nodes, and one for their to nodes."""
    mva_per_ka: np.ndarray
    """Per live node, at 1 pu."""
    xward_row: np.ndarray
    """Per extended ward, the branch to its internal voltage."""


@dataclass(frozen=True)
class Matrices:
    """One topology's live part, in per unit on `base_mva`."""

    layout: Numbering
    base_mva: float
    branch_y: np.ndarray
    """A column per branch, with the admittances from-from, from-to, to-from and to-to."""
    node_y: np.ndarray
    dc_b: np.ndarray
    dc_shift_rad: np.ndarray
    """Per branch, for a DC power flow."""
    injection_pu: np.ndarray
    v_flat: np.ndarray
    is_slack: np.ndarray
    is_pv: np.ndarray
    q_range_mvar: dict[tuple[str, int], tuple[float, float]]
    """Per gen and ext_grid row, the range by which machines on one node split its Q."""


def branch_parameters(net: pp.pandapowerNet) -> dict[str, np.ndarray]:
    """Per branch table, rows of series impedance, shunt demand and ratio, on 1 MVA."""
    ppc, spans = _probe(net)
    branch = ppc["branch"].real
    z_pu = (branch[:, idx_brch.BR_R] + 1j * branch[:, idx_brch.BR_X]) / net.sn_mva
    shunt_mva = (branch[:, idx_brch.BR_G] - 1j * branch[:, idx_brch.BR_B]) * net.sn_mva
    rows = np.column_stack([z_pu, shunt_mva, branch[:, idx_brch.TAP]])
    return {table: rows[slice(*span)] for table, span in spans.items()}


def winding_admittances(net: pp.pandapowerNet, tap_pos: np.ndarray) -> np.ndarray:
    """As `Matrices.branch_y`, for the branches of the tables in `TAPPED` at these positions."""
    tapped = copy.copy(net)
    for table, positions in zip(TAPPED, np.split(tap_pos, [len(net.trafo)]), strict=True):
        tapped[table] = net[table].assign(tap_pos=positions, in_service=True)
    tapped["line"], tapped["switch"] = net.line.iloc[:0], net.switch.iloc[:0]
    ppc, spans = _probe(tapped)
    return np.hstack([_admittances(ppc["branch"][slice(*spans[t])]) for t in TAPPED if t in spans])


def build_matrices(net: pp.pandapowerNet, buses: Buses, branches: Branches) -> Matrices:
    ppc, live = _convert(net)
    ppc["internal"] = live["internal"]
    base_mva, bus, gen, branch = live["baseMVA"], live["bus"], live["gen"], live["branch"].real
    v_flat = np.exp(1j * np.deg2rad(bus[:, idx_bus.VA]))
    v_flat[gen[:, idx_gen.GEN_BUS].astype(int)] *= gen[:, idx_gen.VG]
    q_range_mvar = {
        (table, int(index)): tuple(gen[row, [idx_gen.QMIN, idx_gen.QMAX]])
        for table in ("gen", "ext_grid")
        for index in net[table].index[net._is_elements[table]]
        if (row := net._pd2ppc_lookups[table][index]) >= 0
    }
    r_pu, x_pu, ratio = branch.T[[idx_brch.BR_R, idx_brch.BR_X, idx_brch.TAP]]
    return Matrices(
        _layout(net, ppc, buses, branches),
        base_mva,
        _admittances(branch),
        (bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / base_mva,
        1 / np.where(x_pu == 0, r_pu, x_pu) / np.where(ratio == 0, 1, ratio),
        np.deg2rad(branch[:, idx_brch.SHIFT]),
        makeSbus(base_mva, bus, gen),
        v_flat,
        bus[:, idx_bus.BUS_TYPE] == idx_bus.REF,
        bus[:, idx_bus.BUS_TYPE] == idx_bus.PV,
        q_range_mvar,
    )


def last_solution(
    net: pp.pandapowerNet, buses: Buses, branches: Branches
) -> tuple[Numbering, np.ndarray, np.ndarray]:
    """After `runpp`: node voltages, and the power into each live branch at both ends in MVA."""
    ppc = net._ppc
    layout = _layout(net, ppc, buses, branches)
    bus, branch = (
        ppc["bus"][: len(layout.mva_per_ka)],
        ppc["branch"][ppc["internal"]["branch_is"]].real,
    )
    return (
        layout,
        bus[:, idx_bus.VM] * np.exp(1j * np.deg2rad(bus[:, idx_bus.VA])),
        branch.T[[idx_brch.PF, idx_brch.PT]] + 1j * branch.T[[idx_brch.QF, idx_brch.QT]],
    )


def _admittances(branch: np.ndarray) -> np.ndarray:
    closed = branch.real.copy()
    closed[:, idx_brch.BR_STATUS] = 1
    with np.errstate(divide="ignore", invalid="ignore"):
        to_to, from_from, from_to, to_from = branch_vectors(closed, len(closed))
    return np.array([from_from, from_to, to_from, to_to])


def _probe(net: pp.pandapowerNet) -> tuple[dict, dict[str, tuple[int, int]]]:
    """The case with every branch of the net, and each table's span of rows in it."""
    probe = copy.copy(net)
    probe["bus"] = net.bus.assign(in_service=True)
    probe["switch"] = net.switch.assign(closed=True)
    for table in ("gen", "ext_grid", "xward", "ssc", "vsc", "load", "sgen", "shunt", "motor"):
        probe[table] = net[table].iloc[:0].copy()
    pp.create_ext_grid(probe, net.bus.index[0])
    try:
        return _convert(probe)[0], probe._pd2ppc_lookups["branch"]
    except (UserWarning, ValueError, KeyError, NotImplementedError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"grid: pandapower cannot use this net: {cause}.") from error


def _convert(net: pp.pandapowerNet) -> tuple[dict, dict]:
    # numba would spend seconds on compiling in every process, to save milliseconds.
    solver = {"algorithm": "nr", "init": "flat", "max_iteration": "auto", "tolerance_mva": 1e-8}
    ours = dict.fromkeys(
        ("voltage_depend_loads", "distributed_slack", "numba", "lightsim2grid"), False
    )
    _init_runpp_options(net, **PHYSICS | physics(net) | solver | ours, check_connectivity=True)
    net._pd2ppc_lookups = {
        key: np.array([], dtype=np.int64)
        for key in ("bus", "bus_dc", "ext_grid", "gen", "branch", "branch_dc")
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on old formats, and on rows that are out of service
        return _pd2ppc(net)


def _layout(net: pp.pandapowerNet, ppc: dict, buses: Buses, branches: Branches) -> Numbering:
    live_nodes = int(np.count_nonzero(ppc["bus"][:, idx_bus.BUS_TYPE] != idx_bus.NONE))
    is_live = ppc["internal"]["branch_is"]
    live_row = np.where(is_live, np.cumsum(is_live) - 1, -1)
    nodes = ppc["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(int)
    tables, spans = np.array(branches.table, object), net._pd2ppc_lookups["branch"]
    branch_row = np.full(len(branches), -1)
    bus_node = np.full(len(buses), -1)
    bus_node[: len(net.bus)] = net._pd2ppc_lookups["bus"][net.bus.index]
    for table, span in spans.items():
        ours = tables == table
        if table == "switch":
            ours &= np.isin(branches.index, net.switch.index[net._impedance_bb_switches])
        if ours.any():
            branch_row[ours] = live_row[slice(*span)]
        if table == "trafo3w":
            bus_node[len(net.bus) :] = nodes[span[0] : span[0] + len(net.trafo3w), 1]
    bus_node[bus_node >= live_nodes] = -1
    mva_per_ka = np.sqrt(3) * ppc["bus"][:live_nodes, idx_bus.BASE_KV]
    xward_row = live_row[slice(*spans.get("xward", (0, 0)))]
    return Numbering(bus_node, branch_row, nodes[is_live].T.copy(), mva_per_ka, xward_row)
