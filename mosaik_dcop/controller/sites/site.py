"""What an agent knows of the grid, and what it may set.

Elements are named by table and index, as in "load 4", and sources by their names. Impedances are
per unit on 1 MVA. Where a site is dark, its meters show no power and a voltage of NaN.
"""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, Literal

from mosaik_dcop.agents.mailbox import end_round
from mosaik_dcop.protocol import Violation

SourceMode = Literal["off", "following", "forming"]


@dataclass(frozen=True)
class SitePlan:
    """One site's part of a plan, by the names of its elements. What it leaves out stays as it is.

    Args:
        switches: True closes a switch, and False opens it. If its two sites disagree, it opens.
        loads: The share of each load's demand to serve, from 0 to 1.
        infeeds: The share of each infeed that is not curtailed, from 0 to 1.
        sources: "forming", "following" or "off".
        source_p_mw: Set-points; generation is positive. NaN goes back to the source's own.
        source_q_mvar: The same for reactive power.
        note: A remark for the round's row in the decision log.
        objective: This site's part of the value that the log records for the round.
    """

    switches: dict[str, bool] = field(default_factory=dict)
    loads: dict[str, float] = field(default_factory=dict)
    infeeds: dict[str, float] = field(default_factory=dict)
    sources: dict[str, SourceMode] = field(default_factory=dict)
    source_p_mw: dict[str, float] = field(default_factory=dict)
    source_q_mvar: dict[str, float] = field(default_factory=dict)
    _: KW_ONLY
    note: str = ""
    objective: float | None = None


@dataclass(frozen=True)
class SiteBus:
    name: str
    vn_kv: float
    vm_min_pu: float
    vm_max_pu: float
    vm_pu: float
    phase_vm_pu: tuple[float, ...] = ()
    """On an OpenDSS feeder, that of its nodes 1, 2 and 3, of which `vm_pu` is the mean."""


@dataclass(frozen=True)
class SiteLoad:
    name: str
    bus: str
    demand_mw: float
    demand_mvar: float
    priority: float
    least_share: float
    """The least share of its demand that is of use."""
    operable: bool
    """False if it has no switch, or that is stuck or barred."""
    share: float
    """Served while its bus is live."""
    p_mw: float
    phase_shares: dict[str, float] = field(default_factory=dict)
    """On an OpenDSS feeder, the share of its power on each phase that a violation may name."""


@dataclass(frozen=True)
class SiteInfeed:
    name: str
    bus: str
    available_mw: float
    """Negative for charging storage."""
    share: float
    p_mw: float


@dataclass(frozen=True)
class SiteSource:
    name: str
    bus: str
    external: bool
    can_form: bool
    standby: bool
    """Off in the normal state."""
    available: bool
    p_min_mw: float
    p_max_mw: float
    """For this step, and less the reserve."""
    q_min_mvar: float
    q_max_mvar: float
    cost: tuple[float, float, float, float, float] | None
    """As in `protocol.Source`."""
    mode: SourceMode
    p_mw: float
    q_mvar: float


@dataclass(frozen=True)
class SiteBranch:
    """A line or transformer. Its power is metered at `bus`, and positive towards `far_bus`."""

    name: str
    bus: str
    far_bus: str
    r_pu: float
    x_pu: float
    rating_mva: float
    p_mw: float
    q_mvar: float
    loading_percent: float
    phases: str = field(default="abc", kw_only=True)


@dataclass(frozen=True)
class SiteSwitch(SiteBranch):
    """A branch to another site, with all its switches as one. It belongs to both sites."""

    neighbour: str
    closed: bool
    normally_closed: bool
    operable: bool
    """False if protection holds it open, if it is stuck, or if the neighbour is out of reach."""
    can_feed: bool = True
    """False if this site, fed through it, would lack a phase or its ground."""


@dataclass(frozen=True)
class Site:
    """An agent's own zone of the grid, with what its meters show now.

    Attributes:
        name: That of its first bus, and of its agent.
        t_s: The seconds since the scenario's start.
        faulted: Whether protection has isolated it.
        live: Whether a source feeds it.
        buses: Its buses.
        loads: Its loads and motors.
        infeeds: Its generation and storage that follow the grid.
        sources: Its external grids and units.
        branches: The lines and transformers inside it.
        switches: The branches to other sites.
        violations: The limits that are exceeded here, but for those that the healthy grid exceeds.
        options: The scenario's `controller.options`.
        seed: For the agent's random numbers. The scenario's seed, the site and the time fix it.
    """

    name: str
    t_s: float
    faulted: bool
    live: bool
    buses: tuple[SiteBus, ...]
    loads: tuple[SiteLoad, ...]
    infeeds: tuple[SiteInfeed, ...]
    sources: tuple[SiteSource, ...]
    branches: tuple[SiteBranch, ...]
    switches: tuple[SiteSwitch, ...]
    violations: tuple[Violation, ...]
    options: dict[str, Any]
    seed: int

    async def try_plan(self, plan: SitePlan | None = None) -> "Site":
        """Hand in this site's part of a plan, and wait until the grid has tried all parts together.

        That happens once every agent of the group has called this, or has returned.

        Args:
            plan: What is to change here; by default nothing.

        Returns:
            This site under that plan, with its new readings and violations.
        """
        return await end_round(plan)
