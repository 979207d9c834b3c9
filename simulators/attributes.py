"""The grid simulator's models and attributes. Metadata, dispatch and docs all come from here."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mosaik_dcop.protocol import Mode
from mosaik_dcop.simulators import values
from mosaik_dcop.topology.phases import PHASE_NAMES, unbalance_percent

if TYPE_CHECKING:
    from mosaik_dcop.simulators.view import View

Read = Callable[["View"], np.ndarray]


@dataclass(frozen=True)
class Attribute:
    name: str
    about: str
    read: Read | None = None
    """For an output: its value for every row of the model's table."""
    result: str | None = None
    """The column of pandapower's result table that it equals."""
    parse: Callable[[Any], Any] | None = None
    """For an input: checks what one sender sent."""
    sets: tuple[str, str] | None = None
    """For a numeric input: the table and column that take the sum of all senders."""
    is_forecast: bool = False
    """It sets that column for later steps only, as the agents believe it."""
    added: bool = True
    """False where mosaik-pandapower-2 has it too."""


@dataclass(frozen=True)
class EntityModel:
    name: str
    about: str
    table: str
    buses: tuple[str, ...]
    """The columns that name its buses."""
    attributes: tuple[Attribute, ...]
    can_disable: bool = False

    def attribute(self, name: str) -> Attribute:
        return next(each for each in self.attributes if each.name == name)


def _power(what: str, read_mva: Read, added: bool = False) -> tuple[Attribute, ...]:
    return (
        Attribute("P[MW]", what, lambda v: read_mva(v).real, "p_mw", added=added),
        Attribute("Q[MVar]", what, lambda v: read_mva(v).imag, "q_mvar", added=added),
    )


def _by_phase(name: str, about: str, read: Read) -> tuple[Attribute, ...]:
    """`read` gives a column for each phase."""
    return tuple(
        Attribute(name.format(phase), about.format(phase), lambda v, k=k: read(v)[:, k])  # type: ignore[misc]
        for k, phase in enumerate(PHASE_NAMES)
    )


def _made_by_phase(table: str) -> tuple[Attribute, ...]:
    def read(view: "View") -> np.ndarray:
        return view.phase_source_mva[view.rows.sources[table]]

    return (
        *_by_phase("P_{}[MW]", "What it makes on phase {}", lambda v: read(v).real),
        *_by_phase("Q_{}[MVar]", "What it makes on phase {}", lambda v: read(v).imag),
    )


def _bus_input(name: str, table: str, column: str) -> Attribute:
    what = "Demand" if table == "load" else "Generation"
    part = np.real if column == "p_mw" else np.imag
    return Attribute(
        name,
        f"In: {what.lower()} on top of the net's own. Out: what is delivered of it",
        lambda v: part(v.delivered_mva(table)),
        parse=values.number,
        sets=(table, column),
        added=False,
    )


def _forecast(
    name: str, of: str, sets: tuple[str, str], parse: Callable[[Any], Any] = values.series
) -> Attribute:
    about = f"A list: the `{of}` expected in each later step. Its last value holds on"
    return Attribute(name, about, parse=parse, sets=sets, is_forecast=True)


def _fault(read: Read, out: str = "it lies in a faulted zone") -> Attribute:
    about = f"In: True breaks it, False repairs it. Out: {out}"
    return Attribute("fault", about, read, parse=values.flag)


def _closed(what: str, read: Read) -> Attribute:
    about = f"In: False holds {what} open, True undoes that or closes a tie. Out: the state"
    return Attribute("closed", about, read, parse=values.flag)


def _branch(table: str, first: str, second: str) -> tuple[Attribute, ...]:
    def end(side: str, field: str) -> tuple[Attribute, ...]:
        def read(view: "View") -> np.ndarray:
            return getattr(view.flow, field)[view.rows.branches[table]]

        about = f"Into the {side} end"
        return (
            Attribute(f"P_{side}[MW]", about, lambda v: read(v).real, f"p_{side}_mw"),
            Attribute(f"Q_{side}[MVar]", about, lambda v: read(v).imag, f"q_{side}_mvar"),
        )

    return (
        _loading(table),
        *end(first, "branch_from_mva"),
        *end(second, "branch_to_mva"),
        *_by_phase(
            "I_{}[kA]",
            f"On phase {{}} of the {first} end",
            lambda v: v.phase_i_ka[v.rows.branches[table]],
        ),
        _closed("its switches", lambda v: v.open_ends[v.rows.branches[table]] == 0),
        _fault(lambda v: v.conditions.branch_faulted[v.rows.branches[table]]),
    )


def _loading(table: str) -> Attribute:
    return Attribute(
        "loading[%]",
        "NaN where dark",
        lambda v: v.current(table, v.flow.branch_loading_percent),
        "loading_percent",
        added=table != "line",
    )


def _source_fault(table: str) -> Attribute:
    return _fault(lambda v: ~v.conditions.source_available[v.rows.sources[table]], "it cannot run")


def _island_frequency(name: str, field: str, about: str) -> Attribute:
    return Attribute(name, about, lambda v: v.frequency(field)[v.formers])


_MODE_NAMES = np.array([mode.name.lower() for mode in Mode], object)

_GRID = (
    Attribute(
        "converged",
        "False while the power flow of a live island has no solution",
        lambda v: np.array([not v.flow.diverged]),
    ),
    Attribute(
        "faults",
        "Ids of the entities that are broken now, such as `['Line-7']`",
        parse=values.entity_ids,
    ),
)
_BUS = (
    _bus_input("P_gen[MW]", "sgen", "p_mw"),
    _bus_input("Q_gen[MVar]", "sgen", "q_mvar"),
    _bus_input("P_load[MW]", "load", "p_mw"),
    _bus_input("Q_load[MVar]", "load", "q_mvar"),
    _forecast("P_gen_forecast[MW]", "P_gen[MW]", ("sgen", "p_mw")),
    _forecast("P_load_forecast[MW]", "P_load[MW]", ("load", "p_mw")),
    Attribute("Vm[pu]", "NaN where dark", lambda v: v.flow.vm_pu, "vm_pu", added=False),
    Attribute("Va[deg]", "NaN where dark", lambda v: v.flow.va_degree, "va_degree", added=False),
    *_by_phase(
        "Vm_{}[pu]", "Of phase {}; NaN where absent or dark", lambda v: abs(v.phase_voltage_pu)
    ),
    *_by_phase("Va_{}[deg]", "Of phase {}", lambda v: np.angle(v.phase_voltage_pu, deg=True)),
    Attribute(
        "unbalance[%]",
        "Negative over positive sequence; NaN without three live phases",
        lambda v: unbalance_percent(v.phase_voltage_pu),
    ),
    *_power("All demand less all generation", lambda v: v.bus_mva),
    Attribute("live", "A source forms its voltage", lambda v: v.live),
    Attribute(
        "served", "The share of its demand that is served; 0 if dark", lambda v: v.bus_served
    ),
    Attribute("accepted", "The same for its grid-following generation", lambda v: v.bus_accepted),
    Attribute("island", "The id of its `Island`; empty where dark", lambda v: v.bus_island_ids),
    Attribute("f[Hz]", "NaN where dark", lambda v: v.frequency("f_hz")[v.flow.bus_island]),
    _fault(lambda v: v.conditions.bus_faulted),
)
_GEN = (
    *_power("Generation", lambda v: v.made_mva("gen")),
    Attribute(
        "Va[deg]", "0 if off", lambda v: v.gen_voltage(v.flow.va_degree), "va_degree", added=False
    ),
    Attribute("Vm[pu]", "0 if off", lambda v: v.gen_voltage(v.flow.vm_pu), "vm_pu", added=False),
    *_made_by_phase("gen"),
    _source_fault("gen"),
)
_CONTROLLED_GEN = Attribute(
    "P[MW]",
    "In: the set-point. Out: what it makes",
    lambda v: v.made_mva("gen").real,
    parse=values.number,
    sets=("gen", "p_mw"),
    added=False,
)
_STORAGE = tuple(
    Attribute(
        name,
        "In: replaces the row's value. Out: what it draws. Charging is positive",
        lambda v, part=part: -part(v.made_mva("storage")),  # type: ignore[misc]
        column,
        values.number,
        ("storage", column),
    )
    for name, column, part in (("P[MW]", "p_mw", np.real), ("Q[MVar]", "q_mvar", np.imag))
)
_SOURCE = (
    *_power("Generation", lambda v: v.flow.source_mva[v.rows.sources["source"]], added=True),
    Attribute(
        "P_max[MW]",
        "In: the most that it can make now. Out: the rating in force",
        lambda v: v.conditions.source_p_max_mw[v.rows.sources["source"]],
        parse=values.rating,
        sets=("source", "p_max_mw"),
    ),
    _forecast("P_max_forecast[MW]", "P_max[MW]", ("source", "p_max_mw"), values.ratings),
    Attribute(
        "P_min[MW]",
        "In: the least that it can make now; negative for charging. Out: the limit in force",
        lambda v: v.conditions.source_p_min_mw[v.rows.sources["source"]],
        parse=values.number,
        sets=("source", "p_min_mw"),
    ),
    Attribute(
        "P_set[MW]",
        "The agents' set-point; without one, what it makes. A forming source also covers the error",
        lambda v: v.set_point_mw[v.rows.sources["source"]],
    ),
    Attribute(
        "price[1/MWh]",
        "At its bus: the energy plan's, in units of priority; else that of dispatch; else NaN",
        lambda v: v.bus_price_per_mwh[v.rows.grid.source_bus[v.rows.sources["source"]]],
    ),
    Attribute(
        "mode",
        "`forming`, `following` or `off`",
        lambda v: _MODE_NAMES[v.plan.source_mode[v.rows.sources["source"]]],
    ),
    Attribute(
        "E[MWh]",
        "In: its charge or fuel at the step's start. Out: at its end; NaN if unlimited",
        lambda v: v.state.stored_mwh[v.rows.sources["source"]],
        parse=values.rating,
        sets=("source", "stored_mwh"),
    ),
    Attribute(
        "state_of_charge",
        "The same as a share of its capacity",
        lambda v: v.state.state_of_charge[v.rows.sources["source"]],
    ),
    *_made_by_phase("source"),
    _source_fault("source"),
)
_ISLAND = (
    Attribute(
        "live", "Its source forms an island", lambda v: np.isin(v.formers, v.flow.bus_island)
    ),
    Attribute("P_demand[MW]", "Of its loads", lambda v: v.island_demand_mw(False)[v.formers]),
    Attribute("P_served[MW]", "The part served", lambda v: v.island_demand_mw(True)[v.formers]),
    _island_frequency("f[Hz]", "f_hz", "At the step's end; NaN unless live"),
    _island_frequency("f_min[Hz]", "f_min_hz", "The nadir within the step"),
    _island_frequency("f_max[Hz]", "f_max_hz", "The zenith within the step"),
    _island_frequency("rocof[Hz/s]", "rocof_hz_per_s", "The steepest change, with its sign"),
)

# Children come in this order, so that those of mosaik-pandapower-2 keep their places.
_MODELS = (
    EntityModel("Grid", "The whole grid. All other entities are its children", "", (), _GRID),
    EntityModel("Bus", "A row of `bus`", "bus", (), _BUS),
    EntityModel(
        "Load",
        "A row of `load`",
        "load",
        ("bus",),
        (
            *_power("What it draws", lambda v: v.flow.load_mva),
            Attribute("served", "The share of its demand that is served", lambda v: v.load_served),
        ),
        can_disable=True,
    ),
    EntityModel(
        "StaticGen",
        "A row of `sgen`",
        "sgen",
        ("bus",),
        _power("Generation", lambda v: v.made_mva("sgen")),
        can_disable=True,
    ),
    EntityModel("Gen", "A row of `gen`", "gen", ("bus",), _GEN, can_disable=True),
    EntityModel(
        "ExternalGrid",
        "A row of `ext_grid`",
        "ext_grid",
        ("bus",),
        (
            *_power("What it feeds in", lambda v: v.made_mva("ext_grid")),
            *_made_by_phase("ext_grid"),
            _source_fault("ext_grid"),
        ),
    ),
    EntityModel(
        "ControlledGen",
        "A row of `gen`, as an input. `ControlledGen(bus=INDEX)` adds one that holds 1 pu",
        "gen",
        ("bus",),
        (_CONTROLLED_GEN,),
    ),
    EntityModel(
        "Line",
        "A row of `line`",
        "line",
        ("from_bus", "to_bus"),
        (
            Attribute(
                "I[kA]",
                "The larger current of the two ends; NaN where dark",
                lambda v: v.current("line", v.flow.branch_i_ka),
                "i_ka",
                added=False,
            ),
            *_branch("line", "from", "to"),
        ),
    ),
    EntityModel(
        "Transformer",
        "A row of `trafo`",
        "trafo",
        ("hv_bus", "lv_bus"),
        _branch("trafo", "hv", "lv"),
    ),
    EntityModel(
        "Transformer3W",
        "A row of `trafo3w`",
        "trafo3w",
        ("hv_bus", "mv_bus", "lv_bus"),
        (
            _loading("trafo3w"),
            _fault(lambda v: v.conditions.branch_faulted[v.rows.branches["trafo3w"]]),
        ),
    ),
    EntityModel(
        "Switch",
        "A row of `switch`",
        "switch",
        ("bus",),
        (_closed("it", lambda v: v.plan.switch_closed),),
    ),
    EntityModel("Storage", "A row of `storage`", "storage", ("bus",), _STORAGE, can_disable=True),
    EntityModel(
        "Source", "An entry of `sources` in the settings, by position", "source", (), _SOURCE
    ),
    EntityModel(
        "Island",
        "One for each external grid, gen and source: the island that it forms, if it does",
        "island",
        (),
        _ISLAND,
    ),
)
MODELS = {model.name: model for model in _MODELS}

_PARAMETERS = {
    "Grid": [
        *("json", "xlsx", "net", "simbench", "network_function", "params"),
        *("grid", "settings", "folder", "children"),
    ],
    "ControlledGen": ["bus"],
}
_LINKS = ["command", "observation", "record"]
"""The grid's attributes for our controller and recorder."""


def metadata(is_event_based: bool) -> dict[str, Any]:
    models: dict[str, Any] = {
        model.name: {
            "public": model.name in _PARAMETERS,
            "params": _PARAMETERS.get(model.name, []),
            "attrs": [attribute.name for attribute in model.attributes],
        }
        for model in _MODELS
    }
    if not is_event_based:
        models["Grid"]["attrs"] += _LINKS
        models["Grid"] |= {"trigger": ["command"], "non-persistent": ["observation"]}
    return {"type": "event-based" if is_event_based else "hybrid", "models": models}


def split_id(eid: str) -> tuple[EntityModel, int]:
    """The model and the index in an entity's id."""
    name, _, index = eid.partition("-")
    return MODELS[name], int(index or 0)
