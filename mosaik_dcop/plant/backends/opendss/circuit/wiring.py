"""The branches as arrays: phase by phase, and as the balanced equivalent that methods plan on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mosaik_dcop.plant.backends.opendss.circuit.banks import Bank
from mosaik_dcop.topology.graph import Graph
from mosaik_dcop.topology.phases import (
    GROUNDS_FROM,
    GROUNDS_TO,
    IN_ORDER_PU,
    PASSES_GROUND,
    live_phases,
)
from mosaik_dcop.topology.trees import Trees

_TIE_LENGTH = 1e6
_NO_PATH = 1e-5
"""In a transformer's admittance, a share this small is only the engine's guard against floating."""


@dataclass(frozen=True, eq=False)
class FeederWiring:
    """The fields that `Phases` or `Branches` has too mean the same."""

    graph: Graph
    forest: Trees
    """From the circuit's sources. It takes a tie only to a bus that is normally dark."""
    in_service: np.ndarray
    normally_closed: np.ndarray
    base_kv: np.ndarray
    """Per bus, to ground."""
    nominal_pu: np.ndarray
    """Per bus and phase, the voltage with no load."""
    at_bus: np.ndarray
    feeder_phase: np.ndarray
    link: np.ndarray
    grounding: np.ndarray
    transfer: np.ndarray
    impedance_pu: np.ndarray
    z_pu: np.ndarray
    shunt_mva: np.ndarray
    ratio: np.ndarray

    def in_section_with(self, buses: np.ndarray) -> np.ndarray:
        """Per bus, whether it would share its ground with one of these, with all ties closed."""
        section = self.graph.components(self.grounding & PASSES_GROUND > 0)
        return np.isin(section, section[buses])

    def can_feed(
        self, is_switch: np.ndarray, needs_ground: np.ndarray, former_bus: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`Phases.can_feed`, and per bus whether a source there can supply its whole zone."""
        graph, forest, fed = self.graph, self.forest, np.array(self.forest.fed, int)
        ends = np.c_[graph.one, graph.other]
        reached = np.stack([(self.link[:, :, None] == np.arange(3)).any(1), self.link >= 0], 1)
        gives_ground = self.grounding[:, None] & PASSES_GROUND + np.array(
            [GROUNDS_FROM, GROUNDS_TO]
        )
        able = (reached >= self.at_bus[ends]).all(2)
        able &= (gives_ground > 0) | ~self.in_section_with(needs_ground)[ends]
        edge = forest.parent_edge[fed]
        own_end = (graph.other[edge] == fed).astype(int)
        able[edge, own_end] |= self.normally_closed[edge]
        # Supply that enters a zone must get back up to where it normally does.
        supplies_zone = np.ones(graph.count, bool)
        for bus, inner, upwards in zip(fed, ~is_switch[edge], able[edge, 1 - own_end], strict=True):
            supplies_zone[bus] = not inner or (upwards and supplies_zone[forest.parent[bus]])
        able &= supplies_zone[ends]
        # A lateral that has no other supply is never fed backwards, and its PV must stay free.
        is_spare = is_switch.copy()
        is_spare[edge] = False
        entries = np.r_[ends[able & is_spare[:, None]], former_bus[supplies_zone[former_bus]]]
        has_entry = forest.subtree_sums(np.bincount(entries, minlength=graph.count)) > 0
        able[edge, 1 - own_end] |= ~has_entry[fed]
        return able | ~is_switch[:, None], supplies_zone


def wire(
    banks: Sequence[Bank],
    position: dict[str, int],
    stated_kv: np.ndarray,
    source_kv: np.ndarray,
    touched: np.ndarray,
) -> FeederWiring:
    """`stated_kv` is each bus's base in the engine, `source_kv` the complex voltage on each phase
    that a source holds, and `touched` the phases that anything but a tie is connected to."""
    graph = Graph.from_pairs(
        len(position), ((position[b.from_bus], position[b.to_bus]) for b in banks)
    )
    in_service = np.array([not all(p.element.open_terminals for p in b.parts) for b in banks], bool)
    closed = in_service & np.array([not bank.open_ends for bank in banks], bool)
    length = np.where(closed, 1.0, np.where(in_service, _TIE_LENGTH, np.inf))
    forest = graph.shortest_paths(np.flatnonzero(source_kv.any(1)), length)
    link = np.array([bank.link() for bank in banks], int).reshape(-1, 3)
    live = live_phases(graph, link, closed, source_kv != 0)
    base_kv = _bases(banks, forest, stated_kv, abs(source_kv).max(1), live)
    end_kv = base_kv[np.c_[graph.one, graph.other]].repeat(3, axis=1)
    y_pu = np.reshape([bank.port_admittance_s() for bank in banks], (-1, 6, 6))
    y_pu = (y_pu * end_kv[:, :, None] * end_kv[:, None, :]).reshape(-1, 2, 3, 2, 3).swapaxes(2, 3)
    is_trafo = np.array([bool(bank.parts[0].windings) for bank in banks], bool)
    own_pu, mutual_pu = y_pu[:, [0, 1], [0, 1]], y_pu[:, [0, 1], [1, 0]]
    impedance_pu = np.linalg.pinv(own_pu, np.where(is_trafo, _NO_PATH, 1e-12)[:, None])
    transfer = -impedance_pu @ mutual_pu
    nominal_pu, feeder_phase = _follow_phases(graph, forest, transfer, link, source_kv)

    sent_pu, arrived_pu = nominal_pu[graph.one], nominal_pu[graph.other] * (link >= 0)
    idle_pu, count = (
        np.einsum("kij,kj->ki", transfer[:, 1], sent_pu),
        np.maximum((link >= 0).sum(1), 1),
    )
    shunt_pu = own_pu[:, 0] + mutual_pu[:, 0] @ transfer[:, 1]
    shunt_mva = np.einsum("ki,kij,kj->k", sent_pu, shunt_pu.conj(), sent_pu.conj())
    ratio = count / np.maximum((abs(idle_pu) * (link >= 0)).sum(1), 1e-3)
    return FeederWiring(
        graph,
        forest,
        in_service,
        closed,
        base_kv,
        nominal_pu,
        np.where(live.any(1, keepdims=True), live, touched),
        feeder_phase,
        link,
        np.array([bank.grounding() for bank in banks], int),
        transfer,
        impedance_pu,
        np.einsum("ki,kij,kj->k", arrived_pu.conj(), impedance_pu[:, 1], arrived_pu) / count**2,
        shunt_mva.round(8),
        np.where(is_trafo, ratio.round(5), base_kv[graph.other] / base_kv[graph.one]),
    )


def _bases(
    banks: Sequence[Bank],
    forest: Trees,
    stated_kv: np.ndarray,
    held_kv: np.ndarray,
    live: np.ndarray,
) -> np.ndarray:
    """The engine's base, unless it has none, or has guessed it for a bus with no voltage."""
    base_kv = np.where(stated_kv > 0, stated_kv, held_kv)
    for bus in forest.fed:
        if stated_kv[bus] > 0 and live[bus].any():
            continue
        bank, own_kv = banks[forest.parent_edge[bus]], base_kv[forest.parent[bus]]
        if windings := bank.parts[0].windings:
            ends = [windings[bank.terminals(bank.parts[0], end)[0]].kv for end in (0, 1)]
            own_kv = max(ends, key=lambda kv: abs(np.log(kv / own_kv)))
        if not 0.9 < stated_kv[bus] / own_kv < 1.1:
            base_kv[bus] = own_kv
    return np.where(base_kv > 0, base_kv, base_kv.max())


def _follow_phases(
    graph: Graph, forest: Trees, transfer: np.ndarray, link: np.ndarray, source_kv: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each bus's voltages with no load, and the phases of the substation that they come from."""
    nominal_pu = np.where(source_kv != 0, np.exp(1j * np.angle(source_kv)), IN_ORDER_PU)
    feeder_phase = np.tile(np.arange(3), (graph.count, 1))
    for buses in forest.levels():
        edge, above = forest.parent_edge[buses], forest.parent[buses]
        is_to_end = graph.other[edge] == buses
        idle_pu = np.einsum("kij,kj->ki", transfer[edge, is_to_end * 1], nominal_pu[above])
        nominal_pu[buses] = np.where(
            abs(idle_pu) > 0.05, np.exp(1j * np.angle(idle_pu)), IN_ORDER_PU
        )
        backwards = (link[edge][:, :, None] == np.arange(3)).argmax(1)
        origin = np.where(is_to_end[:, None], link[edge], backwards)
        feeder_phase[buses] = np.take_along_axis(feeder_phase[above], origin, 1)
    return nominal_pu, feeder_phase
