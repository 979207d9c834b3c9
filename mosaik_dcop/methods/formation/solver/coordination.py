"""The agents of Fig. 2: local agents discover the state, and regional agents plan from it."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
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
    generator_nodes: list[str]


class _Findings(NamedTuple):
    plans: dict[str, Any]
    """The agreed plan for each part of the feeder."""
    iterations: int
    seen_loads: list[tuple[int, float, float]]
    """At a regional agent, each load that it planned for, with the P and Q that it discovered."""
    estimates: list[list[float]]


@dataclass(frozen=True)
class Agreement:
    plan: Microgrids
    iterations: int
    traffic: Traffic
    error_kva: float
    """The most by which a regional agent has misjudged a load. No agent knows this."""
    estimates: dict[str, np.ndarray]
    """By agent, as [iteration, traced entry]."""


def split_knowledge(
    feeder: Feeder, agents: Mapping[str, str] | None = None
) -> dict[str, AgentKnowledge]:
    """`agents` names each node's local agent. Those at generators are regional agents too."""
    agents = agents or {bus.name: bus.name for bus in feeder.buses}
    state = feeder.state()
    own: dict[str, dict[int, float]] = {name: {} for name in agents.values()}
    for entry, owner in enumerate(feeder.state_owners()):
        own[agents[owner]][entry] = float(state[entry])
    blank, hosts = feeder.with_state(np.zeros_like(state)), defaultdict(list)
    for generator in feeder.generators:
        hosts[agents[generator.node]].append(generator.node)
    return {
        name: AgentKnowledge(
            Measurements(own[name], len(state)), blank if hosts[name] else None, hosts[name]
        )
        for name in own
    }


def coordinate(
    feeder: Feeder,
    scheme: Scheme,
    planner: PlanPart,
    links: Links | None = None,
    agents: Mapping[str, str] | None = None,
    tolerance: float | None = None,
    traced: Sequence[int] = (),
) -> Agreement:
    """`traced` are the entries of the state whose estimates are recorded."""
    # The regional agents of one part all solve the same MILP. Real ones would do so in parallel;
    # here they run in turn, so the cache solves identical inputs only once.
    planner = functools.cache(planner)

    async def program(mailbox: Mailbox, knowledge: AgentKnowledge) -> _Findings:
        readings, blank_feeder, generator_nodes = knowledge
        tree, estimates = await spanning_tree(mailbox), list[list[float]]()
        record = (lambda x: estimates.append(x[list(traced)].tolist())) if traced else None
        state, iterations = await discover(
            mailbox, tree, readings, scheme, blank_feeder is not None, tolerance, record
        )
        plans, seen_loads = {}, []
        if blank_feeder is not None and state is not None:
            seen = blank_feeder.with_state(state)
            for part in dict.fromkeys(map(seen.part_of, generator_nodes)):
                plans[min(part)] = planner(seen, part)
                loads = enumerate(seen.loads)
                seen_loads += [(k, e.p_kw, e.q_kvar) for k, e in loads if e.node in part]
        agreed = await all_reduce(mailbox, tree, plans, _first if tolerance else _same)
        return _Findings(agreed, iterations, seen_loads, estimates)

    served_by = agents or {}
    neighbours = nx.Graph([served_by.get(end, end) for end in e.ends] for e in feeder.lines).adj
    outcome = run_agents(program, split_knowledge(feeder, agents), neighbours, links)
    findings = outcome.results.values()
    parts = {part: plan for each in findings for part, plan in each.plans.items()}
    errors_kva = (
        math.hypot(p_kw - feeder.loads[k].p_kw, q_kvar - feeder.loads[k].q_kvar)
        for each in findings
        for k, p_kw, q_kvar in each.seen_loads
    )
    return Agreement(
        Microgrids.joined(Microgrids(*parts[part]) for part in sorted(parts)),
        max(each.iterations for each in findings),
        outcome.traffic,
        max(errors_kva, default=0.0),
        {name: np.array(each.estimates) for name, each in outcome.results.items()},
    )


def _same(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, Any]:
    for part in ours.keys() & theirs.keys():
        if ours[part] != theirs[part]:
            raise MosaikDcopError(f"the regional agents around node '{part}' made different plans")
    return ours | theirs


def _first(ours: dict[str, Any], theirs: dict[str, Any]) -> dict[str, Any]:
    """Within a tolerance, estimates and so plans may differ. All take the one that sorts first."""
    both = {part: min(ours[part], theirs[part], key=tuple) for part in ours.keys() & theirs.keys()}
    return ours | theirs | both
