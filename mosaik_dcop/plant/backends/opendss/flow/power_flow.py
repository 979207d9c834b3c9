"""Solve states of a feeder in OpenDSS, phase by phase."""

from dataclasses import dataclass, replace

import numpy as np

from mosaik_dcop.errors import MosaikDcopError
from mosaik_dcop.plant.backends.interface import Grid, Injections, PowerFlow, Topology
from mosaik_dcop.plant.backends.opendss.circuit.controls import TapChanger
from mosaik_dcop.plant.backends.opendss.engine import DSSException, Lease
from mosaik_dcop.plant.backends.opendss.flow.meters import BranchMeters
from mosaik_dcop.plant.backends.opendss.flow.voltage_control import Holder
from mosaik_dcop.plant.backends.opendss.flow.working_circuit import TOLERANCE_PU, WorkingCircuit
from mosaik_dcop.plant.backends.opendss.roles import Roles
from mosaik_dcop.protocol import Devices, Flow, Mode, bus_graph, supplied_phases
from mosaik_dcop.topology.phases import grounded, unbalance_percent
from mosaik_dcop.topology.trees import Trees

_KEPT = 8
"""Of each kind of thing that is cached. A step with a fault solves three states or more."""


@dataclass(frozen=True, eq=False)
class _Energised:
    """What follows from the switches and the forming sources alone."""

    open_ends: np.ndarray
    is_live: np.ndarray
    """Per bus and phase."""
    carries: np.ndarray
    """Per branch, whether it is joined to a live bus."""
    ungrounded: tuple[int, ...]
    control_is_live: np.ndarray
    is_back_fed: np.ndarray
    """Per control: a regulator that is fed from the other side than in the normal state."""


class UnbalancedPowerFlow(PowerFlow):
    def __init__(self, grid: Grid, roles: Roles) -> None:
        self._grid, self._model, self._roles, self._circuit = grid, grid.model, roles, roles.circuit
        assert grid.model.phases and grid.model.controls is not None
        self._phases, self._controls = grid.model.phases, grid.model.controls
        circuit = roles.circuit
        self.noise = 20 * min(circuit.tolerance_pu, TOLERANCE_PU)
        self._lease, self._meters, self._graph = (
            Lease(),
            BranchMeters(circuit),
            bus_graph(grid.model),
        )
        self._acts = circuit.controls_act & np.array(
            [isinstance(each, TapChanger) or bool(each.controls) for each in circuit.controls], bool
        )
        self._start_pos = circuit.control_pos
        self._is_reversible = np.array(
            [isinstance(each, TapChanger) and each.is_reversible for each in circuit.controls], bool
        )
        self._reversing: Devices | None = None
        """Of the last flow, if it may have put a regulator into reverse mode and is not kept."""
        self._normal_feed = self._fed_ends(circuit.wiring.forest)
        self._shunt_bus = [circuit.position[s.buses[0]] for s in circuit.shunts for _ in s.buses]
        self._per_volt = 1e-3 / circuit.wiring.base_kv[:, None]
        self._supplies: dict[bytes, _Energised] = {}
        self._flows: dict[tuple[bytes, bytes], Flow] = {}

    def keep(self, flow: Flow) -> None:
        if flow.devices is self._reversing:
            self._reversing = None
        if flow.devices and flow.devices.control_pos is not None:
            self._start_pos = np.where(self._acts, flow.devices.control_pos, self._start_pos)

    def solve_again(self, before: Flow, topology: Topology, injections: Injections) -> Flow:
        if (devices := before.devices) and devices.hunting and devices.control_pos is not None:
            # They would only hunt again, at a hundred solves each time.
            flow = self.solve(replace(topology, control_pos=devices.control_pos), injections)
            return replace(flow, devices=flow.devices and replace(flow.devices, hunting=True))
        start_pos = self._start_pos
        try:
            self.keep(before)
            return self.solve(topology, injections)
        finally:
            self._start_pos = start_pos

    def solve(self, topology: Topology, injections: Injections) -> Flow:
        arrays = (*vars(topology).values(), *vars(injections).values())
        key = b"".join(each.tobytes() for each in arrays), self._start_pos.tobytes()
        if (flow := self._flows.pop(key, None)) is None:
            try:
                flow = self._solved(topology, injections) or self._in_part(topology, injections)
            except DSSException as error:
                raise MosaikDcopError(f"OpenDSS failed: {error.args[1]}") from None
        _remember(self._flows, key, flow)
        return flow

    def _in_part(self, topology: Topology, injections: Injections) -> Flow:
        """The engine solves all islands as one, so try each alone, and drop those that fail."""
        model, island = self._model, topology.bus_island

        def only(formers: list[int]) -> Flow | None:
            live = np.isin(island, formers)
            mode = topology.source_mode * live[self._grid.source_bus]
            return self._solved(
                replace(topology, source_mode=mode, bus_island=np.where(live, island, -1)),
                replace(
                    injections,
                    load_mva=injections.load_mva * live[model.loads.bus],
                    infeed_mva=injections.infeed_mva * live[model.infeeds.bus],
                    source_mva=injections.source_mva * (mode != Mode.OFF),
                ),
            )

        formers = np.unique(island[island >= 0]).tolist()
        sound = [each for each in formers if len(formers) > 1 and only([each])]
        if (flow := only(sound)) is None:
            sound, flow = [], only([])
        assert flow
        diverged = tuple(each for each in formers if each not in sound)
        failed = np.isin(island[self._grid.source_bus], diverged)
        return replace(
            flow,
            bus_island=island,
            source_mva=np.where(failed, complex(np.nan, np.nan), flow.source_mva),
            diverged=diverged,
        )

    def _solved(self, topology: Topology, injections: Injections) -> Flow | None:
        supply, forms = self._supply(topology), topology.source_mode == Mode.FORMING
        is_held = ~np.isnan(topology.control_pos)
        is_back_fed = supply.is_back_fed & self._acts
        start_pos = np.where(is_held, topology.control_pos, self._start_pos * ~is_back_fed)
        if not forms.any():
            return self._flow(topology, supply, None, start_pos, False)
        if self._reversing:
            self._lease, self._reversing = Lease(), None
        with self._lease.engine() as (engine, is_empty):
            if is_empty:
                self._working = WorkingCircuit(engine, self._roles, self._meters)
            working = self._working
            working.set_switches(supply.open_ends)
            is_free = self._acts & supply.control_is_live & ~is_held & ~is_back_fed
            working.set_controls(start_pos, is_free)
            working.set_powers(injections, forms)
            is_solved, is_at_rest = working.solve(self._holding(topology, injections))
            flow = None
            if is_solved:
                flow = self._flow(topology, supply, working, working.control_pos, not is_at_rest)
            watched = is_free & self._is_reversible
            if flow and watched.any() and self._reverses(flow, watched):
                self._reversing = flow.devices
            if working.has_actions_pending or (watched.any() and not flow):
                self._lease = Lease()
            return flow

    def _reverses(self, flow: Flow, regulators: np.ndarray) -> bool:
        """Whether power may flow backwards on a phase of one of these."""
        assert flow.phase_voltage_pu is not None and flow.phase_current_pu is not None
        branch = self._controls.branch[regulators]
        voltage_pu = flow.phase_voltage_pu[self._graph.one[branch]]
        return bool(((voltage_pu * flow.phase_current_pu[branch, 0].conj()).real < 0).any())

    def _holding(self, topology: Topology, injections: Injections) -> list[Holder]:
        holding = []
        for k in np.flatnonzero(
            topology.source_holds_voltage & (topology.source_mode == Mode.FOLLOWING)
        ).tolist():
            bus, unit = self._grid.source_bus[k], self._roles.sources[k].follower
            assert unit
            nodes = 3 * bus + np.flatnonzero(self._phases.source_split[k])
            wanted_v = injections.source_vm_pu[k] / self._per_volt[bus, 0]
            holding.append(Holder(k, nodes, wanted_v, *unit.q_range_mvar))
        return holding

    def _supply(self, topology: Topology) -> _Energised:
        model, phases, closed = self._model, self._phases, topology.switch_closed
        forms = topology.source_mode == Mode.FORMING
        if (supply := self._supplies.pop(key := closed.tobytes() + forms.tobytes(), None)) is None:
            conducting, ends = model.conducting(closed), model.open_ends(closed)
            is_live = supplied_phases(model, closed, topology.source_mode) & phases.at_bus
            live, feeds = topology.bus_island >= 0, self._grid.source_bus
            grounds = feeds[forms & phases.source_grounds]
            has_ground = grounded(self._graph, phases.grounding, conducting, grounds)
            fed_ends = self._fed_ends(self._graph.trees(feeds[forms], conducting))
            supply = _Energised(
                ends,
                is_live,
                (live[self._graph.one] & (ends & 1 == 0))
                | (live[self._graph.other] & (ends & 2 == 0)),
                tuple(np.flatnonzero(phases.needs_ground & live & ~has_ground).tolist()),
                (is_live >= phases.at_bus).all(axis=1)[self._controls.bus]
                & live[self._controls.bus],
                fed_ends * self._normal_feed < 0,
            )
        _remember(self._supplies, key, supply)
        return supply

    def _fed_ends(self, trees: Trees) -> np.ndarray:
        """Per control: 1 if its branch feeds its to-bus, −1 if its from-bus, else 0."""
        branch = self._controls.branch
        fed = np.zeros(len(branch), int)
        for sign, buses in ((1, self._graph.other), (-1, self._graph.one)):
            fed[branch >= 0] += sign * (trees.parent_edge[buses[own := branch[branch >= 0]]] == own)
        return fed

    def _flow(
        self,
        topology: Topology,
        supply: _Energised,
        working: WorkingCircuit | None,
        control_pos: np.ndarray,
        is_hunting: bool,
    ) -> Flow:
        model, live = self._model, topology.bus_island >= 0
        voltage_v = working.voltage_v if working else np.zeros(len(self._meters.node), complex)
        load_mva, infeed_mva = (
            np.zeros(len(model.loads), complex),
            np.zeros(len(model.infeeds), complex),
        )
        made_mva, bus_mva = np.zeros((len(model.sources), 4), complex), np.zeros(len(live), complex)
        set_mva = np.zeros(len(infeed_mva) + len(made_mva), complex)
        if working:
            set_mva = np.concatenate([working.infeed_mva, working.source_mva])
            load_mva, infeed_mva, shunt_mva = working.powers_mva()
            np.add.at(bus_mva, self._shunt_bus, shunt_mva)
            for source in np.flatnonzero(topology.source_mode != Mode.OFF).tolist():
                made_mva[source] = working.made_mva(source)
        readings = self._meters.read(voltage_v)
        for each in readings:
            each[~supply.carries] = 0
        end_mva, current_pu, i_ka, loading_percent = readings
        voltage_pu = voltage_v[: supply.is_live.size].reshape(-1, 3) * self._per_volt
        phase_vm_pu, count = abs(voltage_pu) * supply.is_live, sum(supply.is_live.T)
        vm_pu = np.divide(sum(phase_vm_pu.T), count, np.full(len(live), np.nan), where=count > 0)
        # The angle of a bus is that of its first phase.
        first_pu = voltage_pu[np.arange(len(live)), supply.is_live.argmax(axis=1)]
        unbalance = np.full(len(live), np.nan)
        unbalance[count == 3] = unbalance_percent(voltage_pu[count == 3])
        return Flow(
            topology.bus_island,
            vm_pu,
            np.where(count > 0, np.angle(first_pu, deg=True), np.nan),
            end_mva[:, 0],
            end_mva[:, 1],
            i_ka,
            loading_percent,
            np.where(live[model.loads.bus], load_mva, 0),
            np.where(live[model.infeeds.bus], infeed_mva, 0),
            made_mva.sum(axis=1),
            topology.source_holds_voltage,
            diverged=(),
            phase_vm_pu=np.where(supply.is_live, phase_vm_pu, np.nan),
            devices=Devices(
                np.where(live, bus_mva, 0), 0.0, np.zeros(0), (), is_hunting, control_pos, set_mva
            ),
            phase_voltage_pu=np.where(supply.is_live, voltage_pu, np.nan),
            phase_current_pu=current_pu,
            phase_source_mva=made_mva[:, :3],
            unbalance_percent=unbalance,
            ungrounded=supply.ungrounded,
        )


def _remember(cache: dict, key: object, value: object) -> None:
    cache[key] = value
    if len(cache) > _KEPT:
        del cache[next(iter(cache))]
