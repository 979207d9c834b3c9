"""Read MATPOWER cases, so that pandapower's power flow on them is MATPOWER's."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.io
from pandapower import pandapowerNet
from pandapower.converter.pypower import from_ppc
from pandapower.pypower.idx_brch import (
    BR_B,
    BR_R,
    BR_STATUS,
    BR_X,
    F_BUS,
    RATE_A,
    SHIFT,
    T_BUS,
    TAP,
)
from pandapower.pypower.idx_bus import BASE_KV, BS, BUS_I, BUS_TYPE, NONE, PD, PV, QD, REF
from pandapower.pypower.idx_gen import GEN_BUS, GEN_STATUS, VG

from mosaik_dcop.errors import InputError, InputWarning
from mosaik_dcop.plant.backends.pandapower.elements import RATING
from mosaik_dcop.plant.backends.pandapower.formats.gencost import add_costs
from mosaik_dcop.plant.backends.pandapower.formats.matlab_script import run_case_script
from mosaik_dcop.plant.backends.pandapower.sources import HOLDS_VOLTAGE, IS_UNIT
from mosaik_dcop.readers.limits import MAX_GRID_BYTES
from mosaik_dcop.readers.text import read_text

_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11}
_BUS_COLUMNS = {"bus": [BUS_I], "gen": [GEN_BUS], "branch": [F_BUS, T_BUS]}
_ASSUMED_KV = 1.0


def read_m(path: Path) -> pandapowerNet:
    """The case in a `.m` file, with the unit conversions that its code makes."""
    return _convert(run_case_script(read_text(path, MAX_GRID_BYTES), str(path)), path)


def read_mat(path: Path) -> pandapowerNet:
    """The case in a `.mat` file: one struct of any name, or its fields as variables."""
    try:
        variables = scipy.io.loadmat(path, simplify_cells=True)
    except NotImplementedError:
        raise InputError(f"{path}: this is MATLAB's format 7.3. Save it with '-v7'.") from None
    cases = {
        name: each for name, each in variables.items() if isinstance(each, dict) and "bus" in each
    }
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path}: it holds the cases {', '.join(cases)}. Name one of them mpc.")
    return _convert(cases.get("mpc", next(iter(cases.values()), variables)), path)


def _convert(case: dict[str, Any], path: Path) -> pandapowerNet:
    ppc = _tables(case, path)
    _check_per_unit(ppc, path)
    _assume_base_voltage(ppc["bus"], path)
    _isolate_buses(ppc)
    _restate_transformers(ppc)
    _find_reference_bus(ppc, path)
    order = _settle_units(ppc["gen"])
    net = from_ppc(ppc)
    became = net.pop("_from_ppc_lookups")
    # from_ppc omits an impedance's status, and takes its rating only as a base.
    impedances = ppc["branch"][(became["branch"].element_type == "impedance").to_numpy()]
    net.impedance["in_service"] = impedances[:, BR_STATUS] > 0
    if len(impedances):
        net.impedance[RATING] = np.where(impedances[:, RATE_A] > 0, impedances[:, RATE_A], np.nan)
    _mark_further_units(net, became["gen"], ppc["gen"])
    add_costs(
        net,
        case.get("gencost", []),
        became["gen"].set_axis(order),
        ppc["gen"][np.argsort(order)],
        path,
    )
    net.name = path.stem
    if np.size(case.get("dcline", [])):
        _warn(f"{path}: the case's DC lines are left out.")
    return net


def _tables(case: dict[str, Any], path: Path) -> dict[str, Any]:
    """The checked tables, with buses numbered from 0 as in pandapower's own MATPOWER cases."""
    for field in ("baseMVA", *_LEAST_COLUMNS):
        if not np.size(case.get(field, [])):
            raise InputError(f"{path}: this is no MATPOWER case, as it has no mpc.{field}.")
    ppc: dict[str, Any] = {"baseMVA": float(np.ravel(case["baseMVA"])[0])}
    for name, least in _LEAST_COLUMNS.items():
        table = ppc[name] = np.array(case[name], dtype=float, ndmin=2)
        if table.shape[1] < least:
            raise InputError(f"{path}: mpc.{name} has {table.shape[1]} columns, and needs {least}.")
        buses = table[:, _BUS_COLUMNS[name]]
        for row, column in np.argwhere(~np.isin(buses, ppc["bus"][:, BUS_I]))[:1]:
            raise InputError(
                f"{path}: row {row + 1} of mpc.{name} names bus {buses[row, column]:g}, "
                "which mpc.bus does not have."
            )
    numbers, counts = np.unique(ppc["bus"][:, BUS_I], return_counts=True)
    if counts.max() > 1:
        raise InputError(f"{path}: mpc.bus has bus {numbers[counts.argmax()]:g} twice.")
    for name, columns in _BUS_COLUMNS.items():
        ppc[name][:, columns] -= min(1, numbers[0])
    if np.size(case.get("bus_name", [])) == len(numbers):
        ppc["bus_name"] = np.array([str(name).strip() for name in case["bus_name"]], dtype=object)
    return ppc


def _end_rows(ppc: dict[str, Any]) -> np.ndarray:
    """For each branch, the rows of its two buses in the bus table."""
    numbers = ppc["bus"][:, BUS_I]
    order = np.argsort(numbers)
    return order[np.searchsorted(numbers, ppc["branch"][:, [F_BUS, T_BUS]], sorter=order)]


def _check_per_unit(ppc: dict[str, Any], path: Path) -> None:
    """Catch ohms and kW that nothing converts: no bus can draw its own short-circuit power."""
    bus, branch = ppc["bus"], ppc["branch"]
    admittance = 1 / np.maximum(np.hypot(branch[:, BR_R], branch[:, BR_X]), 1e-12)
    strength = np.bincount(_end_rows(ppc).ravel(), np.repeat(admittance, 2), len(bus))
    demand = np.hypot(bus[:, PD], bus[:, QD]) / ppc["baseMVA"]
    loaded = (demand > 0) & (strength > 0) & (bus[:, BUS_TYPE] == 1)
    impossible = loaded & (demand > strength)
    if impossible.sum() > 0.1 * loaded.sum():
        raise InputError(
            f"{path}: {impossible.sum()} buses draw more than their branches could ever carry. "
            "The case seems to give kW or ohms, where MATPOWER needs MW and per unit. Convert them."
        )


def _assume_base_voltage(bus: np.ndarray, path: Path) -> None:
    unknown = bus[:, BASE_KV] <= 0
    if unknown.any():
        bus[unknown, BASE_KV] = _ASSUMED_KV
        _warn(
            f"{path}: {unknown.sum()} buses have no baseKV, and were given {_ASSUMED_KV:g} kV. "
            "Powers and per-unit voltages are right; currents in kA are not."
        )


def _isolate_buses(ppc: dict[str, Any]) -> None:
    """A bus of type 4 takes its branches out of service; pandapower would leave them charged."""
    is_isolated = ppc["bus"][:, BUS_TYPE] == NONE
    ppc["branch"][is_isolated[_end_rows(ppc)].any(axis=1), BR_STATUS] = 0


def _find_reference_bus(ppc: dict[str, Any], path: Path) -> None:
    """Where no reference bus has a running unit, the first PV bus that has one takes over."""
    bus, gen = ppc["bus"], ppc["gen"]
    running_type = bus[:, BUS_TYPE] * np.isin(bus[:, BUS_I], gen[gen[:, GEN_STATUS] > 0, GEN_BUS])
    if REF not in running_type and PV in running_type:
        bus[row := np.argmax(running_type == PV), BUS_TYPE] = REF
        _warn(
            f"{path}: no reference bus has a running unit. As in MATPOWER, the first PV bus takes "
            f"over: the unit at the bus with index {bus[row, BUS_I]:g} is an ext_grid."
        )


def _settle_units(gen: np.ndarray) -> np.ndarray:
    """Make the units of one bus agree. Returns each row's place in the case's own table.

    The last running unit sets the voltage. pandapower lets the first hold it, so that must run.
    """
    order, runs = np.arange(len(gen)), gen[:, GEN_STATUS] > 0
    buses, counts = np.unique(gen[:, GEN_BUS], return_counts=True)
    for bus in buses[counts > 1]:
        rows = np.flatnonzero(gen[:, GEN_BUS] == bus)
        if runs[rows].any():
            gen[rows, VG] = gen[rows[runs[rows]][-1], VG]
        order[rows] = rows[np.argsort(~runs[rows], kind="stable")]
    gen[:] = gen[order]
    return order


def _mark_further_units(net: pandapowerNet, became: pd.DataFrame, gen: np.ndarray) -> None:
    """A bus's further units, and those at PQ buses, are sgens. Mark them as sources."""
    is_sgen = (became.element_type == "sgen").to_numpy()
    if len(rows := became.element[is_sgen]):
        net.sgen[IS_UNIT] = net.sgen.index.isin(rows)
        net.sgen[HOLDS_VOLTAGE] = net.sgen[IS_UNIT] & net.sgen.bus.isin(net.gen.bus)
        net.sgen["vm_pu"] = pd.Series(gen[is_sgen, VG], rows)


def _restate_transformers(ppc: dict[str, Any]) -> None:
    """Give each transformer the equal circuit that `from_ppc` converts exactly.

    It puts the tap on the high side wherever the case has it, and turns charging into magnetising.
    """
    bus, branch, ends = ppc["bus"], ppc["branch"], _end_rows(ppc)
    branch[branch[:, TAP] == 0, TAP] = 1
    is_trafo = (branch[:, TAP] != 1) | (branch[:, SHIFT] != 0)
    half_mvar = is_trafo * (branch[:, BR_STATUS] > 0) * branch[:, BR_B] * ppc["baseMVA"] / 2
    np.add.at(bus[:, BS], ends[:, 0], half_mvar / branch[:, TAP] ** 2)
    np.add.at(bus[:, BS], ends[:, 1], half_mvar)
    branch[is_trafo, BR_B] = 0
    steps_up = is_trafo & (bus[ends[:, 0], BASE_KV] < bus[ends[:, 1], BASE_KV])
    turned = branch[steps_up]
    turned[:, [F_BUS, T_BUS]] = turned[:, [T_BUS, F_BUS]]
    turned[:, [BR_R, BR_X]] *= turned[:, [TAP]] ** 2
    turned[:, TAP] = 1 / turned[:, TAP]
    turned[:, SHIFT] *= -1
    branch[steps_up] = turned


def _warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=2)
