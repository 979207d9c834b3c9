"""The agents of Fig. 2: local agents discover the state, and regional agents plan from it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import networkx as nx
import numpy as np

from mosaik_dcop.agents import Links, Mailbox, Traffic, all_reduce, run_agents, spanning_tree
from mosaik_dcop.errors import MosaikDcopError
from mosaik_dcop.methods.formation.solver.discovery import Measurements, Scheme, discover
from mosaik_dcop.methods.formation.solver.feeder import Feeder, Microgrids

PlanPart = Callable[[Feeder, frozenset[str]], Microgrids]


class AgentKnowledge(NamedTuple):
    """All that an agent knows at the start."""

    readings: Measurements
    blank_feeder: Feeder | None
    """The feeder's fixed data, with every reading zero. Only regional agents have it."""


@dataclass(frozen=True)
class Agreement:
    plan: Microgrids
    iterations: int
    traffic: Traffic


def split_knowledge(feeder: Feeder) -> dict[str, AgentKnowledge]:
    """One local agent per node; those at generators are regional agents too."""
    state = feeder.state()
    own: dict[str, dict[int, float]] = {bus.name: {} for bus in feeder.buses}
    for entry, owner in enumerate(feeder.state_owners()):
        own[owner][entry] = float(state[entry])
    blank = feeder.with_state(np.zeros_like(state))
    regional = {generator.node: blank for generator in feeder.generators}
    return {
        node: AgentKnowledge(Measurements(own[node], len(state)), regional.get(node))
        for node in own
    }


def coordinate(
    feeder: Feeder,
    scheme: Scheme,
    planner: PlanPart,
    links: Links | None = None,
) -> Agreement:
    # The regional agents of one part all solve the same MILP. Real ones would do so in parallel;
    # here they run in turn, so the cache solves identical inputs only once.
    program = functools.partial(_agent, scheme=scheme, planner=functools.cache(planner))
    neighbours = nx.Graph(line.ends for line in feeder.lines).adj
    outcome = run_agents(program, split_knowledge(feeder), neighbours, links)
    parts = {part: plan for plans, _ in outcome.results.values() for part, plan in plans.items()}
    plan = Microgrids.joined(Microgrids(*parts[part]) for part in sorted(parts))
    return Agreement(plan, max(count for _, count in outcome.results.values()), outcome.traffic)


async def _agent(
    mailbox: Mailbox, knowledge: AgentKnowledge, scheme: Scheme, planner: PlanPart
) -> tuple[dict[str, Any], int]:
    """The agreed plan for each part of the feeder, and the iterations that discovery took."""
    readings, blank_feeder = knowledge
    tree = await spanning_tree(mailbox)
    state, iterations = await discover(mailbox, tree, readings, scheme, blank_feeder is not None)
    plans = {}
    if blank_feeder is not None and state is not None:
        feeder = blank_feeder.with_state(state)
        part = feeder.part_of(mailbox.name)
        plans[min(part)] = planner(feeder, part)
    return await all_reduce(mailbox, tree, plans, _agreed), iterations


def _agreed(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, Any]:
    for part in ours.keys() & theirs.keys():
        if ours[part] != theirs[part]:
            raise MosaikDcopError(f"the regional agents around node '{part}' made different plans")
    return ours | theirs
