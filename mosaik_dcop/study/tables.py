"""The result tables: every column with its meaning, and how a step fills it.

Each table also has the column `time`, the start of the step.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from mosaik_dcop.protocol import Elements, GridModel, Mode, StepState

Columns = dict[str, tuple[pa.DataType, str]]
REAL, WHOLE, FLAG, TEXT = pa.float64(), pa.int64(), pa.bool_(), pa.string()
_MODE_NAMES = np.array([mode.name.lower() for mode in Mode], object)


@dataclass(frozen=True)
class Table:
    about: str
    columns: Columns
    values: Callable[[GridModel, StepState], Iterable[Any]]
    """For a table of elements: one array per column. For any other: the step's rows."""
    elements: Callable[[GridModel], Elements] | None = None
    """Where given, each step has a row per element, led by `ELEMENT_COLUMNS`."""


ELEMENT_COLUMNS: Columns = {
    "element": (TEXT, "The pandapower table"),
    "index": (WHOLE, "The row of that table"),
    "name": (TEXT, "Its name"),
}


def _served(model: GridModel, state: StepState) -> tuple[np.ndarray, np.ndarray]:
    """Each load's demand after demand response, and the share of it that is served."""
    seen = state.observation
    live = seen.flow.bus_island[model.loads.bus] >= 0
    demand_mva = seen.conditions.load_mva * (1 - seen.plan.load_response)
    share = seen.plan.load_share * live
    if (cold_factor := seen.conditions.load_cold_factor) is not None:
        # What a load would draw on its return is not demand that goes unserved meanwhile.
        demand_mva = np.where(share > 0, demand_mva, demand_mva / cold_factor)
    return demand_mva, share


def _steps(model: GridModel, state: StepState) -> Iterable[Any]:
    flow, (demand_mva, share) = state.observation.flow, _served(model, state)
    demand_mw = np.maximum(demand_mva.real, 0)
    weighted_mw = demand_mw * model.loads.priority
    yield (
        demand_mw.sum(),
        demand_mw @ share,
        weighted_mw.sum(),
        weighted_mw @ share,
        (flow.branch_from_mva.real + flow.branch_to_mva.real).sum(),
        np.fmin.reduce(flow.vm_pu),
        np.fmax.reduce(flow.vm_pu),
        np.fmax.reduce(flow.branch_loading_percent, initial=0),
        state.observation.conditions.healthy,
        not flow.diverged,
    )


def _buses(model: GridModel, state: StepState) -> Iterable[Any]:
    flow, count = state.observation.flow, model.buses.table.count("bus")
    arrays = flow.vm_pu, flow.va_degree, flow.bus_island, state.observation.conditions.bus_faulted
    return (each[:count] for each in arrays)


def _net_buses(model: GridModel) -> Elements:
    buses, count = model.buses, model.buses.table.count("bus")
    return Elements(buses.table[:count], buses.index[:count], buses.name[:count])


def _branches(model: GridModel, state: StepState) -> Iterable[Any]:
    flow = state.observation.flow
    power = flow.branch_from_mva.real, flow.branch_from_mva.imag, flow.branch_to_mva.real
    return (
        *power,
        flow.branch_i_ka,
        flow.branch_loading_percent,
        state.observation.conditions.branch_faulted,
    )


def _loads(model: GridModel, state: StepState) -> Iterable[Any]:
    seen, (demand_mva, share) = state.observation, _served(model, state)
    response_mw = seen.conditions.load_mva.real * seen.plan.load_response
    return (
        demand_mva.real,
        demand_mva.imag,
        share,
        seen.flow.load_mva.real,
        seen.flow.load_mva.imag,
        response_mw,
    )


def _infeeds(model: GridModel, state: StepState) -> Iterable[Any]:
    seen = state.observation
    return seen.conditions.infeed_mva.real, seen.flow.infeed_mva.real, seen.flow.infeed_mva.imag


def _source_elements(model: GridModel) -> Elements:
    sources = model.sources
    return Elements(
        tuple(s.table for s in sources),
        np.array([s.index for s in sources], int),
        tuple(s.name for s in sources),
    )


def _sources(model: GridModel, state: StepState) -> Iterable[Any]:
    flow, conditions = state.observation.flow, state.observation.conditions
    return (
        _MODE_NAMES[state.observation.plan.source_mode],
        conditions.source_available,
        flow.source_mva.real,
        flow.source_mva.imag,
        conditions.source_p_max_mw,
        flow.source_holds_voltage,
        conditions.source_vm_pu,
        state.stored_mwh,
        state.state_of_charge,
    )


def _islands(model: GridModel, state: StepState) -> Iterable[Any]:
    flow, (demand_mva, share) = state.observation.flow, _served(model, state)
    for frequency in state.frequencies:
        inside = flow.bus_island == frequency.island
        ours, source = inside[model.loads.bus], model.sources[frequency.island]
        yield (
            frequency.island,
            source.name,
            source.external,
            np.count_nonzero(inside),
            demand_mva.real[ours].sum(),
            demand_mva.real[ours] @ share[ours],
            frequency.f_hz,
            frequency.f_min_hz,
            frequency.f_max_hz,
            frequency.rocof_hz_per_s,
        )


def _taps(model: GridModel, state: StepState) -> Iterable[Any]:
    if len(state.tap_pos):
        rows = dict.fromkeys(zip(model.branches.table, model.branches.index, strict=True))
        trafos = (row for row in rows if row[0] in ("trafo", "trafo3w"))
        yield from ((*row, tap_pos) for row, tap_pos in zip(trafos, state.tap_pos, strict=True))


def _decisions(model: GridModel, state: StepState) -> Iterable[Any]:
    if state.decision is not None:
        for number, each in enumerate(state.decision.rounds, start=1):
            worded = "; ".join(map(str, each.violations[:3]))
            worded += f"; and {len(each.violations) - 3} more" * (len(each.violations) > 3)
            values = vars(each) | {
                "round": number,
                "reason": state.decision.reason,
                "violations": worded,
            }
            yield [values[column] for column in TABLES["decisions"].columns]


def _violations(model: GridModel, state: StepState) -> Iterable[Any]:
    rounds = state.decision.rounds if state.decision else ()
    for number, found in enumerate([state.observation.violations, *(r.violations for r in rounds)]):
        yield from ((number, v.kind, v.element, v.value, v.limit, v.tolerated) for v in found)


def _dispatch(model: GridModel, state: StepState) -> Iterable[Any]:
    if state.decision and (economics := state.decision.economics):
        response_mw = (
            state.observation.conditions.load_mva.real @ state.observation.plan.load_response
        )
        welfare_per_h = economics.utility_per_h - economics.cost_per_h
        yield economics.cost_per_h, economics.utility_per_h, welfare_per_h, response_mw


def _prices(model: GridModel, state: StepState) -> Iterable[Any]:
    if state.decision and (economics := state.decision.economics):
        yield from zip(_net_buses(model).index, economics.bus_price_per_mwh, strict=False)


TABLES: dict[str, Table] = {
    "steps": Table(
        "The whole grid in each step",
        {
            "demand_mw": (REAL, "Demand, after demand response"),
            "served_mw": (REAL, "The part of it that is served"),
            "weighted_demand_mw": (REAL, "Demand times priority"),
            "weighted_served_mw": (REAL, "Served load times priority"),
            "losses_mw": (REAL, "In all branches"),
            "vm_min_pu": (REAL, "Lowest voltage of a live bus"),
            "vm_max_pu": (REAL, "Highest voltage"),
            "max_loading_percent": (REAL, "Highest loading of a branch"),
            "healthy": (FLAG, "No fault is present"),
            "converged": (FLAG, "The power flow has a solution in every live island"),
        },
        _steps,
    ),
    "buses": Table(
        "Every bus in each step",
        {
            "vm_pu": (REAL, "Voltage; NaN where dark"),
            "va_degree": (REAL, "Its angle"),
            "island": (WHOLE, "As in `islands`; −1 where dark"),
            "faulted": (FLAG, "Inside a faulted zone"),
        },
        _buses,
        _net_buses,
    ),
    "branches": Table(
        "Lines, transformers (a row per winding of three), impedances and bus couplers",
        {
            "p_from_mw": (REAL, "Into the from or high-voltage end"),
            "q_from_mvar": (REAL, "Into that end"),
            "p_to_mw": (REAL, "Into the other end"),
            "i_ka": (REAL, "The larger current of the two ends"),
            "loading_percent": (REAL, "As in pandapower; 0 where dark or without a rating"),
            "faulted": (FLAG, "Inside a faulted zone"),
        },
        _branches,
        lambda model: model.branches,
    ),
    "switches": Table(
        "Every switch; without a switch table, every line and transformer",
        {"closed": (FLAG, "Its state")},
        lambda _, state: (state.observation.plan.switch_closed,),
        lambda model: model.switches,
    ),
    "loads": Table(
        "Every load in each step",
        {
            "demand_mw": (REAL, "Demand, after demand response"),
            "demand_mvar": (REAL, "Its reactive part"),
            "served_share": (REAL, "0 where dark or shed"),
            "p_mw": (REAL, "What it draws"),
            "q_mvar": (REAL, "What it draws"),
            "response_mw": (REAL, "Demand that it gave up by choice"),
        },
        _loads,
        lambda model: model.loads,
    ),
    "infeeds": Table(
        "The sgen and storage rows that are no sources; generation is positive",
        {
            "available_mw": (REAL, "Before curtailment"),
            "p_mw": (REAL, "What it feeds in"),
            "q_mvar": (REAL, "What it feeds in"),
        },
        _infeeds,
        lambda model: model.infeeds,
    ),
    "sources": Table(
        "External grids, gens and the scenario's sources; generation is positive",
        {
            "mode": (TEXT, "`forming`, `following` or `off`"),
            "available": (FLAG, "It could run"),
            "p_mw": (REAL, "What it makes"),
            "q_mvar": (REAL, "What it makes"),
            "p_max_mw": (REAL, "The most that it could make"),
            "holds_voltage": (FLAG, "It sets its bus's voltage"),
            "vm_set_pu": (REAL, "The voltage that it would set"),
            "stored_mwh": (REAL, "Its charge or fuel at the step's end; NaN if unlimited"),
            "state_of_charge": (REAL, "The same as a share of its capacity"),
        },
        _sources,
        _source_elements,
    ),
    "islands": Table(
        "Every live island in each step",
        {
            "island": (WHOLE, "The position of its forming source among the sources"),
            "source": (TEXT, "That source's name"),
            "external": (FLAG, "It is on an external grid"),
            "buses": (WHOLE, "How many it has"),
            "demand_mw": (REAL, "Of its loads"),
            "served_mw": (REAL, "The part of it that is served"),
            "f_hz": (REAL, "Frequency at the step's end"),
            "f_min_hz": (REAL, "The nadir within the step"),
            "f_max_hz": (REAL, "The zenith within the step"),
            "rocof_hz_per_s": (REAL, "The steepest change; negative where frequency falls"),
        },
        _islands,
    ),
    "taps": Table(
        "Tap positions, where pandapower's controllers may move them",
        {
            "element": ELEMENT_COLUMNS["element"],
            "index": ELEMENT_COLUMNS["index"],
            "tap_pos": (REAL, "The position"),
        },
        _taps,
    ),
    "events": Table(
        "What happened to the grid",
        {"kind": (TEXT, "`fault`, `repair`, `trip` or `event`"), "text": (TEXT, "In words")},
        lambda _, state: ((each.kind, each.text) for each in state.happenings),
    ),
    "switching": Table(
        "Switching operations, and the starts and stops between them",
        {
            "order": (WHOLE, "Its place in the step's sequence"),
            "cause": (TEXT, "`protection`, `repair` or `controller`"),
            "action": (TEXT, "`open` or `close` a switch; `stop` or `start` a source"),
            **ELEMENT_COLUMNS,
        },
        lambda _, state: ((k, *vars(each).values()) for k, each in enumerate(state.actions, 1)),
    ),
    "decisions": Table(
        "Every round of every decision",
        {
            "round": (WHOLE, "Counted within the step"),
            "reason": (TEXT, "Why the controller acted"),
            "origin": (
                TEXT,
                "The method, or `normal`, `protection`, `fallback`, `pending`, `stage`",
            ),
            "proposal": (TEXT, "How it differs from the standing plan"),
            "violations": (TEXT, "The first few; table `violations` has them as numbers"),
            "accepted": (FLAG, "The grid found no violation"),
            "applied": (FLAG, "It took effect in this step"),
            "weighted_mw": (REAL, "Priority-weighted load that it serves"),
            "objective": (REAL, "Its worth in the method's own model"),
            "bound": (REAL, "The most that a plan is worth in that model"),
            "messages": (WHOLE, "Between the agents"),
            "bytes": (WHOLE, "In those messages"),
            "max_message_bytes": (WHOLE, "The largest of them"),
            "resent": (WHOLE, "Transmissions that were lost and repeated"),
            "delay_s": (REAL, "Simulated link time"),
            "seconds": (REAL, "Wall-clock time of the solve"),
            "note": (TEXT, "A fallback, a timeout, or a limit that struck"),
        },
        _decisions,
    ),
    "violations": Table(
        "The worst 20 of each kind in each island",
        {
            "round": (WHOLE, "0 for the state that the step was spent in, else a rejected round"),
            "kind": (TEXT, "What is violated"),
            "element": (TEXT, "Where"),
            "value": (REAL, "In pu, percent, kA, MW, Mvar, Hz or Hz/s, by kind"),
            "limit": (REAL, "In the same unit"),
            "tolerated": (FLAG, "The healthy grid has it too"),
        },
        _violations,
    ),
    "dispatch": Table(
        "Each dispatch; it holds until the next",
        {
            "cost_per_h": (REAL, "Of generation"),
            "utility_per_h": (REAL, "Of consumption"),
            "welfare_per_h": (REAL, "Utility less cost"),
            "response_mw": (REAL, "Demand given up by choice"),
        },
        _dispatch,
    ),
    "prices": Table(
        "Nodal prices of each dispatch",
        {"index": (WHOLE, "The bus"), "price_per_mwh": (REAL, "NaN where dark")},
        _prices,
    ),
    "baseline": Table(
        "The same scenario under protection alone, where it has faults and a controller",
        {"served_mw": (REAL, "Load served without the agents")},
        lambda _model, _state: (),
    ),
}


def served_mw(model: GridModel, state: StepState) -> float:
    demand_mva, share = _served(model, state)
    return float(np.maximum(demand_mva.real, 0) @ share)


def schema(table: Table) -> pa.Schema:
    columns = (ELEMENT_COLUMNS if table.elements else {}) | table.columns
    return pa.schema([("t_s", REAL), *((name, kind) for name, (kind, _) in columns.items())])


def tabulate(table: Table, model: GridModel, states: list[StepState]) -> pa.Table:
    """The rows of some steps. On disk, time is `t_s`, the seconds since the start."""
    times_s = [state.observation.conditions.t_s for state in states]
    values = [tuple(table.values(model, state)) for state in states]
    if table.elements is None:
        rows = [(t_s, *row) for t_s, step in zip(times_s, values, strict=True) for row in step]
        return (
            pa.table(list(zip(*rows, strict=True)), schema=schema(table))
            if rows
            else schema(table).empty_table()
        )
    elements = table.elements(model)
    each = pa.array(np.tile(np.arange(len(elements)), len(states)))
    names = (
        pa.array(elements.table, TEXT),
        pa.array(elements.index, WHOLE),
        pa.array(elements.name, TEXT),
    )
    arrays = (np.concatenate(column) for column in zip(*values, strict=True))
    return pa.table(
        [np.repeat(times_s, len(elements)), *(n.take(each) for n in names), *arrays],
        schema=schema(table),
    )
