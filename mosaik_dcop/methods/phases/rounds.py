"""Let a method plan on the balanced equivalent, and then fit its islands to the phases."""

from collections.abc import Generator
from contextlib import closing, suppress
from dataclasses import replace

import numpy as np

from mosaik_dcop.agents import Traffic
from mosaik_dcop.agents.runtime import Team
from mosaik_dcop.controller.method import Proposal, Situation
from mosaik_dcop.methods.phases.agent import site_agent
from mosaik_dcop.methods.phases.site_data import Sites
from mosaik_dcop.protocol import WIRING_KINDS, Mode, Observation, Plan
from mosaik_dcop.reduction.network import site_names

Proposals = Generator[Proposal, Observation, None]

_METHOD_ROUNDS = 4
_NOTE = "the phase auction has set loads, taps and capacitors"
_INCURABLE = ("loop", "diverged", *WIRING_KINDS)


def fitted_to_phases(
    situation: Situation, proposals: Proposals, distributed: bool = True
) -> Proposals:
    """A method's proposals. On an unbalanced grid, those of the auction follow its first few."""
    if situation.model.phases is None:
        yield from proposals
        return
    tried: dict[bytes, tuple[Plan, Observation]] = {}
    ending = Proposal(None)
    with closing(proposals), suppress(StopIteration):
        proposal = next(proposals)
        for rounds_left in reversed(range(_METHOD_ROUNDS)):
            if (plan := proposal.plan) is None:
                ending = proposal
                break
            seen = yield proposal
            islands = seen.flow.bus_island.tobytes() + plan.switch_closed.tobytes()
            tried[islands] = plan, seen
            if rounds_left:
                proposal = proposals.send(seen)
    # The balanced model can only lose areas by what it learns, so its first islands are tried too.
    candidates = list(tried.values()) or [(situation.observation.plan, situation.observation)]
    for plan, seen in candidates[:1] + candidates[1:][-1:]:
        ending = yield from _auction(situation, plan, seen, ending, distributed)
    if ending.traffic.messages or ending.note:
        yield ending


def _auction(
    situation: Situation, plan: Plan, seen: Observation, unsaid: Proposal, distributed: bool
) -> Generator[Proposal, Observation, Proposal]:
    """`unsaid` has the traffic and the note that no round has logged yet, as has the result."""
    model = situation.model
    if not (buses := _in_need(situation, seen)).any():
        return unsaid
    sites = Sites(model, seen, buses, site_names(model))
    readings = sites.read(seen, situation.reserve)
    neighbours = {name: site.neighbours for name, site in readings.items()}
    team = Team(site_agent, dict.fromkeys(readings), neighbours, situation.links)
    while True:
        outcome = team.run({name: readings[name] for name in team.running})
        traffic = unsaid.traffic + (outcome.traffic if distributed else Traffic())
        if not (orders := {name: each for name, each in outcome.results.items() if each}):
            return replace(unsaid, traffic=traffic, note=unsaid.note or "no better plan was found")
        plan = sites.with_orders(plan, orders)
        seen, unsaid = (yield Proposal(plan, traffic=traffic, note=_NOTE)), Proposal(None)
        if seen.flow.diverged and not seen.flow.is_supplied()[buses].all():
            return unsaid
        readings = sites.read(seen, situation.reserve)


def _in_need(situation: Situation, seen: Observation) -> np.ndarray:
    """The buses of islands that exceed a limit, shed or curtail, if the auction can help them."""
    model, plan, now, island = situation.model, seen.plan, seen.conditions, seen.flow.bus_island
    sheds = (plan.load_share < 1) & (now.load_forced < 0) & (now.load_mva.real > 0)
    curtails = (plan.infeed_share < 1) & (now.infeed_mva.real > 0)
    troubled = [
        *model.loads.bus[sheds],
        *model.infeeds.bus[curtails],
        *(v.bus for v in seen.objections),
    ]
    lost = island[[each.bus for each in seen.objections if each.kind in _INCURABLE]]
    formers = np.setdiff1d(island[troubled], [-1, *lost, *seen.flow.diverged])
    roots = [model.sources[k].bus for k in formers if plan.source_mode[k] == Mode.FORMING]
    ours = situation.scope[model.branches.from_bus] & situation.scope[model.branches.to_bus]
    part = model.parts(model.conducting(plan.switch_closed) & ours)
    return np.isin(part, part[roots]) & situation.scope
