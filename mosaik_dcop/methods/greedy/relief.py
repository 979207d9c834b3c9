"""One sweep of an island: what could be given up goes to its source, and orders come back.

A site with a violation picks from what lies behind it, the lowest priority first.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from mosaik_dcop.agents import Mailbox, Tree, all_reduce, broadcast
from mosaik_dcop.controller.sites.site import Site, SiteBranch, SitePlan

_AFTER_DIVERGENCE = 0.3
"""The share of its load that an island sheds when its power flow has no solution."""
_SAG_CURE = 0.5
"""Of the share by which a voltage falls too far. The lowest loads go first, and do most."""
_CURTAILED_TO, _LEAST_SHARE = 0.7, 0.1
_CHARGING, _STANDBY = -2, -1
"""Their priorities: both come before any load."""


class _Option(NamedTuple):
    priority: float
    vm_pu: float
    mw: float
    name: str


class _Report(NamedTuple):
    """Of a subtree."""

    options: list[_Option]
    taken: list[_Option]
    sag: float
    """The share of its load that must go for the sake of voltages, and has not yet."""
    lack_mw: float
    lack: float
    """What the island as a whole must give up: in MW, and as a share of its load."""
    has_surplus: bool
    can_curtail: bool


async def relieve(
    mailbox: Mailbox, site: Site, feeder: Tree, on_grid: bool, factor: float
) -> SitePlan | None:
    """This site's part of the next plan. None in the whole island if there is nothing to change."""
    if site.buses[0].phase_vm_pu:
        site = await _on_worst_phase(mailbox, site, feeder)
    options, taken, sag, lack_mw, lack, has_surplus, can_curtail = _own_report(site, on_grid)
    sags_here = sag > 0
    for theirs in (await mailbox.gather(feeder.children, "options")).values():
        report = _Report(*theirs)
        below, gone = ([_Option(*each) for each in rows] for rows in report[:2])
        # A sag is cured at the top of the sagging stretch, or further up if nothing is left there.
        if report.sag and below and not sags_here:
            _take(below, gone, factor * report.sag * _load_mw(below + gone))
        else:
            sag = max(sag, report.sag)
        options, taken = options + below, taken + gone
        lack_mw, lack = lack_mw + report.lack_mw, max(lack, report.lack)
        has_surplus, can_curtail = (
            has_surplus or report.has_surplus,
            can_curtail or report.can_curtail,
        )
    excess_mw, is_backwards = _overload_mw(site, feeder)
    if feeder.parent is None:
        excess_mw = max(excess_mw, lack_mw, max(sag, lack) * _load_mw(options + taken))
    _take(options, taken, factor * excess_mw)
    report = _Report(options, taken, sag, lack_mw, lack, has_surplus or is_backwards, can_curtail)
    if feeder.parent is not None:
        mailbox.send(feeder.parent, "options", report)
    orders = {each.name: each.mw for each in taken}, report.has_surplus and can_curtail
    taken_mw, curtails = await broadcast(mailbox, feeder, orders)
    return _own_orders(site, taken_mw, curtails, on_grid) if taken_mw or curtails else None


async def _on_worst_phase(mailbox: Mailbox, site: Site, feeder: Tree) -> Site:
    """The site as the one phase sees it that this sweep relieves. Limits on all phases go first."""
    ranks = [(bool(v.phase), -abs(v.value / (v.limit or 1) - 1), v.phase) for v in site.violations]
    own = min((rank for rank in ranks if rank[1] == rank[1]), default=(True, 0.0, ""))
    *_, phase = await all_reduce(mailbox, feeder, own, min)
    site = replace(site, violations=tuple(v for v in site.violations if v.phase == phase))
    if not phase:
        return site

    def shared(line: SiteBranch) -> Any:
        count = len(line.phases) or 1
        return replace(line, p_mw=line.p_mw / count, q_mvar=line.q_mvar / count)

    return replace(
        site,
        loads=tuple(replace(x, demand_mw=x.demand_mw * x.phase_shares[phase]) for x in site.loads),
        branches=tuple(map(shared, site.branches)),
        switches=tuple(map(shared, site.switches)),
    )


def _own_report(site: Site, on_grid: bool) -> _Report:
    vm_pu = {bus.name: bus.vm_pu if bus.vm_pu > 0 else 0 for bus in site.buses}
    loads = [each for each in site.loads if each.operable]
    options = [_Option(x.priority, vm_pu[x.bus], x.share * x.demand_mw, x.name) for x in loads]
    options += [_Option(_CHARGING, 0, -x.share * x.available_mw, x.name) for x in site.infeeds]
    # In an island all units run already, and share the load by droop.
    units = [each for each in site.sources if on_grid and each.standby and each.available]
    options += [_Option(_STANDBY, vm_pu[x.bus], x.p_max_mw - x.p_mw, x.name) for x in units]
    sag = lack_mw = lack = 0.0
    has_surplus = False
    for each in site.violations:
        if each.kind == "undervoltage":
            sag = max(sag, _SAG_CURE * (each.limit - each.value) / max(1 - each.value, 0.01))
        elif each.kind in ("source_p", "source_phase") and each.value > each.limit:
            lack_mw += each.value - each.limit
        elif each.kind in ("source_q", "unbalance") and each.value > 0:
            lack = max(lack, 1 - each.limit / each.value)
        elif each.kind == "diverged":
            lack = _AFTER_DIVERGENCE
        has_surplus |= each.kind in ("overvoltage", "backfeed")
        has_surplus |= each.kind == "source_p" and each.value < each.limit
    options = [each for each in options if each.mw > 1e-9]
    can_curtail = any(x.p_mw > 0 for x in site.infeeds) or any(x.p_mw > 0 for x in units)
    return _Report(options, [], sag, lack_mw, lack, has_surplus, can_curtail)


def _overload_mw(site: Site, feeder: Tree) -> tuple[float, bool]:
    """How much less must flow into this subtree, and whether too much flows out of it."""
    overloads = [each for each in site.violations if each.kind in ("overload", "pickup")]
    over = {each.element: 1 - each.limit / each.value for each in overloads}
    inflows = [s for s in site.switches if s.p_mw < 0 and s.neighbour not in feeder.children]
    excess_mw = (
        over.get(line.name.partition(" winding")[0], 0) * math.hypot(line.p_mw, line.q_mvar)
        for line in (*site.branches, *inflows)
    )
    outflows = [s for s in site.switches if s.p_mw > 0 and s.neighbour == feeder.parent]
    return max(excess_mw, default=0), any(each.name in over for each in outflows)


def _load_mw(options: list[_Option]) -> float:
    return sum(each.mw for each in options if each.priority != _STANDBY)


def _take(options: list[_Option], taken: list[_Option], wanted_mw: float) -> None:
    """Move options to `taken` until that holds enough."""
    options.sort(reverse=True)
    wanted_mw, now = wanted_mw - sum(each.mw for each in taken), list[_Option]()
    while wanted_mw > 1e-9 and options:
        now.append(last := options.pop())
        if last.priority == _STANDBY and last.mw > wanted_mw:
            now[-1] = last._replace(mw=wanted_mw)
        wanted_mw -= now[-1].mw
    for each in now[-2::-1]:  # a large load at the end may have made others needless
        if each.mw <= -wanted_mw:
            wanted_mw += each.mw
            now.remove(each)
            options.append(each)
    taken += now


def _own_orders(site: Site, taken_mw: dict[str, float], curtails: bool, on_grid: bool) -> SitePlan:
    raised = [each for each in site.sources if each.name in taken_mw]
    plan = SitePlan(
        loads={each.name: 0 for each in site.loads if each.name in taken_mw},
        infeeds={each.name: 0 for each in site.infeeds if each.name in taken_mw},
        sources={each.name: "following" for each in raised},
        source_p_mw={each.name: each.p_mw + taken_mw[each.name] for each in raised},
    )
    if curtails:
        for each in (infeed for infeed in site.infeeds if infeed.p_mw > 0):
            plan.infeeds[each.name] = _CURTAILED_TO * each.share * (each.share > _LEAST_SHARE)
        for unit in (each for each in site.sources if on_grid and each.standby and each.p_mw > 0):
            plan.source_p_mw[unit.name] = _CURTAILED_TO * unit.p_mw
    return plan
