"""The scenario keys under `sources`, `loads` and `infeeds`."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from mosaik_dcop.plant.frequency.settings import Governor
from mosaik_dcop.plant.settings.common import NonNegative, OneOf, Positive, Reference, Share
from mosaik_dcop.readers.times import Duration
from mosaik_dcop.readers.validation import Section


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
    """For SAIDI, SAIFI and CAIDI. Default 1, or an OpenDSS load's `NumCust`."""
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
