"""The agents' network over the grid: who can reach whom, and how well."""

import warnings
from dataclasses import dataclass
from typing import Annotated

import numpy as np
from pydantic import Field, StrictInt, StrictStr

from mosaik_dcop.agents import Links
from mosaik_dcop.controller.buses import BusFinder
from mosaik_dcop.errors import InputError, InputWarning
from mosaik_dcop.protocol import Conditions, GridModel, Outage
from mosaik_dcop.readers.times import Duration
from mosaik_dcop.readers.validation import Section
from mosaik_dcop.reduction.network import site_names
from mosaik_dcop.topology.graph import Graph

NOBODY = -1
"""The group of a bus whose agent is down."""

_Wait = Annotated[Duration, Field(ge=0)]
_Bus = StrictInt | StrictStr


class CommunicationSettings(Section):
    latency: _Wait = 0.0
    """Delay on each link."""
    jitter: _Wait = 0.0
    """Further delay on each link, drawn uniformly up to this."""
    loss: Annotated[float, Field(ge=0, le=0.99)] = 0.0
    """The chance that a transmission is lost and has to be repeated."""
    bandwidth_kbit_per_s: Annotated[float, Field(gt=0)] | None = None
    """Of each link, in each direction. Default: unlimited."""
    timeout: _Wait = 5.0
    """How long agents wait for a silent peer."""
    links: tuple[tuple[_Bus, _Bus], ...] | None = None
    """Pairs of buses, by index or name, whose agents are linked. Default: along every branch."""
    fault_cuts_link: bool = False
    """A fault on a line also cuts the link along it."""


@dataclass(frozen=True, eq=False)
class Group:
    """Agents that can reach each other at the time when they start to decide."""

    buses: np.ndarray
    """Per bus, whether its agent belongs."""
    links: Links
    start_s: float


class Communication:
    def __init__(self, model: GridModel, settings: CommunicationSettings, seed: int) -> None:
        self._model, self._settings, self._seed = model, settings, seed
        self._zone = model.zones()
        self._site = dict(zip(self._zone.tolist(), site_names(model), strict=True))
        branches = model.branches
        self._branch_ends = np.sort(self._zone[np.c_[branches.from_bus, branches.to_bus]])
        self._ends = self._branch_ends[branches.in_service]
        if settings.links is not None:
            find, key = BusFinder(model.buses), "controller.communication.links"
            listed = [
                find(bus, f"{key}[{k}]") for k, pair in enumerate(settings.links) for bus in pair
            ]
            self._ends = np.sort(self._zone[listed].reshape(-1, 2))
        for outage in model.outages:
            self._check_link(outage)

    def outages_at(self, t_s: float) -> tuple[tuple[int, ...], ...]:
        return tuple(o.buses for o in self._model.outages if o.from_s <= t_s < o.until_s)

    def group_of_bus(self, conditions: Conditions, t_s: float) -> np.ndarray:
        """Per bus, a number that it shares with all whose agents it can reach, or `NOBODY`."""
        ends, dead = self._working(conditions, t_s)
        group = Graph(len(self._site), *ends.T).components()
        group[dead] = NOBODY
        return group[self._zone]

    def groups(self, conditions: Conditions, t_s: float, among: np.ndarray) -> list[Group]:
        """The groups into which the agents of these buses fall."""
        group, links = self.group_of_bus(conditions, t_s), self.links(conditions, t_s)
        numbers = np.unique(group[among & (group != NOBODY)])
        return [Group(among & (group == number), links, t_s) for number in numbers]

    def interruption_s(self, group: Group, conditions: Conditions, until_s: float) -> float | None:
        """When, up to `until_s`, a failure first takes an agent of the group or splits it."""
        members = group.buses & ~conditions.bus_faulted
        for at_s in self.failure_times_s(group.start_s, until_s):
            numbers = np.unique(self.group_of_bus(conditions, at_s)[members])
            if len(numbers) > 1 or NOBODY in numbers:
                return at_s
        return None

    def failure_times_s(self, after_s: float, until_s: float) -> list[float]:
        return sorted({o.from_s for o in self._model.outages if after_s < o.from_s <= until_s})

    def _working(self, conditions: Conditions, t_s: float) -> tuple[np.ndarray, list[int]]:
        """The links that work, as pairs of zones, and the zones whose agents are down."""
        down = [sorted(self._zone[list(buses)].tolist()) for buses in self.outages_at(t_s)]
        dead, cut = [z[0] for z in down if len(z) == 1], [z for z in down if len(z) == 2]
        if self._settings.fault_cuts_link:
            # Where lines run in parallel, the link lasts while one of them does.
            intact = self._branch_ends[self._model.branches.in_service & ~conditions.branch_broken]
            broken = self._branch_ends[conditions.branch_broken]
            cut += [pair for pair in broken.tolist() if not _matches(intact, pair).any()]
        works = ~np.isin(self._ends, dead).any(axis=1)
        for pair in cut:
            works &= ~_matches(self._ends, pair)
        return self._ends[works], dead

    def links(self, conditions: Conditions, t_s: float) -> Links:
        settings, kbit_per_s = self._settings, self._settings.bandwidth_kbit_per_s
        if not (settings.latency or settings.jitter or settings.loss or kbit_per_s):
            return Links()  # A solve takes no time, so nothing can fail during it.
        fails_in_s: dict[tuple[str, ...], float] = {}
        for outage in sorted(self._model.outages, key=lambda outage: outage.from_s):
            if outage.from_s > t_s:
                sites = tuple(self._site[self._zone[bus]] for bus in outage.buses)
                fails_in_s.setdefault(sites, outage.from_s - t_s)
        ends, _ = self._working(conditions, t_s)
        return Links(
            latency_s=settings.latency,
            jitter_s=settings.jitter,
            loss=settings.loss,
            bandwidth_bit_per_s=kbit_per_s and 1e3 * kbit_per_s,
            timeout_s=settings.timeout,
            seed=(self._seed << 48) + round(1e3 * t_s),
            pairs=tuple((self._site[a], self._site[b]) for a, b in ends.tolist() if a != b),
            site_fails_at_s={key[0]: s for key, s in fails_in_s.items() if len(key) == 1},
            link_fails_at_s={(key[0], key[1]): s for key, s in fails_in_s.items() if len(key) == 2},
        )

    def _check_link(self, outage: Outage) -> None:
        if len(outage.buses) != 2:
            return
        zones = sorted(self._zone[list(outage.buses)].tolist())
        between = " and ".join(map(self._model.buses.label, outage.buses))
        if zones[0] == zones[1]:
            cause = "no switch parts them, so they share one agent"
            message = f"events: link_down between {between} has no effect: {cause}"
            warnings.warn(message, InputWarning, stacklevel=1)
        elif not _matches(self._ends, zones).any():
            listed = self._settings.links is not None
            rule = "controller.communication.links has none" if listed else "links follow the lines"
            raise InputError(f"events: link_down: there is no link between {between}; {rule}")


def _matches(pairs: np.ndarray, pair: list[int]) -> np.ndarray:
    return (pairs == pair).all(axis=1)
