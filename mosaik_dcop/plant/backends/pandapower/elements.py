"""Read a net's buses, branches and switches into the arrays of the model."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pandas as pd

from mosaik_dcop.plant.backends.pandapower.demands import FixedDemand
from mosaik_dcop.plant.backends.pandapower.flow.matrices import branch_parameters
from mosaik_dcop.plant.backends.pandapower.options import option
from mosaik_dcop.protocol import Branches, Buses, Elements, End, Switches

_SWITCHED_TABLE = {"l": "line", "t": "trafo", "t3": "trafo3w", "b": "switch"}
_ROOT3 = np.sqrt(3)
RATING = "rating_mva"
"""Our own column of `impedance`, for which pandapower has no rating."""


def names_of(table: pd.DataFrame, column: str = "name") -> tuple[str, ...]:
    """A column as text, empty where it has no value."""
    if column not in table:
        return ("",) * len(table)
    cells = zip(table[column], table[column].isna().tolist(), strict=True)
    return tuple("" if is_empty else str(value) for value, is_empty in cells)


def read_rows(net: pp.pandapowerNet, table: str) -> Elements:
    rows = net[table]
    return Elements((table,) * len(rows), rows.index.to_numpy(int), names_of(rows))


def read_column(table: pd.DataFrame, column: str) -> np.ndarray:
    """A set-point or a service flag. An empty `scaling` is 1, and any other empty number is 0."""
    if column == "in_service":
        return table.in_service.to_numpy(bool).copy()
    return np.nan_to_num(table[column].to_numpy(float), nan=column == "scaling")


def add_line_switches(net: pp.pandapowerNet) -> None:
    """Give each end of each line a switch, where it has none."""
    on_lines = net.switch[net.switch.et == "l"]
    switched = set(zip(on_lines.element, on_lines.bus, strict=True))
    bare = [
        (index, bus)
        for end in ("from_bus", "to_bus")
        for index, bus in net.line[end].items()
        if (index, bus) not in switched
    ]
    if bare:
        lines, buses = zip(*bare, strict=True)
        pp.create_switches(net, list(buses), list(lines), "l")


def read_buses(net: pp.pandapowerNet) -> Buses:
    stars = net.trafo3w
    fixed = FixedDemand(net, len(net.bus) + len(stars))
    return Buses(
        table=("bus",) * len(net.bus) + ("trafo3w",) * len(stars),
        index=np.r_[net.bus.index, stars.index].astype(int),
        name=names_of(net.bus) + names_of(stars),
        vn_kv=np.r_[net.bus.vn_kv, net.bus.vn_kv[stars.hv_bus]].astype(float),
        in_service=np.r_[net.bus.in_service, stars.in_service].astype(bool),
        region=names_of(net.bus, "zone") + names_of(net.bus.loc[stars.hv_bus], "zone"),
        fixed_mva=fixed.constant_mva + fixed.impedance_mva(fixed.normal_step),
    )


def read_branches(net: pp.pandapowerNet, buses: Buses) -> tuple[Branches, np.ndarray]:
    """The branches, and their loading in percent per kA at the from and at the to end."""
    rows = pd.concat([part for part in _branch_tables(net) if len(part)] or _branch_tables(net)[:1])
    tables = rows.table.to_numpy(object)
    parameters = np.tile(np.array([0, 0, 1], complex), (len(rows), 1))
    for table, values in branch_parameters(net).items():
        if table in ("line", "trafo", "trafo3w", "impedance"):
            parameters[tables == table] = values
    ends = rows[["from_bus", "to_bus"]].to_numpy(int)
    rated_ka = rows[["from_ka", "to_ka"]].to_numpy(float)
    rated_ka = np.where(rated_ka > 0, rated_ka, np.inf)
    in_service = rows.in_service.to_numpy(bool)
    if not len(net.switch):
        in_service = in_service | (tables == "line")  # such lines are the ties
    branches = Branches(
        table=tuple(tables),
        index=rows.index.to_numpy(int),
        name=tuple(rows.name),
        from_bus=ends[:, 0],
        to_bus=ends[:, 1],
        in_service=in_service & buses.in_service[ends].all(axis=1),
        z_pu=parameters[:, 0],
        shunt_mva=parameters[:, 1],
        ratio=parameters[:, 2].real,
        rating_mva=(_ROOT3 * buses.vn_kv[ends] * rated_ka).min(axis=1),
        regulator=np.zeros(len(rows), bool),
    )
    return _with_coupler_impedance(net, buses, branches), 100 / rated_ka


def read_switches(net: pp.pandapowerNet, branches: Branches) -> Switches:
    if not len(net.switch):
        return _branches_as_switches(net, branches)
    terminal: dict[tuple[str, int, int], tuple[int, End]] = {}
    for position, key in enumerate(zip(branches.table, branches.index.tolist(), strict=True)):
        terminal[*key, branches.to_bus[position]] = position, End.TO
        terminal[*key, branches.from_bus[position]] = position, End.FROM
    at = net.bus.index.get_indexer(net.switch.bus)
    places = [
        (terminal["switch", index, bus][0], End.BOTH)
        if kind == "b"
        else terminal[_SWITCHED_TABLE[kind], element, bus]
        for index, kind, element, bus in zip(
            net.switch.index, net.switch.et, net.switch.element, at, strict=True
        )
    ]
    branch, end = np.array(places, int).T
    index, closed = net.switch.index.to_numpy(int), net.switch.closed.to_numpy(bool).copy()
    return Switches(("switch",) * len(index), index, names_of(net.switch), branch, end, closed)


def _branches_as_switches(net: pp.pandapowerNet, branches: Branches) -> Switches:
    is_switch = np.isin(np.array(branches.table, object), ("line", "trafo"))
    branch = np.flatnonzero(is_switch & branches.in_service)
    in_service = np.r_[net.line.in_service, net.trafo.in_service].astype(bool)
    return Switches(
        table=tuple(branches.table[each] for each in branch),
        index=branches.index[branch],
        name=tuple(branches.name[each] for each in branch),
        branch=branch,
        end=np.full(len(branch), End.BOTH),
        normally_closed=in_service[branch],
    )


def _branch_tables(net: pp.pandapowerNet) -> list[pd.DataFrame]:
    """In pandapower's order, with each end's rated current as `runpp` takes it."""

    def part(table: str, rows: pd.DataFrame, *values: object) -> pd.DataFrame:
        columns = dict(zip(("from_bus", "to_bus", "from_ka", "to_ka"), values, strict=True))
        in_service = rows.get("in_service", True)
        return pd.DataFrame(
            {"table": table, "name": list(names_of(rows)), "in_service": in_service, **columns},
            index=rows.index,
        )

    def bus_kv(buses: pd.Series) -> np.ndarray:
        return net.bus.vn_kv.to_numpy(float)[at(buses)]

    def winding_kv(rows: pd.DataFrame, side: str) -> np.ndarray:
        """A rating in MVA is the same current only at its bus's 1 pu."""
        by_power = option(net, "trafo_loading") == "power"
        return bus_kv(rows[f"{side}_bus"]) if by_power else rows[f"vn_{side}_kv"].to_numpy(float)

    at = net.bus.index.get_indexer
    line, trafo, three = net.line, net.trafo, net.trafo3w
    line_ka = line.max_i_ka * line.df * line.parallel
    trafo_mva = trafo.sn_mva * trafo.df * trafo.parallel
    hv_ka, lv_ka = (trafo_mva / _ROOT3 / winding_kv(trafo, side) for side in ("hv", "lv"))
    winding_ka = {
        side: three[f"sn_{side}_mva"] / _ROOT3 / winding_kv(three, side)
        for side in ("hv", "mv", "lv")
    }
    impedance, tcsc = net.impedance, net.tcsc
    ends = impedance.from_bus, impedance.to_bus
    impedance_ka = [impedance.get(RATING, np.inf) / _ROOT3 / bus_kv(end) for end in ends]
    star = len(net.bus) + np.arange(len(three))
    couplers = net.switch[net.switch.et == "b"].drop(columns="in_service", errors="ignore")
    return [
        part("line", line, at(line.from_bus), at(line.to_bus), line_ka, line_ka),
        part("trafo", trafo, at(trafo.hv_bus), at(trafo.lv_bus), hv_ka, lv_ka),
        part("trafo3w", three, at(three.hv_bus), star, winding_ka["hv"], np.inf),
        part("trafo3w", three, star, at(three.mv_bus), np.inf, winding_ka["mv"]),
        part("trafo3w", three, star, at(three.lv_bus), np.inf, winding_ka["lv"]),
        part("impedance", impedance, *map(at, ends), *impedance_ka),
        part("tcsc", tcsc, at(tcsc.from_bus), at(tcsc.to_bus), np.inf, np.inf),
        part("switch", couplers, at(couplers.bus), at(couplers.element), np.inf, np.inf),
    ]


def _with_coupler_impedance(net: pp.pandapowerNet, buses: Buses, branches: Branches) -> Branches:
    couplers = np.array(branches.table, object) == "switch"
    z_ohm = np.nan_to_num(net.switch.z_ohm[branches.index[couplers]].to_numpy(float))
    z_pu = branches.z_pu.copy()
    phase = option(net, "switch_rx_ratio") + 1j
    z_pu[couplers] = z_ohm / buses.vn_kv[branches.from_bus[couplers]] ** 2 * phase / abs(phase)
    return replace(branches, z_pu=z_pu)
