"""One node's side of DPOP on its tree: a UTIL table goes up, and a VALUE comes down.

The separator is the edge to the parent: its active and reactive flow, its voltage, and its switch.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mosaik_dcop.methods.radial import devices
from mosaik_dcop.methods.radial.limits import NodeLimits, Prediction
from mosaik_dcop.methods.radial.local_data import LocalData, rating_mw
from mosaik_dcop.methods.radial.tables import (
    CEILING_PU,
    FLOOR_PU,
    P_MW,
    Q_MVAR,
    SCORE,
    TOLERANCE,
    WORTH,
    EdgeTerms,
    Resolution,
    join,
    send_up,
    table_of,
)
from mosaik_dcop.methods.radial.totals import GroupTotals
from mosaik_dcop.topology.voltage_drop import squared_drop_pu

DARK = -1
DeviceKey = tuple[str, int]


class Value(NamedTuple):
    """A VALUE message."""

    row: int
    squared_pu: float
    on_external_grid: bool


@dataclass
class NodePlan:
    """A node's place in the forest, and what it has chosen."""

    parent: str | None = None
    children: list[str] = field(default_factory=list)
    former: int | None = None
    """At a root: the unit that forms the voltage."""
    settings: dict[DeviceKey, complex] = field(default_factory=dict)
    """The share of each demand and infeed, and the output of each unit."""
    expected: Prediction | None = None
    """None where it is dark."""
    on_external_grid: bool = False
    assumed_pu: float = 1.0
    """The squared voltage at which its tables reckon currents."""


class TreeNode:
    def __init__(self, local: LocalData, totals: GroupTotals, pools_units: bool) -> None:
        self.local, self.totals, self.pools_units = local, totals, pools_units
        self.limits, self.plan = NodeLimits(local), NodePlan()
        if local.reading and not local.reading.diverged:
            self.plan.assumed_pu = local.reading.squared_pu
        self.below: dict[str, np.ndarray] = {}
        """The children's tables."""

    def expect_last_voltage(self) -> None:
        if self.plan.expected:
            self.plan.assumed_pu = self.plan.expected.squared_pu

    def begin(self, resolution: Resolution, is_fine: bool) -> None:
        """Make the devices' tables round their last settings."""
        local, totals, last = self.local, self.totals, self.plan.settings
        self.resolution, self.terms = resolution, np.array(resolution, float)
        self._devices = {
            ("demand", k): devices.load(each, last.get(("demand", k), 1).real, totals, is_fine)
            for k, each in local.demands.items()
        } | {
            ("infeed", k): devices.infeed(each, last.get(("infeed", k), 1).real, totals, is_fine)
            for k, each in local.infeeds.items()
        }
        for k, unit in local.units.items():
            runs = k in local.normally_running
            if k in local.followers or (self.pools_units and not unit.external):
                output_mva = last.get(("unit", k)) if k != self.plan.former else None
                self._devices["unit", k] = devices.follower(unit, runs, output_mva, totals, is_fine)

    def util(self) -> np.ndarray:
        """The table for the parent; at a root, that of the whole tree."""
        self._joins: list[tuple[DeviceKey | str, np.ndarray, int]] = []
        rows = self.table(self.plan.former, (), self.terms, self._joins)
        if self.plan.parent is None:
            return rows
        rows, self._origin = self.sent(rows, self.edge_terms(self.plan.parent))
        return rows

    def table(
        self,
        former: int | None,
        without: Collection[str],
        terms: np.ndarray,
        joins: list[tuple[DeviceKey | str, np.ndarray, int]] | None = None,
    ) -> np.ndarray:
        """The node joined with its children but those in `without` (Gupta's Eq. 2)."""
        local, limits, assumed_pu = self.local, self.limits, self.plan.assumed_pu
        # A live node has to open each closed switch that no tree uses; `edge_terms` pays it back.
        closed = sum(end.edge.switchable and end.edge.closed for end in local.edges.values())
        rows = table_of(np.array([self._fixed_mva]), 0, -closed * self.totals.operation_worth)

        def add(key: DeviceKey | str, part: np.ndarray) -> np.ndarray:
            joined, pairs = join(rows, part, terms, assumed_pu)
            if joins is not None:
                joins.append((key, pairs, len(part)))
            return joined

        for key, device in self._devices.items():
            if key[0] != "unit":
                rows = add(key, device.rows)
        floor_pu, ceiling_pu = limits.floor_pu, limits.ceiling_pu
        if former is not None:  # no plan moves the voltage at a source
            held_pu = local.units[former].vm_pu ** 2
            if local.units[former].external:
                floor_pu, ceiling_pu = min(floor_pu, held_pu), max(ceiling_pu, held_pu)
        rows[:, FLOOR_PU] = floor_pu + self._inner_sag_pu(rows[:, P_MW] - self._fixed_mva.real)
        rows[:, CEILING_PU] = ceiling_pu
        for key, device in self._devices.items():
            if key[0] == "unit" and key[1] != former:
                rows = add(key, device.rows)
        for child in sorted(self.below, key=lambda child: (len(self.below[child]), child)):
            if child not in without:
                rows = add(child, self.below[child])
        return rows

    def edge_terms(self, parent: str) -> np.ndarray:
        end = self.local.edges[parent]
        edge, ratio = end.edge, end.edge.ratio**2
        operations = (2 if edge.closed else -edge.operations) * edge.switchable
        terms = EdgeTerms(
            edge.z_pu.real,
            edge.z_pu.imag,
            1 if end.is_head else 1 / ratio,
            ratio if end.is_head else 1,
            self.limits.current_pu[parent],
            0 if edge.one_way and end.is_head else -math.inf,
            0 if edge.one_way and not end.is_head else math.inf,
            operations * self.totals.operation_worth,
            edge.switchable,
        )
        return np.array(terms, float)

    def sent(self, rows: np.ndarray, edge: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return send_up(rows, edge, self.plan.assumed_pu, self.resolution.forfeit)

    def best_row(self, rows: np.ndarray, former: int) -> tuple[int, float, float]:
        """The row that suits a forming unit best, with its score and its worth (Eq. 4)."""
        unit, totals = self.local.units[former], self.totals
        mva, held_pu = rows[:, P_MW] + 1j * rows[:, Q_MVAR], unit.vm_pu**2
        excess = np.maximum(rows[:, FLOOR_PU] - held_pu, held_pu - rows[:, CEILING_PU])
        over_mva = abs(mva) - self.limits.current_pu[None] * unit.vm_pu
        cost, start = 0.0, 0.0
        if not unit.external:
            low, high = (unit.p_min_mw, unit.q_min_mvar), (rating_mw(unit), unit.q_max_mvar)
            powers = rows[:, [P_MW, Q_MVAR]]
            over_mva = np.maximum(over_mva, np.maximum(powers - high, low - powers).max(axis=1))
            start = totals.start_worth
            cost = start + totals.operation_worth + devices.redispatch_cost(unit, mva, totals)
        excess = np.maximum(excess, over_mva / (totals.demand_mw or 1))
        forfeit = np.where(excess > TOLERANCE, self.resolution.forfeit * (1 + excess), 0)
        score = rows[:, SCORE] - cost - forfeit
        row = int(score.argmax())
        if not unit.external and score[row] <= 0:
            return DARK, 0.0, 0.0
        return row, float(score[row]), float(rows[row, WORTH]) - start

    def value(self, supply: Value) -> dict[str, Value]:
        """Take the parent's choice, or at a root the source's. Returns that for each child."""
        plan, row = self.plan, supply.row
        if plan.parent is not None and row != DARK:
            row = self._origin[row]
        plan.on_external_grid = supply.on_external_grid
        if row == DARK:
            plan.settings, plan.expected = dict.fromkeys(self._devices, 0), None
            return dict.fromkeys(plan.children, supply._replace(row=DARK))
        picks = {}
        for key, pairs, width in reversed(self._joins):
            row, picks[key] = divmod(int(pairs[row]), width)
        own = {key: each for key, each in self._devices.items() if key in picks}
        plan.settings = {key: each.settings[picks[key]].item() for key, each in own.items()}
        drawn_mva = {key: complex(*each.rows[picks[key], :2]) for key, each in own.items()}
        inflow_mva = self._fixed_mva + sum(drawn_mva.values())
        inflow_mva += sum(complex(*rows[picks[child], :2]) for child, rows in self.below.items())
        units_mva = -sum(mva for key, mva in drawn_mva.items() if key[0] == "unit")
        passive_mw = (sum(drawn_mva.values()) + units_mva).real
        if plan.parent is None:
            assert plan.former is not None
            squared_pu, current_pu = supply.squared_pu, abs(inflow_mva) / supply.squared_pu**0.5
            if not supply.on_external_grid:
                plan.settings["unit", plan.former] = inflow_mva
                units_mva += inflow_mva
        else:
            squared_pu, current_pu = self._across(plan.parent, supply.squared_pu, inflow_mva)
        sag_pu = float(self._inner_sag_pu(passive_mw))
        plan.expected = Prediction(squared_pu, current_pu, sag_pu, units_mva)
        return {k: Value(picks[k], squared_pu, supply.on_external_grid) for k in plan.children}

    def _across(self, parent: str, above_pu: float, inflow_mva: complex) -> tuple[float, float]:
        """The squared voltage here and the current, as `send_up` reckons them."""
        edge = EdgeTerms(*self.edge_terms(parent))
        z_pu = complex(edge.r_pu, edge.x_pu)
        at_pu = max(min(self.plan.assumed_pu, self.limits.ceiling_pu), self.limits.floor_pu, 0.25)
        current_pu = abs(inflow_mva) / math.sqrt(edge.near_ratio * at_pu)
        drop_pu = squared_drop_pu(z_pu, inflow_mva) + abs(z_pu * current_pu) ** 2
        return float((above_pu / edge.far_ratio - drop_pu) / edge.near_ratio), current_pu

    @property
    def _fixed_mva(self) -> complex:
        return self.local.node.fixed_mva * self.plan.assumed_pu + self.limits.unexplained_mva

    def _inner_sag_pu(self, passive_mw: np.ndarray | float) -> np.ndarray:
        """The drop in the node's own laterals, taken to follow its load less its infeed."""
        return np.maximum(passive_mw, 0) * (self.local.inner_sag_pu / (self.local.demand_mw or 1))
