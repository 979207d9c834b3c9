"""Which buses of an island need an agent, and the lines between those."""

from dataclasses import dataclass, replace

import networkx as nx
import numpy as np

from mosaik_dcop.agents import Links
from mosaik_dcop.control.communication import site_names
from mosaik_dcop.control.dispatch.feedback import Feedback
from mosaik_dcop.control.dispatch.island import Island
from mosaik_dcop.protocol import GridModel
from mosaik_dcop.solvers.dispatch.problem import Line


@dataclass(frozen=True, eq=False)
class Agents:
    names: tuple[str, ...]
    """In depth-first order, so that the agents beyond any radial branch are consecutive."""
    of_bus: np.ndarray
    """For each of the island's buses, the agent that speaks for it."""
    lines: tuple[Line, ...]


def place_agents(island: Island, feedback: Feedback, limit_mw: np.ndarray) -> Agents:
    """A bus with nothing to decide joins its neighbour, if the branch between them is in no loop
    and has no limit. That changes no flow, and keeps a large feeder small."""
    model, graph = island.model, feedback.graph
    deciding = np.concatenate(
        (
            [model.sources[source].bus for source in island.sources],
            model.loads.bus[island.loads[island.flexible > 0]],
            model.infeeds.bus[island.infeeds[island.infeed_mw.max(axis=1) > 0]],
        )
    )
    decides = set(feedback.at(deciding).tolist())
    bridges = {frozenset(ends) for ends in nx.bridges(graph)}
    hosts, of_bus = [int(feedback.root)], np.zeros(len(island.buses), int)
    for near, far in nx.dfs_edges(graph, hosts[0]):
        branch = next(iter(graph[near][far]))
        if far in decides or limit_mw[branch] < np.inf or {near, far} not in bridges:
            of_bus[far] = len(hosts)
            hosts.append(far)
        else:
            of_bus[far] = of_bus[near]
    names = tuple(model.buses.label(bus) for bus in island.buses[hosts])
    lines = tuple(
        Line.model_validate(
            {"from": names[one], "to": names[other], "x_pu": x_pu}
            | {"limit_mw": most_mw if most_mw < np.inf else None}
        )
        for one, other, x_pu, most_mw in zip(
            *of_bus[feedback.ends], feedback.x_pu, limit_mw, strict=True
        )
        if one != other
    )
    return Agents(names, of_bus, lines)


def with_bus_sites(model: GridModel, links: Links) -> Links:
    """The links join zones. An agent elsewhere in a zone is one more hop from the zone's site."""
    if links.pairs is None:
        return links
    spurs = [(model.buses.label(bus), site) for bus, site in enumerate(site_names(model))]
    return replace(links, pairs=(*links.pairs, *(spur for spur in spurs if spur[0] != spur[1])))
