"""Which elements belong to which site, and what each site sees of an observation."""

import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, get_args

import numpy as np

from mosaik_dcop.controller.method import Situation
from mosaik_dcop.controller.sites.site import (
    Site,
    SiteBranch,
    SiteBus,
    SiteInfeed,
    SiteLoad,
    SiteSource,
    SiteSwitch,
    SourceMode,
)
from mosaik_dcop.protocol import (
    BRANCH_KINDS,
    LIMIT_TOLERANCE,
    Elements,
    GridModel,
    Mode,
    Observation,
    Violation,
    branch_phase_names,
    measures,
    worst_phase,
)
from mosaik_dcop.reduction.network import site_names
from mosaik_dcop.topology.phases import PHASE_NAMES

MODES: tuple[SourceMode, ...] = get_args(SourceMode)
"""In the order of `Mode`."""


class SiteLayout:
    """There is an agent at each site in the situation's scope."""

    def __init__(self, situation: Situation, options: dict[str, Any]) -> None:
        self.model, self._situation, self._options = situation.model, situation, options
        model, branches, self.reserve = self.model, self.model.branches, situation.reserve
        self._site, self._bus = site_names(model), _labels(model.buses)
        ours = np.flatnonzero(situation.scope & model.buses.in_service).tolist()
        self.names = list(dict.fromkeys(self._site[bus] for bus in ours))
        self.buses = self._by_site(self._bus, ([bus] for bus in range(len(model.buses))))
        """Here and below: by site, the position of each of its elements, by name."""
        self.loads = self._by_site(_labels(model.loads), model.loads.bus[:, None])
        self.infeeds = self._by_site(_labels(model.infeeds), model.infeeds.bus[:, None])
        self.sources = self._by_site(
            [s.name for s in model.sources], ([s.bus] for s in model.sources)
        )
        ends, zone = np.c_[branches.from_bus, branches.to_bus], model.zones()
        is_inner, labels = zone[ends[:, 0]] == zone[ends[:, 1]], _labels(branches)
        self._branches = self._by_site(labels, ends, branches.in_service & is_inner)
        self.switches = self._by_site(labels, ends, branches.in_service & ~is_inner)
        """The position is that of the branch."""
        conditions = situation.observation.conditions
        forced = conditions.switch_forced
        free = model.conducting(forced != 0) & ~model.conducting(forced == 1)
        free &= ~conditions.branch_faulted & ~conditions.bus_faulted[ends].any(axis=1)
        in_scope = situation.scope[ends].sum(axis=1)
        self.operable = free & (in_scope == 2)
        """Per branch, whether the agents can both open and close it."""
        self.borders = np.flatnonzero(free & (in_scope == 1))
        """The branches to another group's sites, which are kept open."""
        self.load_operable = model.loads.switchable & (conditions.load_forced < 0)
        self._least_share = model.loads.least_share
        self._phases, self._shares = branch_phase_names(model), np.zeros((len(model.loads), 0))
        if phases := model.phases:
            self._shares = phases.on_feeder_phase(model.loads.bus, phases.load_split)

    def neighbours(self) -> dict[str, list[str]]:
        """The sites at the far end of a switch or of a link."""
        branches, site = self.model.branches, self._site
        ends = np.c_[branches.from_bus, branches.to_bus][branches.in_service].tolist()
        pairs = [(site[one], site[other]) for one, other in ends]
        found: dict[str, list[str]] = {name: [] for name in self.names}
        for one, other in (*pairs, *(self._situation.links.pairs or ())):
            if one in found and other in found:
                found[one].append(other)
                found[other].append(one)
        return found

    def read(self, seen: Observation, names: Iterable[str]) -> dict[str, Site]:
        model, conditions, violations = self.model, seen.conditions, self._violations(seen)
        closed = model.conducting(seen.plan.switch_closed)
        normal = model.conducting(model.normal.switch_closed)

        def switch(site: str, name: str, k: int) -> SiteSwitch:
            *line, neighbour = self._line(seen, site, name, k)
            flags = bool(closed[k]), bool(normal[k]), bool(self.operable[k])
            own_end = int(self._site[model.branches.to_bus[k]] == site)
            can_feed = not model.phases or bool(model.phases.can_feed[k, own_end])
            return SiteSwitch(*line, neighbour, *flags, can_feed, phases=self._phases[k])  # type: ignore[call-arg, misc]

        def one_site(site: str) -> Site:
            buses = list(self.buses[site].values())
            return Site(
                site,
                float(conditions.t_s),
                bool(conditions.bus_faulted[buses].any()),
                bool((seen.flow.bus_island[buses] >= 0).any()),
                tuple(self._one_bus(seen, k) for k in buses),
                tuple(self._load(seen, *each) for each in self.loads[site].items()),
                tuple(self._infeed(seen, *each) for each in self.infeeds[site].items()),
                tuple(self._source(seen, k) for k in self.sources[site].values()),
                tuple(
                    SiteBranch(*self._line(seen, site, name, k)[:-1], phases=self._phases[k])
                    for name, k in self._branches[site].items()
                ),
                tuple(switch(site, *each) for each in self.switches[site].items()),
                tuple(violations[site]),
                self._options,
                zlib.crc32(f"{self._situation.links.seed} {site}".encode()),
            )

        return {name: one_site(name) for name in names}

    def _by_site(
        self, names: Sequence[str], buses: Iterable[Iterable[int]], which: np.ndarray | None = None
    ) -> dict[str, dict[str, int]]:
        own: dict[str, dict[str, int]] = defaultdict(dict)
        for position, (name, at) in enumerate(zip(names, buses, strict=True)):
            for bus in at if which is None or which[position] else ():
                own[self._site[bus]][name] = position
        return own

    def _violations(self, seen: Observation) -> dict[str, list[Violation]]:
        """One on a branch shows at both its ends."""
        branches, found = self.model.branches, defaultdict(list)
        for each in _all_objections(self.model, seen):
            buses = [each.bus]
            if each.kind in (*BRANCH_KINDS, "loop"):
                buses = [branches.from_bus[each.position], branches.to_bus[each.position]]
            for site in {self._site[bus] for bus in buses}:
                found[site].append(each)
        return found

    def _one_bus(self, seen: Observation, k: int) -> SiteBus:
        columns = self.model.buses.vn_kv, seen.limits.vm_min_pu, seen.limits.vm_max_pu
        by_phase = () if seen.flow.phase_vm_pu is None else tuple(seen.flow.phase_vm_pu[k].tolist())
        vn_kv, low_pu, high_pu, vm_pu = (float(each[k]) for each in (*columns, seen.flow.vm_pu))
        return SiteBus(self._bus[k], vn_kv, low_pu, high_pu, vm_pu, by_phase)

    def _load(self, seen: Observation, name: str, k: int) -> SiteLoad:
        loads, demand_mva = self.model.loads, complex(seen.conditions.load_mva[k])
        return SiteLoad(
            name,
            self._bus[loads.bus[k]],
            demand_mva.real,
            demand_mva.imag,
            float(loads.priority[k]),
            float(self._least_share[k]),
            bool(self.load_operable[k]),
            float(seen.plan.load_share[k]),
            _metered(seen.flow.load_mva[k].real),
            dict(zip(PHASE_NAMES, self._shares[k].tolist(), strict=False)),
        )

    def _infeed(self, seen: Observation, name: str, k: int) -> SiteInfeed:
        return SiteInfeed(
            name,
            self._bus[self.model.infeeds.bus[k]],
            float(seen.conditions.infeed_mva[k].real),
            float(seen.plan.infeed_share[k]),
            _metered(seen.flow.infeed_mva[k].real),
        )

    def _source(self, seen: Observation, k: int) -> SiteSource:
        source, now, made_mva = self.model.sources[k], seen.conditions, seen.flow.source_mva[k]
        cost, prices = source.cost, now.source_price_per_mwh
        if prices is not None and not np.isnan(prices[k]):
            c0, _, *others = cost or (0.0,) * 5
            cost = (c0, float(prices[k]), *others)  # type: ignore[assignment]
        return SiteSource(
            source.name,
            self._bus[source.bus],
            bool(source.external),
            bool(source.can_form),
            bool(self.model.normal.source_mode[k] == Mode.OFF),
            bool(now.source_available[k]),
            float(now.source_p_min_mw[k]),
            float(now.source_p_max_mw[k]) * (1 if source.external else 1 - self.reserve),
            float(source.q_min_mvar),
            float(source.q_max_mvar),
            cost,
            MODES[seen.plan.source_mode[k]],
            _metered(made_mva.real),
            _metered(made_mva.imag),
        )

    def _line(self, seen: Observation, site: str, name: str, k: int) -> tuple[Any, ...]:
        """The fields of a `SiteBranch` as `site` sees it, and the site at its far end."""
        branches, flow = self.model.branches, seen.flow
        near, far, sent_mva = branches.from_bus[k], branches.to_bus[k], flow.branch_from_mva[k]
        if self._site[near] != site:
            near, far, sent_mva = far, near, flow.branch_to_mva[k]
        z_pu, meters = (
            branches.z_pu[k],
            (sent_mva.real, sent_mva.imag, flow.branch_loading_percent[k]),
        )
        return (
            *(name, self._bus[near], self._bus[far]),
            *(float(z_pu.real), float(z_pu.imag), float(branches.rating_mva[k])),
            *map(_metered, meters),
            self._site[far],
        )


def _all_objections(model: GridModel, seen: Observation) -> Iterator[Violation]:
    """The grid lists only the worst of each kind, but every meter shows its own."""
    yield from seen.objections
    listed = {(each.kind, each.position) for each in seen.objections}
    for kind, field, sign, values in measures(seen.flow):
        if any(each == kind for each, _ in listed):
            limits = getattr(seen.limits, field)
            elements = model.branches if kind in BRANCH_KINDS else model.buses
            for k in np.flatnonzero(sign * (values - limits) > LIMIT_TOLERANCE).tolist():
                if (kind, k) not in listed:
                    bus = int(model.branches.from_bus[k]) if kind in BRANCH_KINDS else k
                    numbers = values[k].item(), limits[k].item()
                    phase = worst_phase(model, seen.flow, kind, k)
                    yield Violation(kind, k, bus, elements.label(k), *numbers, phase=phase)


def _metered(value: float) -> float:
    return float(value) if value == value else 0.0


def _labels(elements: Elements) -> list[str]:
    """The windings of a three-winding transformer share a label, and so get numbers."""
    labels = [elements.label(k) for k in range(len(elements))]
    uses, so_far = Counter(labels), Counter[str]()
    for k, label in enumerate(labels):
        if uses[label] > 1:
            so_far[label] += 1
            labels[k] = f"{label} winding {so_far[label]}"
    return labels
