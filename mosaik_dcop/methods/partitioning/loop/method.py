"""Central partitioning in the control loop: one programme for each connected area."""

from collections.abc import Callable, Generator
from dataclasses import replace

from mosaik_dcop.controller.method import Method, Proposal, Situation
from mosaik_dcop.methods.milp import Budget
from mosaik_dcop.methods.partitioning.loop.rounds import (
    AreaProposal,
    AreaProposals,
    derived_cuts,
    no_good_cuts,
)
from mosaik_dcop.methods.partitioning.loop.translation import Area, areas
from mosaik_dcop.methods.phases.rounds import fitted_to_phases
from mosaik_dcop.protocol import Observation
from mosaik_dcop.reduction.network import Network


class _AreaRounds:
    """One area's latest proposal, and the last one that the grid accepted."""

    def __init__(self, area: Area, offers: AreaProposals) -> None:
        self.area, self._offers = area, offers
        self.accepted: AreaProposal | None = None
        self.offer: AreaProposal | None = None
        self.pending: AreaProposal | None = None
        self._stopped_for, self._objection = "the rounds ran out", ""
        self._advance(lambda: next(offers))

    def learn(self, verdict: Observation) -> None:
        ours = tuple(v for v in verdict.violations if self.area.vertex_of_bus[v.bus] >= 0)
        verdict = replace(verdict, violations=ours)
        self._objection = "" if verdict.accepted else f" ({verdict.objections[0]})"
        if self.pending:
            if verdict.accepted:
                self.accepted = self.pending
            self._advance(lambda: self._offers.send(verdict))

    def failure_note(self) -> str:
        names = ", ".join(self.area.network.units[each].name for each in self.area.units)
        return f"for the part with {names}, {self._stopped_for}{self._objection}"

    def _advance(self, next_offer: Callable[[], AreaProposal]) -> None:
        try:
            self.offer = self.pending = next_offer()
        except StopIteration as stop:
            self.offer, self.pending = self.accepted or self.offer, None
            self._stopped_for = stop.value


class Partitioning(Method):
    distributed = False

    def propose(self, situation: Situation) -> Generator[Proposal, Observation, None]:
        return fitted_to_phases(situation, self._propose(situation), self.distributed)

    def _propose(self, situation: Situation) -> Generator[Proposal, Observation, None]:
        network, operation_mw = situation.network, self.settings.partitioning.operation_mw
        parts = [_AreaRounds(area, self._offers(area)) for area in areas(network, operation_mw)]
        tried = None
        for rounds_left in reversed(range(self.settings.max_rounds)):
            offers = [part.offer if rounds_left else part.accepted or part.offer for part in parts]
            if offers == tried:
                break
            tried = offers
            verdict = yield _proposal(network, [part.area for part in parts], offers)
            for part in parts:
                part.learn(verdict)
        if failed := [part.failure_note() for part in parts if part.accepted is None]:
            yield Proposal(None, note="; ".join(failed))

    def _offers(self, area: Area) -> AreaProposals:
        options = self.settings.partitioning
        budget = Budget(nodes=options.nodes, seconds=options.time_limit)
        if self.settings.cuts == "no-good":
            return no_good_cuts(area, budget, options)
        return derived_cuts(area, budget)


def _proposal(network: Network, parts: list[Area], offers: list[AreaProposal | None]) -> Proposal:
    """An area without an offer stays as it is."""
    choice = network.present_choice()
    planned = {demand for area in parts for demand in area.demands}
    elsewhere = [each for k, each in enumerate(network.demands) if k not in planned]
    worth = bound = sum(each.priority * each.mva.real * each.share for each in elsewhere)
    for area, offer in zip(parts, offers, strict=True):
        if offer:
            area.write(offer.partition, choice)
            served = float(area.problem.loads.worth @ offer.partition.share)
            worth += served
            bound += max(offer.bound, served)
    if not all(area.is_whole for area in parts):
        bound = sum(each.priority * each.mva.real for each in network.demands)
    timed_out = any(offer and offer.timed_out for offer in offers)
    note = "the time limit struck; another run may give another plan" * timed_out
    return Proposal(network.project(choice), worth, bound, note=note)
