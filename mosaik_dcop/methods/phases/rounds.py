"""Let a method plan on the balanced equivalent, and then fit its islands to the phases."""

from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from mosaik_dcop.agents import Traffic
from mosaik_dcop.agents.runtime import Team
from mosaik_dcop.controller.briefing.calm import served_share
from mosaik_dcop.controller.method import Proposal, Situation
from mosaik_dcop.methods.phases.agent import site_agent
from mosaik_dcop.methods.phases.site_data import AuctionSites
from mosaik_dcop.protocol import WIRING_KINDS, Mode, Observation, Plan, source_buses
from mosaik_dcop.reduction.network import site_names

Proposals = Generator[Proposal, Observation, None]

_METHOD_ROUNDS = 4
_NOTE = "the phase auction has set loads, taps and capacitors"
_LEADER_NOTE = "the largest unit leads its island, since that one bears the unbalance"
_INCURABLE = ("loop", "diverged", *WIRING_KINDS)


def fitted_to_phases(
    situation: Situation, proposals: Proposals, distributed: bool = True
) -> Proposals:
    """A method's proposals. On an unbalanced grid, those of the auction follow its first few."""
    return _Fitting(situation, distributed).run(proposals) if situation.model.phases else proposals


class _Fitting:
    def __init__(self, situation: Situation, distributed: bool) -> None:
        self._situation, self._model, self._distributed = situation, situation.model, distributed
        self._best_mw = -np.inf
        """Of the plans that have held."""
        self._unsaid = Proposal(None)
        """The traffic and the note that no round has logged yet."""

    def run(self, proposals: Proposals) -> Proposals:
        by_islands: dict[bytes, tuple[Plan, Observation]] = {}
        with closing(proposals), suppress(StopIteration):
            proposal = next(proposals)
            for rounds_left in reversed(range(_METHOD_ROUNDS)):
                if (plan := proposal.plan) is None:
                    self._unsaid = proposal
                    break
                seen = yield from self._attempt(proposal)
                by_islands[seen.flow.bus_island.tobytes() + plan.switch_closed.tobytes()] = (
                    plan,
                    seen,
                )
                proposal = proposals.send(seen) if rounds_left else proposal
        # One bad phase can make the balanced model give up an area, so its first islands count too.
        standing = self._situation.observation
        tried = list(by_islands.values()) or [(standing.plan, standing)]
        starts = tried[:1] + tried[1:][-1:]
        if led := self._led_by_largest(*starts[0]):
            starts.insert(0, (led, (yield from self._attempt(Proposal(led, note=_LEADER_NOTE)))))
        for plan, seen in starts:
            could_mw = self._worth_mw(seen, seen.flow.bus_island[self._model.loads.bus] >= 0)
            if could_mw > self._best_mw or (seen.accepted and could_mw == self._best_mw):
                yield from self._auction(plan, seen)
        if self._unsaid.traffic.messages or self._unsaid.note:
            yield self._unsaid

    def _attempt(self, proposal: Proposal) -> Generator[Proposal, Observation, Observation]:
        seen = yield proposal
        if seen.accepted:
            self._best_mw = max(
                self._best_mw, self._worth_mw(seen, served_share(self._model, seen))
            )
        return seen

    def _led_by_largest(self, plan: Plan, seen: Observation) -> Plan | None:
        """A forming unit bears all of its island's unbalance, which no balanced model knows."""
        model, mode = self._model, seen.plan.source_mode.copy()
        assert model.phases
        bus, rating_mva = source_buses(model), model.phases.source_rating_mva
        island = seen.flow.bus_island[bus]
        is_able = (mode == Mode.FOLLOWING) & [each.can_form for each in model.sources]
        is_able &= self._in_need(seen)[bus] & (rating_mva > rating_mva[island])
        for former in np.unique(island[is_able]):
            largest = np.argmax(np.where(is_able & (island == former), rating_mva, 0))
            mode[[former, largest]] = Mode.FOLLOWING, Mode.FORMING
        return replace(plan, source_mode=mode) if is_able.any() else None

    def _worth_mw(self, seen: Observation, load_share: np.ndarray) -> float:
        now = seen.conditions
        demand_mw = np.maximum(now.load_mva.real, 0) * (now.load_forced != 0)
        return float(self._model.loads.priority @ (demand_mw * load_share))

    def _auction(self, plan: Plan, seen: Observation) -> Proposals:
        situation = self._situation
        if not (buses := self._in_need(seen)).any():
            return
        sites = AuctionSites(self._model, seen, buses, site_names(self._model))
        readings = sites.read(seen, situation.reserve)
        neighbours = {name: site.neighbours for name, site in readings.items()}
        team = Team(site_agent, dict.fromkeys(readings), neighbours, situation.links)
        while True:
            outcome = team.run({name: readings[name] for name in team.running})
            traffic = self._unsaid.traffic + (outcome.traffic if self._distributed else Traffic())
            if not (orders := {name: each for name, each in outcome.results.items() if each}):
                note = self._unsaid.note or "no better plan was found"
                self._unsaid = replace(self._unsaid, traffic=traffic, note=note)
                return
            tried, self._unsaid = sites.with_orders(plan, orders), Proposal(None)
            seen = yield from self._attempt(Proposal(tried, traffic=traffic, note=_NOTE))
            if seen.flow.is_supplied()[buses].all():
                plan, readings = tried, sites.read(seen, situation.reserve)
            else:
                readings = {name: replace(site, went_dark=True) for name, site in readings.items()}

    def _in_need(self, seen: Observation) -> np.ndarray:
        """The buses of islands that exceed a limit, shed or curtail, if the auction can help."""
        model, scope, island = self._model, self._situation.scope, seen.flow.bus_island
        plan, now = seen.plan, seen.conditions
        sheds = (plan.load_share < 1) & (now.load_forced < 0) & (now.load_mva.real > 0)
        curtails = (plan.infeed_share < 1) & (now.infeed_mva.real > 0)
        troubled = [*model.loads.bus[sheds], *model.infeeds.bus[curtails]]
        troubled += [each.bus for each in seen.objections]
        lost = island[[each.bus for each in seen.objections if each.kind in _INCURABLE]]
        formers = np.setdiff1d(island[troubled], [-1, *lost, *seen.flow.diverged])
        ours = scope[model.branches.from_bus] & scope[model.branches.to_bus]
        part = model.parts(model.conducting(plan.switch_closed) & ours)
        return np.isin(part, part[source_buses(model)[formers]]) & scope
