"""From a circuit to the arrays of the model."""

import math
from collections.abc import Sequence

import numpy as np

from mosaik_dcop.plant.backends.interface import SourceData
from mosaik_dcop.plant.backends.opendss.circuit.compilation import Circuit
from mosaik_dcop.plant.backends.opendss.circuit.controls import TapChanger
from mosaik_dcop.plant.backends.opendss.circuit.units import PowerUnit
from mosaik_dcop.plant.backends.opendss.roles import Roles
from mosaik_dcop.plant.settings.grid import GridSettings
from mosaik_dcop.protocol import Branches, Buses, Controls, Elements, End, Source, Switches
from mosaik_dcop.topology.phases import Phases


def rows(table: str, names: Sequence[str], own: int | None = None) -> Elements:
    """A name that is a number is also the index, so that `bus: 671` means what it says.

    Other rows then count from a round number above those. Only the first `own` names may be such
    numbers, so that adding a row changes no index.
    """
    numbers = [
        int(name) if name.isdecimal() and len(name) < 16 and name == str(int(name)) else -1
        for name in names[:own]
    ]
    index = np.array(numbers + [-1] * (len(names) - len(numbers)), int)
    first = 10 ** len(str(index.max())) if index.max(initial=-1) >= 0 else 0
    index[index < 0] = first + np.arange((index < 0).sum())
    return Elements((table,) * len(names), index, tuple(names), by_name=True)


def joined(*tables: Elements) -> tuple[tuple[str, ...], np.ndarray, tuple[str, ...]]:
    """The first three fields of one `Elements` with all their rows."""
    index = np.concatenate([each.index for each in tables])
    return sum((each.table for each in tables), ()), index, sum((each.name for each in tables), ())


def bank_rows(circuit: Circuit, table: str) -> Elements:
    return rows(table, [bank.name for bank in circuit.banks if bank.table == table])


def read_buses(circuit: Circuit) -> Buses:
    count, fixed_mva = len(circuit.buses), np.zeros(len(circuit.buses), complex)
    np.add.at(fixed_mva, [circuit.position[s.buses[0]] for s in circuit.shunts], circuit.shunt_mva)
    # The bases that users state have few digits between phases.
    vn_kv = (circuit.wiring.base_kv * math.sqrt(3)).round(9)
    fields = joined(rows("bus", circuit.buses))
    return Buses(*fields, vn_kv, np.ones(count, bool), ("",) * count, fixed_mva, by_name=True)


def read_branches(circuit: Circuit, tables: Sequence[Elements]) -> tuple[Branches, np.ndarray]:
    """The branches, and their loading in percent per kA at the from and at the to end."""
    wiring, rated_ka, rating_mva = circuit.wiring, [], []
    for bank, to_bus in zip(circuit.banks, wiring.graph.other, strict=True):
        first = bank.parts[0]
        rated_ka.append([first.rated_a[bank.terminals(first, end)[0]] / 1e3 for end in (0, 1)])
        rating_mva.append(
            sum(
                part.windings[bank.terminals(part, 1)[0]].rated_mva
                if first.windings
                else part.element.phases * part.rated_a[0] * wiring.base_kv[to_bus] / 1e3
                for part in bank.parts
                if bool(part.windings) == bool(first.windings)
            )
        )
    branches = Branches(
        *joined(*tables),
        from_bus=wiring.graph.one,
        to_bus=wiring.graph.other,
        in_service=wiring.in_service,
        z_pu=wiring.z_pu,
        shunt_mva=wiring.shunt_mva,
        ratio=wiring.ratio,
        rating_mva=np.array(rating_mva, float),
        regulator=np.zeros(len(circuit.banks), bool),
        by_name=True,
    )
    return branches, 100 / np.reshape(rated_ka, (-1, 2))


def read_switches(circuit: Circuit, settings: GridSettings) -> Switches:
    """A switch has its line's name. A long line that is open at one end has one for each end."""
    lines = [(k, bank) for k, bank in enumerate(circuit.banks) if bank.table == "line"]
    is_stated = [all(part.is_switch for part in bank.parts) for _, bank in lines]
    every_line = settings.switches == "every-line" or not any(is_stated)
    breakers = circuit.protected_banks if settings.switching else ()
    found: list[tuple[str, int, int, bool]] = []
    for (branch, bank), is_switch in zip(lines, is_stated, strict=True):
        is_switched = is_switch or every_line or branch in breakers
        if bank.open_ends in (End.FROM, End.TO) and not is_switch:
            found.append((bank.name, branch, bank.open_ends, False))
            found += [(f"{bank.name}/2", branch, End.BOTH - bank.open_ends, True)] * is_switched
        elif is_switched or bank.open_ends:
            found.append((bank.name, branch, End.BOTH, not bank.open_ends))
    branch, end, closed = np.array([each[1:] for each in found], int).reshape(-1, 3).T
    fields = joined(rows("switch", [each[0] for each in found]))
    return Switches(*fields, branch, end, closed > 0, by_name=True)


def read_source(circuit: Circuit, unit: PowerUnit, table: Elements, row: int) -> SourceData:
    is_external = unit.table == "ext_grid"
    p_max_mw = math.inf if is_external else unit.rated_mw
    q_mvar = math.sqrt(max(unit.rated_mva**2 - p_max_mw**2, 0)) or math.nan
    source = Source(
        name=table.name[row],
        table=unit.table,
        index=int(table.index[row]),
        bus=circuit.position[unit.bus],
        external=is_external,
        can_form=is_external,  # in OpenDSS a generator follows, unless the scenario names it
        vm_pu=1.0 if math.isnan(unit.vm_pu) else unit.vm_pu,
        p_min_mw=-p_max_mw if unit.table in ("ext_grid", "storage") else 0.0,
        p_max_mw=p_max_mw,
        q_min_mvar=-q_mvar,
        q_max_mvar=q_mvar,
    )
    regulates = unit.table == "gen" and not math.isnan(unit.vm_pu)
    return SourceData(source, None, is_external, unit.rated_mva, regulates=regulates, **unit.store)  # type: ignore[arg-type]


def read_phases(
    roles: Roles, sources: Sequence[Source], switches: Switches
) -> tuple[Phases, np.ndarray]:
    """The phases, and per source whether its zone lets it form an island."""
    circuit, wiring = roles.circuit, roles.circuit.wiring

    def splits(units: Sequence[PowerUnit]) -> np.ndarray:
        each = [unit.split(wiring.nominal_pu[circuit.position[unit.bus]]) for unit in units]
        return np.reshape(each, (-1, 3)).astype(complex)

    units = [each.follower or each.formers[0] for each in roles.sources]
    source_split, source_bus = splits(units), np.array([each.bus for each in sources], int)
    is_external = np.array([each.external for each in sources], bool)
    grounds = np.array([0 in unit.element.nodes[-1] for unit in units], bool)
    grounds |= np.array([each.table == "source" for each in sources], bool)
    # The two legs of a service have their earthed centre tap between them.
    legs_pu = (wiring.nominal_pu * wiring.at_bus)[source_bus]
    grounds |= (wiring.at_bus[source_bus].sum(axis=1) == 2) & (abs(legs_pu.sum(axis=1)) < 0.1)
    needs_ground = np.zeros(len(circuit.buses), bool)
    needs_ground[[circuit.position[u.bus] for u in roles.loads if 0 in u.element.nodes[0]]] = True
    needs_ground &= circuit.is_grounded
    is_switch = np.isin(np.arange(len(circuit.banks)), switches.branch)
    may_form = np.array([each.can_form for each in sources], bool)
    may_form &= ((source_split != 0) >= wiring.at_bus[source_bus]).all(axis=1)
    may_form &= grounds | ~wiring.in_section_with(needs_ground)[source_bus]
    can_feed, supplies_zone = wiring.can_feed(is_switch, needs_ground, source_bus[may_form])
    rated_mva = [math.hypot(s.p_max_mw, max(s.q_max_mvar, -s.q_min_mvar)) for s in sources]
    phases = Phases(
        wiring.at_bus,
        wiring.feeder_phase,
        wiring.link,
        wiring.transfer,
        wiring.impedance_pu,
        can_feed,
        wiring.grounding,
        needs_ground,
        splits(roles.loads),
        splits(roles.infeeds),
        source_split,
        grounds,
        np.array(rated_mva) / np.maximum((source_split != 0).sum(axis=1), 1),
    )
    return phases, is_external | (may_form & supplies_zone[source_bus])


def read_controls(circuit: Circuit) -> Controls:
    controls, wiring = circuit.controls, circuit.wiring
    branch_of = {
        p.element.id: k for k, b in reversed(list(enumerate(circuit.banks))) for p in b.parts
    }
    bus = np.array([circuit.position[each.element.buses[0]] for each in controls], int)
    branch = np.array([branch_of.get(each.element.id, -1) for each in controls], int)
    step_pu, step_mva = (
        np.zeros((len(controls), 2, 3), complex),
        np.zeros((len(controls), 3), complex),
    )
    for k, control in enumerate(controls):
        element = control.element
        if not isinstance(control, TapChanger):
            unit = PowerUnit(element, "load", 0j, is_delta=control.is_delta)
            step_mva[k] = -1j * control.step_mvar * unit.split(wiring.nominal_pu[bus[k]])
            continue
        for end in (0, 1):
            nominal_pu = wiring.nominal_pu[circuit.position[element.buses[end]]]
            moved, *common = element.live_conductors(end)
            step = control.step * (1 if end == control.winding else -1)
            if element.phases == 1:
                step_pu[k, end, moved] = step * (nominal_pu[moved] - nominal_pu[common].sum())
            else:
                step_pu[k, end, [moved, *common]] = step * nominal_pu[[moved, *common]]
    tables = (
        rows(table, [each.element.name for each in controls if each.table == table])
        for table in ("regulator", "capacitor")
    )
    low, high = np.array([(each.lowest, each.highest) for each in controls], int).reshape(-1, 2).T
    return Controls(*joined(*tables), bus, branch, low, high, step_pu, step_mva, by_name=True)
