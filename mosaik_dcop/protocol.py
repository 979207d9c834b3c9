"""The plain data between the grid and the controller.

Elements are referred to by their position in the arrays of `GridModel`; `index` holds their
pandapower index. Impedances are per unit on 1 MVA, so a power in MW is its own per-unit value.
"""

from dataclasses import dataclass, field
from enum import IntEnum
from functools import reduce
from typing import Literal

import numpy as np

from mosaik_dcop.topology.graph import Graph
from mosaik_dcop.topology.phases import Phases, live_phases


class Mode(IntEnum):
    """What a source does. Each island has one that forms its voltage; the others follow it."""

    OFF = 0
    FOLLOWING = 1
    FORMING = 2


class End(IntEnum):
    """Where on its branch a switch sits."""

    FROM = 1
    TO = 2
    BOTH = 3


@dataclass(frozen=True, eq=False)
class Elements:
    table: tuple[str, ...]
    index: np.ndarray
    name: tuple[str, ...]
    by_name: bool = field(default=False, kw_only=True)
    """The user's grid has no indices, and its names count in any letter case."""

    def __len__(self) -> int:
        return len(self.index)

    def label(self, position: int | np.integer) -> str:
        """The table and index of the element at `position`, such as "line 7"."""
        return f"{self.table[position]} {(self.name if self.by_name else self.index)[position]}"


@dataclass(frozen=True, eq=False)
class Buses(Elements):
    """The net's buses, then the star point of each three-winding transformer."""

    vn_kv: np.ndarray
    in_service: np.ndarray
    region: tuple[str, ...]
    """The net's `zone` column as text; empty where it has none."""
    fixed_mva: np.ndarray
    """Complex demand at 1 pu that nobody controls: shunts and wards."""


@dataclass(frozen=True, eq=False)
class Branches(Elements):
    """Lines, transformers (three windings are three branches), impedances and bus couplers."""

    from_bus: np.ndarray
    to_bus: np.ndarray
    in_service: np.ndarray
    z_pu: np.ndarray
    shunt_mva: np.ndarray
    """Complex demand at 1 pu of the branch itself: iron losses, and charging as negative Q."""
    ratio: np.ndarray
    """With no load, the voltage at `to_bus` is that at `from_bus` divided by this."""
    rating_mva: np.ndarray
    """The power at 1 pu and 100 % loading; infinite where the net gives none."""
    regulator: np.ndarray
    """True where power must not flow from `to_bus` to `from_bus`."""


@dataclass(frozen=True, eq=False)
class Switches(Elements):
    """Rows of the switch table, or branches that are switched by their `in_service` flag."""

    branch: np.ndarray
    end: np.ndarray
    normally_closed: np.ndarray


@dataclass(frozen=True, eq=False)
class Loads(Elements):
    """The net's loads, then its motors."""

    bus: np.ndarray
    priority: np.ndarray
    """The weight of a served MW."""
    critical: np.ndarray
    """The least share of its demand that is of use."""
    switchable: np.ndarray
    """False for a load that is on whenever its bus is live."""
    customers: np.ndarray
    flexible: np.ndarray
    """The share of demand that dispatch may buy off; NaN where the scenario gives none."""
    utility_alpha: np.ndarray
    utility_beta: np.ndarray
    """Utility per hour is beta·p − alpha·p²/2; NaN where the scenario gives none."""
    min_on_s: np.ndarray
    min_off_s: np.ndarray
    """How long a load stays on, or off, once it has been switched during an outage."""

    @property
    def least_share(self) -> np.ndarray:
        """The least share that a plan may serve: the critical one, or all but the flexible one."""
        return np.fmin(self.critical, 1 - self.flexible)


@dataclass(frozen=True, eq=False)
class Infeeds(Elements):
    """The sgen and storage rows that are no sources: they follow the grid and can be curtailed."""

    bus: np.ndarray


@dataclass(frozen=True, eq=False)
class Controls(Elements):
    """The regulators and capacitors that a plan may set. A position is a tap, or the steps on."""

    bus: np.ndarray
    branch: np.ndarray
    """A regulator's; −1 for a capacitor."""
    lowest: np.ndarray
    highest: np.ndarray
    step_pu: np.ndarray
    """[control, the end that is fed, phase]: the voltage that one more tap adds at that end."""
    step_mva: np.ndarray
    """[control, phase]: what one more step of a capacitor draws."""

    @property
    def reach_pu(self) -> float:
        """The most by which a regulator can raise the voltage from its neutral tap."""
        return float((self.highest * abs(self.step_pu[:, 1]).max(axis=1)).max(initial=0))

    @property
    def capacitors_mvar(self) -> float:
        return float(-self.highest @ self.step_mva.sum(axis=1).imag)


@dataclass(frozen=True)
class Source:
    """An external grid, or a unit that can form an island or feed into one."""

    name: str
    table: str
    index: int
    """The row of the net; a unit that the scenario adds has the table "source"."""
    bus: int
    external: bool
    """Forms its island whenever it is available. Its limits matter only to dispatch."""
    can_form: bool
    vm_pu: float
    p_min_mw: float
    p_max_mw: float
    q_min_mvar: float
    q_max_mvar: float
    cost: tuple[float, float, float, float, float] | None = None
    """c0, c1, c2, e, f: the cost per hour is c0 + c1·p + c2·p² + |e·sin(f·(p_min − p))|."""
    ramp_mw_per_min: float = np.inf
    prohibited_mw: tuple[tuple[float, float], ...] = ()
    cost_points: tuple[tuple[float, float], ...] = ()
    """Outputs in MW with a cost per hour that is added, and is linear between and beyond them."""
    controllable: bool = True
    """False for a unit that dispatch must leave at its own set-point."""


@dataclass(frozen=True)
class Outage:
    """A failure of the agents' network: the agent at one bus, or the link between two."""

    buses: tuple[int, ...]
    from_s: float
    until_s: float


@dataclass(frozen=True, eq=False)
class Stores:
    """Per source, its store or fuel tank."""

    capacity_mwh: np.ndarray
    """Above its least content; NaN for a source without an energy limit."""
    efficiency: np.ndarray
    recharges: np.ndarray


@dataclass(frozen=True)
class Rationing:
    """By how much the forecast may be wrong, with the first priority still served."""

    infeed_margin: float
    demand_margin: float


@dataclass(frozen=True, eq=False)
class Staging:
    """What the frequency limits allow."""

    source_step_mw: np.ndarray
    """The largest change of load that each source takes alone. They add up in an island."""
    stages: int
    """How many changes fit into a step."""


@dataclass(frozen=True, eq=False)
class Plan:
    """Everything that a controller sets."""

    switch_closed: np.ndarray
    """Per switch, whether it is closed."""
    load_share: np.ndarray
    """The share of each load's demand that is served while its bus is live."""
    load_response: np.ndarray
    """The share of demand that each load gives up by choice. It is not counted as unserved."""
    infeed_share: np.ndarray
    """The share of each infeed that is not curtailed."""
    source_mode: np.ndarray
    """Per source, its `Mode`: 0 for off, 1 for following, 2 for forming."""
    source_p_mw: np.ndarray
    """Per source, its set-point; generation is positive. NaN keeps the net's own value."""
    source_q_mvar: np.ndarray
    """The same for reactive power. A gen row with NaN here holds its voltage."""
    reserve: float = 0.0
    """The share of each source's rating that must stay unused."""
    control_pos: np.ndarray = field(default_factory=lambda: np.zeros(0))
    """Per row of `GridModel.controls`, where it is held. NaN leaves it to its own control."""


@dataclass(frozen=True, eq=False)
class GridModel:
    """The grid as the controller is given it at the start: all that does not change in a run."""

    buses: Buses
    branches: Branches
    switches: Switches
    loads: Loads
    infeeds: Infeeds
    sources: tuple[Source, ...]
    normal: Plan
    step_s: float
    outages: tuple[Outage, ...] = ()
    """For simulating the links. Agents learn of one only when a peer falls silent."""
    stores: Stores | None = None
    """None if no source has an energy limit."""
    rationing: Rationing | None = None
    """None unless the agents are to plan fuel and charge."""
    staging: Staging | None = None
    """None unless the frequency limits bind."""
    phases: Phases | None = None
    controls: Controls | None = None
    """Both are None on a balanced grid. On any other, `branches` is a balanced equivalent."""

    def open_ends(self, switch_closed: np.ndarray) -> np.ndarray:
        """Where open switches interrupt each branch.

        Args:
            switch_closed: Per switch, whether it is closed.

        Returns:
            Per branch: 0 for nowhere, 1 for its from-end, 2 for its to-end, 3 for both.
        """
        ends = np.zeros(len(self.branches), int)
        is_open = ~switch_closed
        np.bitwise_or.at(ends, self.switches.branch[is_open], self.switches.end[is_open])
        return ends

    def conducting(self, switch_closed: np.ndarray) -> np.ndarray:
        """The branches that are in service and have no open switch.

        Args:
            switch_closed: Per switch, whether it is closed.

        Returns:
            Per branch, whether it conducts.
        """
        return self.branches.in_service & (self.open_ends(switch_closed) == 0)

    def parts(self, conducting: np.ndarray) -> np.ndarray:
        """The connected parts of the grid.

        Args:
            conducting: Per branch, whether it joins its two buses.

        Returns:
            Per bus, the number of its part, counted from 0.
        """
        return bus_graph(self).components(conducting)

    def zones(self) -> np.ndarray:
        """The zones: sets of buses that no switch can separate.

        Returns:
            Per bus, the number of its zone, counted from 0.
        """
        return self.parts(self.conducting(np.zeros(len(self.switches), bool)))


def plan_key(plan: Plan) -> bytes:
    """The same for two plans that set the same values."""
    return b"".join((np.asarray(value, float) + 0.0).tobytes() for value in vars(plan).values())


def source_buses(model: GridModel) -> np.ndarray:
    return np.array([source.bus for source in model.sources], int)


def bus_graph(model: GridModel) -> Graph:
    """The buses as nodes, and all branches as edges."""
    return Graph(len(model.buses), model.branches.from_bus, model.branches.to_bus)


def branch_phase_names(model: GridModel) -> list[str]:
    """Per branch, the phases of the substation that it carries, such as "ac"."""
    if (phases := model.phases) is None:
        return ["abc"] * len(model.branches)
    return phases.feeder_phases(model.branches.to_bus, phases.link >= 0)


def supplied_phases(model: GridModel, switch_closed: np.ndarray, mode: np.ndarray) -> np.ndarray:
    """Per bus and phase of an unbalanced grid, whether a forming source reaches it."""
    assert model.phases
    forms, held = mode == Mode.FORMING, np.zeros_like(model.phases.at_bus)
    np.logical_or.at(held, source_buses(model)[forms], model.phases.source_split[forms] != 0)
    return live_phases(bus_graph(model), model.phases.link, model.conducting(switch_closed), held)


@dataclass(frozen=True, eq=False)
class Conditions:
    """What holds during one step, whatever the controller does."""

    t_s: float
    load_mva: np.ndarray
    infeed_mva: np.ndarray
    """Complex demand, and complex generation before curtailment."""
    source_available: np.ndarray
    source_own_mva: np.ndarray
    """Each source's output by its own profile, where no plan sets one."""
    source_p_min_mw: np.ndarray
    source_p_max_mw: np.ndarray
    """The upper limit is no more than charge or fuel allows for the whole step."""
    source_vm_pu: np.ndarray
    bus_faulted: np.ndarray
    branch_faulted: np.ndarray
    """Both are true for everything inside a faulted zone."""
    branch_broken: np.ndarray
    """The branches on which a fault lies."""
    switch_forced: np.ndarray
    load_forced: np.ndarray
    """1 where stuck closed, 0 where stuck open or held open by protection, −1 where free. A manual
    switch that cannot move yet counts as stuck."""
    healthy: bool
    """No fault, and nothing stuck away from its normal state."""
    revision: int
    """Changes whenever a fault, a stuck switch or the availability of a source does, when a
    source is about to run out, and after frequency relays have acted."""
    repair_expected_s: float
    """When the last present fault is due to be repaired; infinite if that is unknown."""
    revised_for: str = ""
    """Why `revision` changed in this step, if not by an event."""
    load_cold_factor: np.ndarray | None = None
    """The factor for cold-load pick-up that `load_mva` includes."""
    source_stored_mwh: np.ndarray | None = None
    """Charge or fuel above the least content; NaN for a source without an energy limit."""
    source_price_per_mwh: np.ndarray | None = None
    """Replaces the `c1` of a source's cost; NaN where no profile gives one."""


@dataclass(frozen=True, eq=False)
class Outlook:
    """The forecast until the repair. Arrays run along elements, and then along periods."""

    hours: np.ndarray
    days: np.ndarray
    """1, or the number of days of which a far period holds the same quarter."""
    load_mw: np.ndarray
    infeed_mw: np.ndarray
    source_available: np.ndarray
    source_p_min_mw: np.ndarray
    source_p_max_mw: np.ndarray
    """Zero while an element is faulted. Only the first period has the limits of its energy."""
    source_follows_weather: np.ndarray
    epoch: np.ndarray
    """Per period, its row of `branch_usable`. Each expected repair begins a new one, and so does
    the time at which manual switches can move."""
    branch_usable: np.ndarray
    """[epoch, branch]: whether it conducts, or could be switched in."""


@dataclass(frozen=True, eq=False)
class Devices:
    """What the grid's own equipment does in a power flow."""

    bus_mva: np.ndarray
    """Per bus, the demand of shunts, wards, FACTS devices and converters."""
    dc_line_mw: np.ndarray | float
    """Per bus, the power into DC lines."""
    tap_pos: np.ndarray
    """Of the two- and then the three-winding transformers; empty unless controllers run."""
    controls: tuple[tuple[str, int, str, float], ...]
    """All else that controllers have changed in the net, as table, index, column and value."""
    hunting: bool
    """A controller moves to and fro instead of coming to rest."""
    control_pos: np.ndarray | None = None
    """Per row of `GridModel.controls`, its position."""
    set_mva: np.ndarray | None = None
    """What the infeeds, and then the sources, are told. OpenDSS scales that by their voltage."""


@dataclass(frozen=True, eq=False)
class Flow:
    """An AC power flow. Voltages are NaN at dark buses, and in islands that diverged."""

    bus_island: np.ndarray
    """The source that forms each bus's voltage, or −1 where the bus is dark."""
    vm_pu: np.ndarray
    va_degree: np.ndarray
    branch_from_mva: np.ndarray
    branch_to_mva: np.ndarray
    """Complex power into the branch at each end. Zero on couplers without impedance."""
    branch_i_ka: np.ndarray
    branch_loading_percent: np.ndarray
    load_mva: np.ndarray
    infeed_mva: np.ndarray
    source_mva: np.ndarray
    """What each load draws, and what each infeed and source generates."""
    source_holds_voltage: np.ndarray
    diverged: tuple[int, ...]
    """The forming sources whose islands have no solution."""
    phase_vm_pu: np.ndarray | None = None
    """A row per bus and a column per phase, NaN where a phase is absent or dark. None on a
    balanced grid. Where it is given, `vm_pu` is the mean over the live phases."""
    devices: Devices | None = None
    phase_voltage_pu: np.ndarray | None = None
    """`phase_vm_pu` as complex numbers. This and the rest are None unless the model has phases."""
    phase_current_pu: np.ndarray | None = None
    """[branch, end, phase]: into the branch. Times the voltage, its conjugate is in MVA."""
    phase_source_mva: np.ndarray | None = None
    unbalance_percent: np.ndarray | None = None
    """Per bus; NaN unless it has three live phases."""
    ungrounded: tuple[int, ...] = ()
    """The live buses that need a ground, and have none."""

    def is_supplied(self) -> np.ndarray:
        """Per bus, whether it lies in an island whose power flow has a solution."""
        is_live = self.bus_island >= 0
        return is_live & ~np.isin(self.bus_island, self.diverged) if self.diverged else is_live

    def phase_i_ka(self, model: GridModel) -> np.ndarray:
        """Per branch of an unbalanced `model`, the current on each phase of its from-bus, in kA."""
        assert self.phase_current_pu is not None
        ka_per_pu = np.sqrt(3) / model.buses.vn_kv[model.branches.from_bus]
        return abs(self.phase_current_pu[:, 0]) * ka_per_pu[:, None]

    def vm_range_pu(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest phase voltage at each bus, in pu. Limits apply to these."""
        if self.phase_vm_pu is None:
            return self.vm_pu, self.vm_pu
        return reduce(np.fmin, self.phase_vm_pu.T), reduce(np.fmax, self.phase_vm_pu.T)


@dataclass(frozen=True, eq=False)
class Limits:
    """The limits in force, widened where the healthy grid exceeds them itself."""

    vm_min_pu: np.ndarray
    vm_max_pu: np.ndarray
    branch_percent: np.ndarray
    branch_pickup_ka: np.ndarray
    branch_backfeed_mw: np.ndarray
    unbalance_percent: np.ndarray | None = None


ViolationKind = Literal[
    "undervoltage",
    "overvoltage",
    "overload",
    "pickup",
    "backfeed",
    "source_p",
    "source_q",
    "loop",
    "diverged",
    "frequency",
    "rocof",
    "unbalance",
    "open_phase",
    "ungrounded",
    "source_phase",
]
VOLTAGE_KINDS = ("undervoltage", "overvoltage")
BRANCH_KINDS = ("overload", "pickup", "backfeed")
RATING_KINDS = ("source_p", "source_q", "source_phase")
SOURCE_KINDS = (*RATING_KINDS, "diverged")
WIRING_KINDS = ("open_phase", "ungrounded")
"""Only switching cures these."""
DYNAMIC_KINDS = ("frequency", "rocof")
"""These occur on the way to a state. They delay a plan, but do not make it a bad goal."""
LIMIT_TOLERANCE = 1e-6


def measures(flow: Flow) -> list[tuple[ViolationKind, str, int, np.ndarray]]:
    """Each check: its kind, its field of `Limits`, +1 for an upper limit, and the values."""
    lowest_pu, highest_pu = flow.vm_range_pu()
    checks: list[tuple[ViolationKind, str, int, np.ndarray]] = [
        ("undervoltage", "vm_min_pu", -1, lowest_pu),
        ("overvoltage", "vm_max_pu", 1, highest_pu),
        ("overload", "branch_percent", 1, flow.branch_loading_percent),
        ("pickup", "branch_pickup_ka", 1, flow.branch_i_ka),
        ("backfeed", "branch_backfeed_mw", 1, flow.branch_to_mva.real),
    ]
    if flow.unbalance_percent is not None:
        checks.append(("unbalance", "unbalance_percent", 1, flow.unbalance_percent))
    return checks


def worst_phase(model: GridModel, flow: Flow, kind: ViolationKind, position: int) -> str:
    """`Violation.phase` for one of the `measures`. Unbalance is blamed on the lowest phase."""
    if not model.phases or flow.phase_vm_pu is None or flow.phase_current_pu is None:
        return ""
    if kind in BRANCH_KINDS:
        bus, phase = (
            model.branches.from_bus[position],
            abs(flow.phase_current_pu[position, 0]).argmax(),
        )
        return "" if kind == "backfeed" else model.phases.name(bus, phase)
    sign = 1 if kind == "overvoltage" else -1
    return model.phases.name(position, np.nanargmax(sign * flow.phase_vm_pu[position]))


@dataclass(frozen=True)
class Violation:
    """A limit that is exceeded. `value` and `limit` are in pu, %, kA, MW, Mvar, MVA or Hz(/s)."""

    kind: ViolationKind
    position: int
    """A branch for `BRANCH_KINDS` and a loop; a source for its own kinds and frequency; else a
    bus."""
    bus: int
    """A bus at which it occurs."""
    element: str
    value: float
    limit: float
    tolerated: bool = False
    """The healthy grid has it too, so it rejects no plan."""
    phase: str = ""
    """On an unbalanced grid, the worst phase, as the substation calls it: "a", "b" or "c"."""

    def __str__(self) -> str:
        # Enough digits to tell the value from its limit.
        digits = next((n for n in range(4, 9) if f"{self.value:.{n}g}" != f"{self.limit:.{n}g}"), 4)
        numbers = (f"{number:.{digits}g}" for number in (self.value, self.limit))
        names_phase = self.phase and self.kind != "unbalance"
        where = f"phase {self.phase} of {self.element}" if names_phase else self.element
        return _WORDING[self.kind].format(where, *numbers)


_WORDING = {
    "undervoltage": "{} at {} pu, below {}",
    "overvoltage": "{} at {} pu, above {}",
    "overload": "{} at {} % loading, above {}",
    "pickup": "{} carries {} kA, and its protection picks up at {}",
    "backfeed": "regulator {} is back-fed with {} MW",
    "source_p": "{} at {} MW, past its limit of {}",
    "source_q": "{} at {} Mvar, past its limit of {}",
    "loop": "{} closes a loop",
    "diverged": "the power flow in the island of {} diverges",
    "frequency": "the island of {} reaches {} Hz, past {}",
    "rocof": "the island of {} changes by {} Hz/s, past {}",
    "unbalance": "{} at {} % unbalance, above {}",
    "open_phase": "{} is dark, and its other phases are live",
    "ungrounded": "{} is live, and has no ground",
    "source_phase": "{} at {} MVA, past its limit of {}",
}


@dataclass(frozen=True, eq=False)
class Observation:
    """The grid under one plan: the standing one in round 0, and after that the one just tried."""

    round: int
    conditions: Conditions
    plan: Plan
    """The plan as it takes effect: with protection, stuck switches and one former an island."""
    flow: Flow
    limits: Limits
    violations: tuple[Violation, ...]
    forecast: tuple[Conditions, ...] = ()
    outlook: Outlook | None = None

    @property
    def objections(self) -> tuple[Violation, ...]:
        """The violations that reject the plan: all but those that the healthy grid has too."""
        return tuple(each for each in self.violations if not each.tolerated)

    @property
    def accepted(self) -> bool:
        """Whether there are no objections."""
        return not self.objections


@dataclass(frozen=True, eq=False)
class Economics:
    """What a dispatch is worth in the period that is applied."""

    cost_per_h: float
    utility_per_h: float
    bus_price_per_mwh: np.ndarray


@dataclass(frozen=True, eq=False)
class EnergyPlan:
    """What the agents' plan of fuel and charge says of the present step."""

    bus_price_per_mwh: np.ndarray
    """The least priority for which a MWh is spent; NaN at a bus that the plan does not cover."""
    bus_horizon_h: np.ndarray
    """How far ahead its island has planned."""


Decider = Literal["agents", "central"]


@dataclass(frozen=True)
class Round:
    """One proposal and its outcome: a row of the decision log."""

    origin: str
    """The method's name, or "normal", "protection", "fallback", "pending", "stage",
    "energy", "roll-call"."""
    proposal: str
    violations: tuple[Violation, ...]
    accepted: bool
    applied: bool
    weighted_mw: float
    objective: float
    bound: float
    messages: int
    bytes: int
    max_message_bytes: int
    resent: int
    delay_s: float
    seconds: float
    note: str
    decided_by: Decider = "central"
    """Whether agents made it, by messages, or one function that reads the whole grid."""
    trace: tuple[tuple, ...] = ()
    """If the links are traced, a row of the result table `messages` for each message."""


@dataclass(frozen=True, eq=False)
class Decision:
    reason: str
    rounds: tuple[Round, ...]
    economics: Economics | None = None
    energy_plan: EnergyPlan | None = None


@dataclass(frozen=True, eq=False)
class Command:
    """Asks the grid to try a plan or for a forecast; with a `decision`, it ends the step."""

    t_s: float
    round: int
    plan: Plan | None = None
    forecast_s: tuple[float, ...] = ()
    wants_outlook: bool = False
    is_stage: bool = False
    """With this, `plan` is applied, and the step goes on from the state that it leaves."""
    decision: Decision | None = None
    """With this, `plan` is applied rather than tried."""
