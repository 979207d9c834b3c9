"""Compile a user's script once, and keep all that the plant needs to know of it as plain data."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mosaik_dcop.errors import InputError, InputWarning, first_few
from mosaik_dcop.plant.backends.opendss.circuit.banks import Bank, read_banks
from mosaik_dcop.plant.backends.opendss.circuit.controls import Control, read_controls
from mosaik_dcop.plant.backends.opendss.circuit.elements import (
    BRANCH_KINDS,
    Element,
    bus_name,
    find_ties,
    read_elements,
)
from mosaik_dcop.plant.backends.opendss.circuit.shapes import Follower, read_shapes
from mosaik_dcop.plant.backends.opendss.circuit.units import FLAT_CURVE, PowerUnit, read_units
from mosaik_dcop.plant.backends.opendss.circuit.wiring import FeederWiring, wire
from mosaik_dcop.plant.backends.opendss.engine import DSSException, Engine, Lease
from mosaik_dcop.plant.backends.opendss.script import FeederScript
from mosaik_dcop.topology.phases import grounded

MOST_ITERATIONS = 100
"""Of the power flow, and of the controls. The engine's defaults are too few for a large feeder."""
_CONTROLS_HUNT = 485
_DISPLACED = 0.15
"""No transformer or regulator changes a sound voltage by so much."""
_BREAKERS = ("fuse", "recloser", "relay")
_PROTECTION = (*_BREAKERS, "swtcontrol")
_DISPATCHERS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher")


@dataclass(frozen=True, eq=False)
class Circuit:
    script: FeederScript
    preparation: tuple[str, ...]
    """The commands after which ties can be closed, and only regulators and capacitors act."""
    nominal_hz: float
    tolerance_pu: float
    controls_act: bool
    is_grounded: np.ndarray
    """Per bus, in the normal state. Any other has no fixed voltage to ground."""
    buses: tuple[str, ...]
    banks: tuple[Bank, ...]
    wiring: FeederWiring
    units: tuple[PowerUnit, ...]
    shunts: tuple[Element, ...]
    shunt_mva: np.ndarray
    """What each draws at 1 pu."""
    controls: tuple[Control, ...]
    control_pos: np.ndarray
    followers: dict[str, Follower]
    healthy_v: np.ndarray
    """By bus and phase, in the plain engine's solution of the user's script."""
    protected_banks: tuple[int, ...]
    """Those that a fuse, a recloser or a relay switches."""

    @cached_property
    def position(self) -> dict[str, int]:
        return {bus: k for k, bus in enumerate(self.buses)}

    @cached_property
    def healthy_pu(self) -> np.ndarray:
        """By bus and phase; NaN where there is none, or it is dark."""
        found_pu = abs(self.healthy_v) / self.wiring.base_kv[:, None] / 1e3
        return np.where(self.wiring.at_bus & (found_pu > 1e-3), found_pu, np.nan)

    @cached_property
    def band_factors(self) -> np.ndarray:
        """Two rows by bus: its lowest and highest phase as multiples of the voltage that feeds it.

        They are 1 unless the bus is displaced: a high leg, a floating delta, or a wrong base.
        """
        forest, by_phase = self.wiring.forest, self.healthy_pu.T
        range_pu = np.array([np.fmin.reduce(by_phase), np.fmax.reduce(by_phase)])
        feeding_pu, factors = range_pu.mean(axis=0), np.ones_like(range_pu)
        for buses in forest.levels():
            above = forest.parent[buses]
            own = range_pu[:, buses] / feeding_pu[above]
            is_off = (abs(own - 1) > _DISPLACED) & (abs(range_pu[:, buses] - 1) > _DISPLACED)
            moved = is_off.any(axis=0)
            factors[:, buses[moved]] = own[:, moved]
            feeding_pu[buses[moved]] = feeding_pu[above[moved]]
        return factors


def read_circuit(script: FeederScript) -> Circuit:
    with Lease().engine() as (engine, _):
        _compile(engine, script)
        circuit, solution = engine.circuit, engine.circuit.Solution
        tolerance_pu, controls_act = solution.Tolerance, solution.ControlMode >= 0
        _solve(engine, script, tolerance_pu)
        nodes = [name.lower() for name in circuit.YNodeOrder]
        healthy_v = dict(zip(nodes, engine.voltages()[1:].tolist(), strict=True))
        as_given = read_elements(engine)
        units, controls = read_units(engine, as_given), read_controls(engine, as_given)
        control_pos = np.array([each.position(engine) for each in controls], float)
        followers = read_shapes(engine, units)

        protected = _switched_by_breakers(engine)

        ties, preparation = find_ties(engine, as_given)
        preparation = _idle_controls(engine, script) + preparation
        engine.run("\n".join([*preparation, "makebuslist"]))
        engine.build_matrices()
        elements = read_elements(engine) if ties else as_given
        banks = read_banks(engine, elements, ties)
        buses = tuple(dict.fromkeys(bus for each in elements for bus in _own_buses(each)))
        stated_kv = np.array([circuit.Buses[bus].kVBase for bus in buses])
        position = {bus: k for k, bus in enumerate(buses)}
        source_kv = _held_kv(engine, script, units, position)
        wiring = wire(banks, position, stated_kv, source_kv, _touched(elements, ties, position))
        _require_three_phases(script, healthy_v, wiring.base_kv, position)
        shunts = tuple(each for each in elements if each.kind in BRANCH_KINDS and each.is_shunt)
        preparation += [
            f"setkvbase bus={buses[k]} kvln={wiring.base_kv[k]:.12g}"
            for k in np.flatnonzero(wiring.base_kv != stated_kv)
        ]
        preparation += [
            f"open line.{name} {end + 1}" for name, ends in ties.items() for end in ends
        ]
        preparation += [FLAT_CURVE] * any(u.element.kind in ("pvsystem", "storage") for u in units)
        preparation += _earthed_strays(script, elements)
        feeds = np.flatnonzero(source_kv.any(axis=1))
        return Circuit(
            script,
            tuple(preparation),
            solution.Frequency,
            tolerance_pu,
            controls_act,
            grounded(wiring.graph, wiring.grounding, wiring.normally_closed, feeds),
            buses,
            tuple(banks),
            wiring,
            tuple(
                replace(u, vm_pu=u.vm_pu * u.kv / wiring.base_kv[position[u.bus]]) for u in units
            ),
            shunts,
            _shunt_mva(engine, shunts, wiring, position),
            tuple(controls),
            control_pos,
            followers,
            np.reshape(
                [healthy_v.get(f"{bus}.{k}", 0) for bus in buses for k in (1, 2, 3)], (-1, 3)
            ),
            tuple(
                k for k, b in enumerate(banks) if any(p.element.id in protected for p in b.parts)
            ),
        )


def _compile(engine: Engine, script: FeederScript) -> None:
    for command, origin in zip(script.commands, script.origins, strict=True):
        try:
            engine.dss.Text.Command = command
        except DSSException as error:
            if error.args[0] != _CONTROLS_HUNT:  # we solve again, with more patience
                raise InputError(f"{origin}: OpenDSS says: {_one_line(error)}") from None


def _solve(engine: Engine, script: FeederScript, tolerance_pu: float) -> None:
    """As a user would, and then closely. The last solve is blamed, or else the script's end."""
    solves = [k for k, command in enumerate(script.commands) if command == "solve"]
    origin = script.origins[max(solves, default=-1)]
    try:
        engine.run(f"set maxiterations={MOST_ITERATIONS} maxcontroliter={MOST_ITERATIONS}\nsolve")
        converged = engine.circuit.Solution.Converged and np.isfinite(engine.voltages()).all()
        # Ungrounded buses can keep it from settling this closely, which does no harm.
        engine.run(f"set tolerance={min(tolerance_pu, 1e-8)!r}\nsolve")
    except DSSException as error:
        cause = f"the circuit cannot be solved. OpenDSS says: {_one_line(error)}"
        if error.args[0] == _CONTROLS_HUNT:
            cause = "the circuit's controls do not come to rest. Widen their bands."
        raise InputError(f"{origin}: {cause}") from None
    if not converged:
        raise InputError(
            f"{origin}: the circuit does not converge in {MOST_ITERATIONS} iterations. "
            "Check its loads, and the units of its lengths and impedances."
        )


def _one_line(error: DSSException) -> str:
    return " ".join(str(error.args[1]).split())


def _origin(script: FeederScript, element: str) -> str:
    """Where an element is defined."""
    found = (
        k
        for k, each in enumerate(script.commands)
        if f"{each} ".lower().startswith(f"new {element} ")
    )
    return script.origins[next(found, 0)]


def _own_buses(element: Element) -> Iterable[str]:
    """A shunt's second terminal may name any bus, since it is only on its ground."""
    return element.buses[:1] if element.is_shunt else element.buses


def _switched_by_breakers(engine: Engine) -> set[str]:
    names = (name.lower() for name in engine.circuit.AllElementNames)
    breakers = [name for name in names if name.partition(".")[0] in _BREAKERS]
    return {
        engine.ask(name, "switchedobj").lower()
        for name in breakers
        if engine.ask(name, "enabled").lower() in ("yes", "true")
    }


def _idle_controls(engine: Engine, script: FeederScript) -> list[str]:
    """Protection and dispatch are the plant's, and the agents'."""
    names = [name.lower() for name in engine.circuit.AllElementNames]
    found = [name for name in names if name.partition(".")[0] in (*_PROTECTION, *_DISPATCHERS)]
    if idle := [name for name in found if name.partition(".")[0] in _DISPATCHERS]:
        warnings.warn(
            f"{_origin(script, idle[0])}: {first_few(idle, 3)} acts only in the file's own "
            "snapshot. What it controls keeps the power that it has there, or follows its shape.",
            InputWarning,
            stacklevel=2,
        )
    return [f"disable {name}" for name in found]


def _earthed_strays(script: FeederScript, elements: Sequence[Element]) -> list[str]:
    """A node that only loads or generators touch makes the matrix singular once they are off."""
    touches = [
        ((bus, node), element)
        for element in elements
        for bus, nodes in zip(element.buses, element.nodes, strict=True)
        for node in filter(None, nodes)
    ]
    wired = {at for at, element in touches if element.kind in (*BRANCH_KINDS, "vsource")}
    strays = {at: element.id for at, element in touches if at not in wired}
    if lost := {
        element: f"{element} at {bus}.{k}" for (bus, k), element in strays.items() if k < 4
    }:
        warnings.warn(
            f"{_origin(script, next(iter(lost)))}: no line or transformer leads to "
            f"{first_few(list(lost.values()), 3)}, which stays dark. Check its bus and phases.",
            InputWarning,
            stacklevel=2,
        )
    return [
        f"new reactor.mosaik_dcop_{number} phases=1 bus1={bus}.{node} r=1e9 x=0"
        for number, (bus, node) in enumerate(strays)
    ]


def _held_kv(
    engine: Engine, script: FeederScript, units: Sequence[PowerUnit], position: dict[str, int]
) -> np.ndarray:
    held_kv = np.zeros((len(position), 3), complex)
    for unit in (each for each in units if each.table == "ext_grid"):
        element = unit.element
        if any(element.nodes[1]):
            cause = f"{element.id} must lie between a bus and ground"
            raise InputError(f"{_origin(script, element.id)}: {cause}")
        degree = float(engine.ask(element.id, "angle"))
        for k, phase in enumerate(element.live_conductors(0)):
            turn = np.exp(1j * np.radians(degree - 360 * k / element.phases))
            held_kv[position[unit.bus], phase] = unit.kv * turn
    return held_kv


def _touched(
    elements: Sequence[Element], ties: dict[str, tuple[int, ...]], position: dict[str, int]
) -> np.ndarray:
    """The phases of each bus. A tie's count only where the bus has nothing else."""
    touched = np.zeros((2, len(position), 3), bool)
    for element in elements:
        is_tie = element.kind == "line" and element.name in ties
        for terminal, bus in enumerate(_own_buses(element)):
            touched[int(is_tie), position[bus], element.live_conductors(terminal)] = True
    return np.where(touched[0].any(1, keepdims=True), touched[0], touched[1])


def _require_three_phases(
    script: FeederScript,
    healthy_v: dict[str, complex],
    base_kv: np.ndarray,
    position: dict[str, int],
) -> None:
    for node, voltage_v in healthy_v.items():
        bus = position.get(bus_name(node))
        if (
            int(node.rpartition(".")[2]) > 3
            and bus is not None
            and abs(voltage_v) > 700 * base_kv[bus]
        ):
            uses = (
                k for k, each in enumerate(script.commands) if bus_name(node) + "." in each.lower()
            )
            raise InputError(
                f"{script.origins[next(uses, 0)]}: node {node} is live, like a phase. Phases must "
                "be the nodes 1, 2 and 3 of a bus; any other node is taken as a neutral."
            )


def _shunt_mva(
    engine: Engine, shunts: Sequence[Element], wiring: FeederWiring, position: dict[str, int]
) -> np.ndarray:
    batch, drawn_mva = engine.batch([each.id for each in shunts]), []
    for k, shunt in enumerate(shunts):
        bus = position[shunt.buses[0]]
        at_kv = np.r_[0, wiring.nominal_pu[bus] * wiring.base_kv[bus], 0]
        voltage_kv = at_kv[np.minimum(np.ravel(shunt.nodes), 4)]
        admittance_s = batch.admittance(k).reshape(len(voltage_kv), -1)
        drawn_mva.append(voltage_kv @ (admittance_s @ voltage_kv).conj())
    return np.array(drawn_mva, complex)
