"""A stand-in backend that uses no pandapower: a feeder with three uncoupled phases.

It shows that the interface is enough for another engine, and gives buses phases that differ.
"""

import json
from dataclasses import asdict, dataclass

import numpy as np

from mosaik_dcop.plant.backends import assembly
from mosaik_dcop.plant.backends.interface import Backend, Exposure, Grid, PowerFlow, SourceData
from mosaik_dcop.plant.profiles import SETTABLE
from mosaik_dcop.protocol import (
    Branches,
    Buses,
    Elements,
    End,
    Flow,
    Infeeds,
    Mode,
    Source,
    Switches,
)

KV, OHM, RATED_KA = 20.0, 0.4 + 0.3j, 0.4
"""As in `tests.plant.nets.feeder`."""


def rows(table, count):
    return (table,) * count, np.arange(count), ("",) * count


@dataclass(frozen=True)
class ThreePhaseFeeder(Backend):
    """The grid of `tests.plant.nets.feeder`. Each load is spread over the phases by `shares`."""

    loads_mw: tuple = (1, 1, 1, 1)
    tie: bool = False
    shares: tuple = (1 / 3, 1 / 3, 1 / 3)
    infeeds_mw: tuple = ()
    """At the last bus, on all phases alike."""

    def build(self, settings, step_s):
        loads = len(self.loads_mw)
        buses, lines = loads + 1, loads + self.tie
        counts = dict.fromkeys(("motor", "sgen", "storage", "gen", "trafo", "trafo3w", "switch"), 0)
        counts |= {"bus": buses, "line": lines, "load": loads, "ext_grid": 1}
        counts["sgen"] = infeeds = len(self.infeeds_mw)
        tables = {table: Elements(*rows(table, count)) for table, count in counts.items()}
        line, each = np.arange(lines), np.ones(lines)
        branches = Branches(
            *rows("line", lines),
            from_bus=line,
            to_bus=(line + 1) % buses,
            in_service=each > 0,
            z_pu=each * OHM / KV**2,
            shunt_mva=each * 0j,
            ratio=each,
            rating_mva=each * np.sqrt(3) * KV * RATED_KA,
            regulator=each < 0,
        )
        assembly.mark_regulators(branches, settings)
        limits = -np.inf, np.inf, np.nan, np.nan
        feed = Source("ext_grid 0", "ext_grid", 0, 0, True, True, 1.0, *limits)
        units = assembly.gather_sources(
            tables, settings.sources, lambda *_: SourceData(feed, None, True, np.nan)
        )
        ones = np.ones(buses)
        elements = (
            Buses(*rows("bus", buses), ones * KV, ones > 0, ("",) * buses, ones * 0j),
            branches,
            Switches(*rows("line", lines), line, np.full(lines, End.BOTH), line < loads),
            assembly.weigh_loads(tables["load"], np.arange(loads) + 1, settings.loads),
            Infeeds(*rows("sgen", infeeds), np.full(infeeds, loads)),
        )
        model, units = assembly.assemble(elements, units, True, step_s)
        set_points = {
            (table, column): np.ones(counts[table], bool if column == "in_service" else float)
            for table in SETTABLE.keys() - {"source"}
            for column in (*SETTABLE[table], "in_service")
        }
        set_points["load", "p_mw"] = np.array(self.loads_mw, float)
        set_points["load", "q_mvar"] = 0.2 * set_points["load", "p_mw"]
        set_points["sgen", "p_mw"] = np.array(self.infeeds_mw, float)
        set_points["sgen", "q_mvar"] = np.zeros(infeeds)
        percent_per_ka = np.full((lines, 2), 100 / RATED_KA)
        return ThreePhaseGrid(settings, model, units, tables, set_points, percent_per_ka, 50, self)

    def exposure(self):
        each = np.ones(len(self.loads_mw) + self.tie)
        lines, feeds = Elements(*rows("line", len(each))), Elements(*rows("ext_grid", 1))
        return Exposure(lines, each, each > 0, feeds, np.ones(1, bool))

    def as_text(self):
        return json.dumps(asdict(self))


@dataclass(frozen=True, eq=False)
class ThreePhaseGrid(Grid):
    feeder: ThreePhaseFeeder

    def power_flow(self, run_control):
        return ThreePhaseFlow(self)

    def replay(self, step):
        """The arguments of `phase_voltages`."""
        forms = (step["sources"]["mode"] == "forming").to_numpy()
        loads, infeeds, sources = (
            step[table].p_mw.to_numpy() + 1j * step[table].q_mvar.to_numpy()
            for table in ("loads", "infeeds", "sources")
        )
        closed, vm_pu = step["switches"].closed.to_numpy(), step["sources"].vm_set_pu.to_numpy()
        return self, closed, forms, vm_pu, loads, infeeds, sources * ~forms

    def as_text(self):
        return self.feeder.as_text()


def phase_voltages(grid, closed, forms, vm_pu, load_mva, infeed_mva, source_mva):
    """Per bus and phase, by fixed-point iteration; NaN where dark or without a solution."""
    model, lines = grid.model, grid.model.branches
    incidence = np.eye(len(model.buses))[lines.from_bus] - np.eye(len(model.buses))[lines.to_bus]
    y_bus = incidence.T @ (incidence * (closed / lines.z_pu)[:, None])
    made_pu = np.zeros((len(model.buses), 3), complex)
    np.add.at(made_pu, model.loads.bus, -3 * np.outer(load_mva, grid.feeder.shares))
    np.add.at(made_pu, model.infeeds.bus, infeed_mva[:, None])
    np.add.at(made_pu, grid.source_bus, source_mva[:, None])
    voltage, part = np.full(made_pu.shape, np.nan, complex), model.parts(closed)
    for slack, set_pu in zip(grid.source_bus[forms], vm_pu[forms], strict=True):
        free = (part == part[slack]) & (np.arange(len(part)) != slack)
        z_bus, now = np.linalg.inv(y_bus[np.ix_(free, free)]), set_pu
        for _ in range(200):
            before, now = now, set_pu + z_bus @ (made_pu[free] / now).conj()
        if np.allclose(now, before, rtol=0, atol=1e-12):
            voltage[slack], voltage[free] = set_pu, now
    return voltage


class ThreePhaseFlow(PowerFlow):
    def __init__(self, grid):
        self.grid = grid

    def solve(self, topology, injections):
        grid, lines, closed = self.grid, self.grid.model.branches, topology.switch_closed
        forms = topology.source_mode == Mode.FORMING
        source_mva, load_mva = injections.source_mva * ~forms, injections.load_mva
        powers_mva = load_mva, injections.infeed_mva, source_mva
        voltage = phase_voltages(grid, closed, forms, injections.source_vm_pu, *powers_mva)
        start, end = np.nan_to_num(voltage[lines.from_bus]), np.nan_to_num(voltage[lines.to_bus])
        current_pu = (start - end) * (closed / lines.z_pu)[:, None]
        from_mva, to_mva = (start * current_pu.conj()).mean(1), -(end * current_pu.conj()).mean(1)
        lacking_mva = np.zeros(len(voltage), complex)
        np.add.at(lacking_mva, np.r_[lines.from_bus, lines.to_bus], np.r_[from_mva, to_mva])
        np.add.at(
            lacking_mva, np.r_[grid.model.loads.bus, grid.source_bus], [*load_mva, *-source_mva]
        )
        np.subtract.at(lacking_mva, grid.model.infeeds.bus, injections.infeed_mva)
        source_mva[forms] = lacking_mva[grid.source_bus[forms]]
        i_ka = np.abs(current_pu).max(1) / np.sqrt(3) / KV
        return Flow(
            bus_island=topology.bus_island,
            vm_pu=np.abs(voltage).mean(1),
            va_degree=np.angle(voltage[:, 0], deg=True),
            branch_from_mva=from_mva,
            branch_to_mva=to_mva,
            branch_i_ka=i_ka,
            branch_loading_percent=100 * i_ka / RATED_KA,
            load_mva=load_mva,
            infeed_mva=injections.infeed_mva,
            source_mva=source_mva,
            source_holds_voltage=topology.source_holds_voltage,
            diverged=tuple(np.flatnonzero(forms & np.isnan(voltage[grid.source_bus, 0])).tolist()),
            phase_vm_pu=np.abs(voltage),
        )
