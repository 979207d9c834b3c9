"""The scenario keys that describe the grid. Importing this does not import pandapower."""

import re
import warnings
from datetime import datetime
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field, PlainSerializer, StrictInt, StrictStr, field_validator, model_validator

from mosaik_dcop.errors import InputError, InputWarning
from mosaik_dcop.plant.forecast.settings import ForecastSettings
from mosaik_dcop.plant.frequency.settings import ColdLoad, FrequencySettings, Governor
from mosaik_dcop.readers.profiles import ProfileFile
from mosaik_dcop.readers.times import Duration, Timestamp, parse_duration_s, parse_timestamp
from mosaik_dcop.readers.validation import Section

Reference = StrictInt | StrictStr
"""A pandapower index or `name`; or an OpenDSS name, in any letter case."""
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]
Share = Annotated[float, Field(ge=0, le=1)]


class OneOf(Section):
    """A section in which exactly one of the keys in `choices` is given."""

    choices: ClassVar[tuple[str, ...]]

    @model_validator(mode="after")
    def _has_one_choice(self) -> Self:
        given = [key for key in self.choices if getattr(self, key) is not None]
        if len(given) != 1:
            found = f", not {' and '.join(given)}" if given else ""
            raise ValueError(f"give exactly one of {', '.join(self.choices)}{found}")
        return self

    @property
    def choice(self) -> tuple[str, Any]:
        """The key that was given, and its value."""
        return next((k, getattr(self, k)) for k in self.choices if getattr(self, k) is not None)


class Cost(Section):
    c0: float = 0.0
    """Cost per hour at any output."""
    c1: float = 0.0
    """Cost per MWh."""
    c2: float = 0.0
    """Cost per hour and MW²."""
    e: float = 0.0
    """Height of the valve-point term |e·sin(f·(p_min − p))|."""
    f: float = 0.0
    """Frequency of the valve-point term, in rad/MW."""


class SourceEntry(OneOf):
    choices = ("bus", "gen", "sgen", "storage", "ext_grid")

    name: str | None = Field(None, coerce_numbers_to_str=True)
    """The name in events and results. A row of the net keeps its own by default."""
    bus: Reference | None = None
    """Adds a standby unit at this bus."""
    gen: Reference | None = None
    """Describes this row of the net."""
    sgen: Reference | None = None
    """Describes this row of the net, and makes it a source."""
    storage: Reference | None = None
    """Describes this row of the net, and makes it a source."""
    ext_grid: Reference | None = None
    """Gives this external grid a cost and limits for dispatch."""
    p_max_mw: NonNegative | None = None
    """Rating. Needed with `bus`; else the row's `max_p_mw`, `sn_mva` or `p_mw`."""
    p_min_mw: float | None = None
    """Least output in dispatch; negative for a unit that can absorb power. A store at a `bus`
    charges at up to `p_max_mw` by default."""
    q_max_mvar: NonNegative | None = None
    """Reactive rating in both directions. Default: the row's limits, else 0.75 · `p_max_mw`."""
    vm_pu: Annotated[float, Field(gt=0.5, lt=1.5)] | None = None
    """Voltage when it forms an island. Default: the row's, else 1.0."""
    can_form: bool = True
    """False for a unit that can only feed into a live island."""
    cost: Cost | None = None
    """For dispatch. Default: the net's `poly_cost` or `pwl_cost`."""
    ramp_mw_per_min: Positive | None = None
    """For dispatch: the fastest change of output."""
    prohibited_mw: tuple[tuple[float, float], ...] = ()
    """For dispatch: open ranges of output that the unit must avoid."""
    sn_mva: Positive | None = None
    """The base of `inertia_s` and `droop`. Default: the row's, else `p_max_mw`."""
    inertia_s: NonNegative | None = None
    """H; virtual for an inverter. Default: 5, but 0 for an inverter that cannot form."""
    droop: Annotated[float, Field(gt=0, le=1)] = 0.05
    """The fall in frequency, as a share of nominal, that raises the output by `sn_mva`."""
    governor: Governor | None = None
    """The time constants of a machine's governor."""
    inverter: bool | None = None
    """True for a unit that answers within milliseconds. Default: true for `sgen`, `storage` and
    a unit with `capacity_mwh`, unless it has a `governor`."""
    capacity_mwh: Positive | None = None
    """Makes the unit a store that charges and discharges. Default: a storage row's `max_e_mwh`."""
    fuel_mwh: Positive | None = None
    """The fuel in a generator's tank. Default: no limit."""
    state_of_charge: Share | None = None
    """How full the store or tank is at the start. Default: the row's `soc_percent`, else 1."""
    efficiency: Annotated[float, Field(gt=0, le=1)] = 1.0
    """Of turning fuel or charge into power, and again of charging."""

    @property
    def holds_energy(self) -> bool:
        return not (self.capacity_mwh is None and self.fuel_mwh is None and self.storage is None)

    @property
    def is_inverter(self) -> bool:
        if self.inverter is not None:
            return self.inverter
        is_static = self.choice[0] in ("sgen", "storage") or self.capacity_mwh is not None
        return is_static and self.governor is None

    @model_validator(mode="before")
    @classmethod
    def _store_can_charge(cls, data: Any) -> Any:
        is_new_store = isinstance(data, dict) and "bus" in data and data.get("capacity_mwh")
        if is_new_store and isinstance(data.get("p_max_mw"), int | float):
            return {"p_min_mw": -abs(data["p_max_mw"])} | data
        return data

    @model_validator(mode="after")
    def _can_hold_a_frequency(self) -> Self:
        if self.inertia_s == 0 and self.can_form and not self.is_inverter:
            raise ValueError(
                "inertia_s is 0, but the source can form an island and is no inverter; "
                "give it inertia, or set inverter: true or can_form: false"
            )
        if self.inverter and self.governor is not None:
            raise ValueError("an inverter has no governor")
        return self

    @model_validator(mode="after")
    def _has_one_energy_limit(self) -> Self:
        is_store = self.capacity_mwh is not None or self.storage is not None
        if self.fuel_mwh is not None and is_store:
            raise ValueError("fuel_mwh is for a generator; a store has capacity_mwh")
        if self.holds_energy and self.ext_grid is not None:
            raise ValueError("an external grid has no capacity_mwh or fuel_mwh")
        if not self.holds_energy and (self.state_of_charge is not None or self.efficiency != 1):
            raise ValueError("state_of_charge and efficiency need capacity_mwh or fuel_mwh")
        return self

    @model_validator(mode="after")
    def _is_rated(self) -> Self:
        if self.bus is not None and self.p_max_mw is None:
            raise ValueError("a source at a bus needs p_max_mw")
        if self.p_max_mw is not None and (self.p_min_mw or 0) > self.p_max_mw:
            raise ValueError(f"p_min_mw {self.p_min_mw} is above p_max_mw {self.p_max_mw}")
        if any(low >= high for low, high in self.prohibited_mw):
            raise ValueError("each range in prohibited_mw is [low, high]")
        return self


class Utility(Section):
    beta: NonNegative
    """Worth of the first MWh."""
    alpha: NonNegative = 0.0
    """How fast that worth falls per MW: utility per hour is beta·p − alpha·p²/2."""


class LoadEntry(OneOf):
    choices = ("load", "motor", "bus")

    load: Reference | None = None
    """The load, or "*" for all loads and motors. A later entry overrides the keys that it gives."""
    motor: Reference | None = None
    """The same for a row of the net's motors."""
    bus: Reference | None = None
    """Adds a load at this bus. It needs `name` and `p_mw`."""
    name: str | None = Field(None, coerce_numbers_to_str=True, min_length=1)
    """Of an added load: its name in results, and in profiles such as `load.NAME.scaling`."""
    p_mw: NonNegative | None = None
    """Its demand."""
    q_mvar: float | None = None
    """Its reactive demand. Default 0."""
    profile: str | None = None
    """With `profiles: simbench`: the SimBench profile that it follows, such as `G0-A`."""
    priority: NonNegative | None = None
    """Multiplies the served MW. Default 1."""
    critical: Share | None = None
    """The least share of demand that is of use. Default 1: all or nothing."""
    switchable: bool | None = None
    """False ties the load to its bus. Default true."""
    customers: Annotated[int, Field(ge=0)] | None = None
    """For SAIDI, SAIFI and CAIDI. Default 1."""
    flexible: Share | None = None
    """The share of demand that the load may give up, for dispatch or where power is short."""
    utility: Utility | None = None
    """For dispatch: what consumption is worth."""
    min_on: Annotated[Duration, Field(ge=0)] | None = None
    """Once picked up in an outage, it stays on this long, unless the first priority needs its
    power or there is none."""
    min_off: Annotated[Duration, Field(ge=0)] | None = None
    """Once off in an outage, it stays off this long, or until the grid is healthy."""

    @model_validator(mode="after")
    def _is_old_or_new(self) -> Self:
        if self.bus is not None and (self.name is None or self.p_mw is None):
            raise ValueError("a load at a bus needs name and p_mw")
        for key in ("name", "p_mw", "q_mvar", "profile"):
            if self.bus is None and getattr(self, key) is not None:
                raise ValueError(f"{key} is only for a load that is added with bus")
        return self


class InfeedEntry(Section):
    bus: Reference
    """Adds a PV plant, or another generator that follows the grid, as an `sgen` at this bus."""
    name: str = Field(coerce_numbers_to_str=True, min_length=1)
    """Its name in results, and in profiles such as `sgen.NAME.scaling`."""
    p_mw: NonNegative
    """Its output at a scaling of 1."""
    q_mvar: float | None = None
    """Its reactive output. Default 0."""
    profile: str | None = None
    """With `profiles: simbench`: the SimBench profile that it follows, such as `PV3`."""


class EmergencyRating(Section):
    line: Reference
    """The line."""
    i_ka: Positive
    """The current that it may carry while a fault lasts."""


class Pickup(OneOf):
    choices = ("switch", "line")

    switch: Reference | None = None
    """The switch whose protection trips."""
    line: Reference | None = None
    """The line, where every line is its own switch."""
    i_ka: Positive
    """The current at which the protection picks up."""


class Regulator(OneOf):
    choices = ("trafo", "line")

    trafo: Reference | None = None
    """Power must not flow from its low-voltage to its high-voltage side."""
    line: Reference | None = None
    """Power must not flow from its `to_bus` to its `from_bus`."""


class LimitSettings(Section):
    vm_min_pu: Positive = 0.9
    """Lowest voltage. If left out, a bus's own `min_vm_pu` comes before the default."""
    vm_max_pu: Positive = 1.1
    """Highest voltage; likewise `max_vm_pu`."""
    max_loading_percent: Positive = 100.0
    """Highest loading of lines and transformers; likewise their `max_loading_percent`."""
    max_unbalance_percent: Positive | None = None
    """On an OpenDSS feeder: the highest negative-sequence voltage, against the positive."""
    emergency_loading_percent: Positive | None = None
    """Replaces `max_loading_percent` for all lines while a fault lasts."""
    emergency_ratings: tuple[EmergencyRating, ...] = ()
    """The same for single lines."""
    pickups: tuple[Pickup, ...] = ()
    """Currents at which protection would trip."""
    regulators: tuple[Regulator, ...] = ()
    """Voltage regulators, which must not be back-fed."""

    @model_validator(mode="after")
    def _band_is_open(self) -> Self:
        if self.vm_min_pu >= self.vm_max_pu:
            raise ValueError(f"vm_min_pu {self.vm_min_pu} is not below vm_max_pu {self.vm_max_pu}")
        return self


class Fault(OneOf):
    choices = ("line", "trafo", "trafo3w", "bus", "ext_grid", "source")

    line: Reference | None = None
    """Kills the line's zone."""
    trafo: Reference | None = None
    """Kills the transformer's zone."""
    trafo3w: Reference | None = None
    """Kills the three-winding transformer's zone."""
    bus: Reference | None = None
    """Kills the bus's zone."""
    ext_grid: Reference | None = None
    """Takes the external grid away; its bus stays sound."""
    source: Reference | None = None
    """Takes a source away, by name or by position in `sources`."""


class Stuck(OneOf):
    choices = ("switch", "line", "load")

    switch: Reference | None = None
    """A row of the switch table."""
    line: Reference | None = None
    """All switches of this line."""
    load: Reference | None = None
    """The switch of this load."""
    state: Literal["open", "closed"] | None = None
    """Default: as it is at that moment."""


class AgentAt(Section):
    bus: Reference
    """A bus of the agent's zone."""


class LinkBetween(OneOf):
    choices = ("line", "buses")

    line: Reference | None = None
    """The link along this line."""
    buses: tuple[Reference, Reference] | None = None
    """The link between the agents at these buses."""


def offset_s(moment: float | datetime, start: datetime, key: str) -> float:
    if not isinstance(moment, datetime):
        if moment < 0:
            raise InputError(f"{key}: {moment:g} s is before the start")
        return moment
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=start.tzinfo)
    elif start.tzinfo is None:
        raise InputError(f"{key}: {moment} has a time zone, but start has none")
    if moment < start:
        raise InputError(f"{key}: {moment} is before the start, {start}")
    return (moment - start).total_seconds()


def _write_moment(moment: float | datetime) -> float | str:
    return moment.isoformat() if isinstance(moment, datetime) else moment


class Event(OneOf):
    choices = ("fault", "scale_load", "stuck", "agent_down", "link_down")

    at: Annotated[float | datetime, PlainSerializer(_write_moment, when_used="json")]
    """An offset from the start, or a timestamp."""
    fault: Fault | None = None
    """What fails."""
    scale_load: NonNegative | None = None
    """Multiplies all active demand from then on, on top of earlier events."""
    stuck: Stuck | None = None
    """A switch that stops obeying."""
    agent_down: AgentAt | None = None
    """An agent that fails."""
    link_down: LinkBetween | None = None
    """A communication link that fails."""
    repair_after: Annotated[Duration, Field(gt=0)] | None = None
    """When the event is undone. Default: never."""

    @field_validator("at", mode="plain", json_schema_input_type=str | float)
    @classmethod
    def _read_moment(cls, value: Any) -> float | datetime:
        text = str(value).strip()
        if re.fullmatch(r"\d{1,2}:\d\d(:\d\d)?", text):
            raise ValueError(
                f"'{text}' could be a time of day or an offset; "
                "write an offset such as 1h30min, or a date with the time"
            )
        try:
            return parse_duration_s(value)
        except ValueError as no_offset:
            try:
                return parse_timestamp(value)
            except ValueError as no_timestamp:
                # One complaint, about what the writer seems to have meant.
                if re.fullmatch(r"(?i)([\d.,]+ ?(?![ap]m)[^\W\d]+ ?)+", text):
                    raise no_offset from None
                if len(re.findall(r"\d+", text)) > 2:
                    raise no_timestamp from None
        raise ValueError("write an offset such as 15min, or a timestamp such as 2026-06-01 08:00.")


class GridSettings(Section):
    start: Timestamp = datetime(2026, 1, 1)
    """The time of the first step."""
    switches: Literal["as-modelled", "every-line"] = "as-modelled"
    """Where the grid can be switched. A grid with no switches is always `every-line`."""
    limits: LimitSettings = LimitSettings()
    """What the grid checks in every plan."""
    sources: tuple[SourceEntry, ...] = ()
    """Units that can form an island or feed into one."""
    loads: tuple[LoadEntry, ...] = ()
    """What loads are worth and how they can be shed, and loads to add."""
    infeeds: tuple[InfeedEntry, ...] | None = None
    """PV plants to add."""
    profiles: ProfileFile | None = None
    """A file of time series, or `simbench` for that grid's own year."""
    load_shapes: Literal["yearly", "daily", "duty", "none"] | None = None
    """On an OpenDSS feeder: which of its own shapes play. Default: each element's `yearly` one,
    else its `daily` one."""
    events: tuple[Event, ...] = ()
    """Faults and other events."""
    frequency: FrequencySettings | None = None
    """Makes frequency limits bind, and arms the relays. Without it, frequency is only reported."""
    cold_load: ColdLoad | None = None
    """Loads draw more after an outage."""
    ration_energy: bool = False
    """The agents plan fuel and charge until the expected repair, highest priorities first."""
    forecast: ForecastSettings | None = None
    """What the agents believe of the time ahead, and how wrong they allow it to be."""

    @field_validator("profiles", mode="before", json_schema_input_type=str | ProfileFile | None)
    @classmethod
    def _name_is_enough(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value


def warn_of_idle_keys(settings: GridSettings, step_s: float, has_phases: bool) -> None:
    """Keys that can have no effect. A bare number is seconds, where hours may have been meant."""
    forecast = settings.forecast or ForecastSettings()
    times_s = {"forecast.horizon": forecast.horizon}
    for number, entry in enumerate(settings.loads):
        times_s |= {f"loads[{number}].{k}": getattr(entry, k) or 0 for k in ("min_on", "min_off")}
    causes = [
        f"{key} is {seconds:g} s, which is less than a step. Give a unit, as in '{seconds:g}h'"
        for key, seconds in times_s.items()
        if 0 < seconds < step_s
    ]
    if (forecast.infeed_margin or forecast.demand_margin) and not settings.ration_energy:
        causes.append("the margins under forecast have no effect without ration_energy")
    if settings.limits.max_unbalance_percent and not has_phases:
        causes.append("limits.max_unbalance_percent has no effect on a balanced grid")
    if settings.load_shapes and not has_phases:
        causes.append("load_shapes has no effect, since the grid is no OpenDSS feeder")
    for cause in causes:
        warnings.warn(cause, InputWarning, stacklevel=2)
