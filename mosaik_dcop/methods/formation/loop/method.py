"""Microgrid formation (Chen et al. 2016): hand each site its own readings, and take its orders."""

from collections.abc import Generator
from dataclasses import replace

import networkx as nx
import numpy as np

from mosaik_dcop.agents.runtime import Team
from mosaik_dcop.controller.method import Method, Proposal, Situation
from mosaik_dcop.methods.formation.loop.agents import local_agent
from mosaik_dcop.methods.formation.loop.regional import GridOnFile
from mosaik_dcop.methods.formation.loop.state import (
    Layout,
    fixed_data,
    read_meters,
    read_state,
    settings_of,
)
from mosaik_dcop.methods.formation.solver.discovery import Measurements
from mosaik_dcop.methods.phases.rounds import fitted_to_phases
from mosaik_dcop.protocol import Observation
from mosaik_dcop.reduction.network import site_names, with_controls_released


class Formation(Method):
    def propose(self, situation: Situation) -> Generator[Proposal, Observation, None]:
        return fitted_to_phases(situation, self._propose(situation))

    def _propose(self, situation: Situation) -> Generator[Proposal, Observation, None]:
        model, seen, options = situation.model, situation.observation, self.settings.formation
        columns, standing = read_state(model, seen), settings_of(seen.plan)
        layout, meters, settings = (
            Layout(columns),
            Layout(read_meters(seen)),
            Layout(settings_of(model.normal)),
        )
        regional = GridOnFile(fixed_data(model), layout, meters, situation.reserve, options.ties)
        site, formers = site_names(model), (s for s in model.sources if s.external or s.can_form)
        regional_sites = [site[each.bus] for each in formers if situation.scope[each.bus]]
        if not regional_sites:
            return
        neighbours = _neighbours(situation, regional_sites[0])
        data = {
            name: (options.algorithm, regional if name in regional_sites else None)
            for name in neighbours
        }
        team = Team(local_agent, data, neighbours, situation.links)
        while True:
            own = layout.readings(model, situation.scope, columns)
            readings = {name: Measurements(own.get(name, {}), layout.size) for name in neighbours}
            outcome = team.run(readings)
            (summary,) = (each.summary for each in outcome.results.values() if each.summary)
            if not summary.has_plan:
                yield Proposal(None, traffic=outcome.traffic, note=summary.note)
                return
            values = settings.flat(standing)
            for orders, _ in outcome.results.values():
                values[list(orders)] = list(orders.values())
            plan = replace(seen.plan, reserve=situation.reserve, **settings.columns(values))
            plan = with_controls_released(model, plan, situation.scope)
            verdict = yield Proposal(
                plan, summary.worth_mw, summary.bound_mw, outcome.traffic, summary.note
            )
            if verdict.accepted:
                return
            layout, columns = meters, read_meters(verdict)


def _neighbours(situation: Situation, member: str) -> dict[str, list[str]]:
    """The links of the group. Its sites outside the scope report nothing, but pass messages on."""
    model, pairs = situation.model, situation.links.pairs
    if pairs is None:
        site, branches = site_names(model), model.branches
        ends = np.c_[branches.from_bus, branches.to_bus][branches.in_service].tolist()
        pairs = tuple((site[one], site[other]) for one, other in ends)
    graph = nx.Graph([(member, member), *pairs])
    group = nx.node_connected_component(graph, member)
    return {name: list(graph[name]) for name in graph if name in group}
