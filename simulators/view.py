"""One step of the plant as the entities' attributes read it, with pandapower's signs and blanks."""

from functools import cached_property

import numpy as np

from mosaik_dcop.plant.step_state import StepState
from mosaik_dcop.protocol import Economics, Mode
from mosaik_dcop.simulators.positions import Positions
from mosaik_dcop.topology.phases import IN_ORDER_PU


class View:
    """Each array is worked out when it is first asked for."""

    def __init__(self, rows: Positions, state: StepState, economics: Economics | None) -> None:
        """`economics` is that of the last dispatch."""
        self._economics = economics
        self.rows, self.state, self._model = rows, state, rows.grid.model
        self.flow, self.plan = state.observation.flow, state.observation.plan
        self.conditions, self.formers = state.observation.conditions, rows.formers

    @cached_property
    def live(self) -> np.ndarray:
        return self.flow.bus_island >= 0

    @cached_property
    def bus_mva(self) -> np.ndarray:
        """Per bus, all demand less all generation, shunts included."""
        model, flow = self._model, self.flow
        bus_mva = flow.devices.bus_mva.copy() if flow.devices else np.zeros(len(self.live), complex)
        np.add.at(bus_mva, model.loads.bus, flow.load_mva)
        np.subtract.at(bus_mva, model.infeeds.bus, flow.infeed_mva)
        np.subtract.at(bus_mva, self.rows.grid.source_bus, flow.source_mva)
        return np.where(model.buses.in_service, bus_mva, complex(np.nan, np.nan))

    @cached_property
    def phase_voltage_pu(self) -> np.ndarray:
        """Here and below, a balanced grid has three equal phases."""
        if (flow := self.flow).phase_voltage_pu is not None:
            return flow.phase_voltage_pu
        return np.outer(flow.vm_pu * np.exp(1j * np.radians(flow.va_degree)), IN_ORDER_PU)

    @cached_property
    def phase_i_ka(self) -> np.ndarray:
        flow, bus = self.flow, self._model.branches.from_bus
        if flow.phase_current_pu is not None:
            return flow.phase_i_ka(self._model)
        i_ka = abs(flow.branch_from_mva) / (np.sqrt(3) * self._model.buses.vn_kv * flow.vm_pu)[bus]
        return np.nan_to_num(i_ka)[:, None].repeat(3, axis=1)

    @property
    def phase_source_mva(self) -> np.ndarray:
        if (flow := self.flow).phase_source_mva is not None:
            return flow.phase_source_mva
        return np.outer(flow.source_mva, np.full(3, 1 / 3))

    @property
    def bus_island_ids(self) -> np.ndarray:
        return self.rows.island_ids[self.flow.bus_island]

    def delivered_mva(self, table: str) -> np.ndarray:
        """Per bus, the power of the load or sgen that takes the bus's inputs; 0 without one."""
        power_mva = self.flow.load_mva if table == "load" else self.made_mva(table)
        return np.append(power_mva, 0)[self.rows.bus_input_rows[table]]

    @cached_property
    def _demand_mw(self) -> np.ndarray:
        return np.maximum(self.conditions.load_mva.real, 0) * (1 - self.plan.load_response)

    @cached_property
    def load_served(self) -> np.ndarray:
        return self.plan.load_share * self.live[self._model.loads.bus]

    @cached_property
    def bus_served(self) -> np.ndarray:
        return self._bus_share(self._model.loads.bus, self._demand_mw, self.plan.load_share)

    @cached_property
    def bus_accepted(self) -> np.ndarray:
        offered_mw = np.maximum(self.conditions.infeed_mva.real, 0)
        return self._bus_share(self._model.infeeds.bus, offered_mw, self.plan.infeed_share)

    def _bus_share(self, bus: np.ndarray, power_mw: np.ndarray, share: np.ndarray) -> np.ndarray:
        count = len(self.live)
        whole_mw = np.bincount(bus, power_mw, count)
        part_mw = np.bincount(bus, power_mw * share, count)
        return np.divide(part_mw, whole_mw, out=np.ones(count), where=whole_mw > 0) * self.live

    @property
    def set_point_mw(self) -> np.ndarray:
        has_one = (self.plan.source_mode != Mode.OFF) & ~np.isnan(self.plan.source_p_mw)
        return np.where(has_one, self.plan.source_p_mw, self.flow.source_mva.real)

    @property
    def bus_price_per_mwh(self) -> np.ndarray:
        price, decision = np.full(len(self.live), np.nan), self.state.decision
        if self._economics:
            price = self._economics.bus_price_per_mwh
        if decision and (plan := decision.energy_plan):
            price = np.where(np.isnan(plan.bus_price_per_mwh), price, plan.bus_price_per_mwh)
        return price

    def made_mva(self, table: str) -> np.ndarray:
        made_mva = np.concatenate([self.flow.infeed_mva, self.flow.source_mva])
        return made_mva[self.rows.generators[table]]

    def gen_voltage(self, of_bus: np.ndarray) -> np.ndarray:
        """Zero for a gen that does not run, as in `res_gen`."""
        gens = self.rows.sources["gen"]
        runs = self.plan.source_mode[gens] != Mode.OFF
        return np.where(runs, of_bus[self.rows.grid.source_bus[gens]], 0.0)

    @cached_property
    def open_ends(self) -> np.ndarray:
        return self._model.open_ends(self.plan.switch_closed)

    @cached_property
    def _is_blank(self) -> np.ndarray:
        return self.rows.meters.has_no_current(self.state.observation)

    def current(self, table: str, of_branch: np.ndarray) -> np.ndarray:
        """A current or a loading; for three windings, the highest."""
        values = np.where(self._is_blank, np.nan, of_branch)[self.rows.branches[table]]
        return np.fmax.reduce(values.reshape(3, -1)) if table == "trafo3w" else values

    def frequency(self, field: str) -> np.ndarray:
        """Per source, a field of `IslandFrequency` for the island that it forms, else NaN.

        One more NaN at the end is for dark buses, whose island is −1.
        """
        values = np.full(len(self._model.sources) + 1, np.nan)
        for each in self.state.frequencies:
            values[each.island] = getattr(each, field)
        return values

    def island_demand_mw(self, served_only: bool) -> np.ndarray:
        """Per source, the demand in the island that it forms."""
        island = self.flow.bus_island[self._model.loads.bus]
        demand_mw = self._demand_mw * (self.load_served if served_only else 1)
        return np.bincount(island + 1, demand_mw, len(self._model.sources) + 1)[1:]
