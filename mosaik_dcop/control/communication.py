"""The agents' network over the grid: who can reach whom, and how well."""

from dataclasses import dataclass
from typing import Annotated

import networkx as nx
import numpy as np
from pydantic import Field, StrictInt

from mosaik_dcop.agents import Links
from mosaik_dcop.errors import InputError
from mosaik_dcop.files.times import Duration
from mosaik_dcop.files.validation import Section
from mosaik_dcop.protocol import Conditions, GridModel


class CommunicationSettings(Section):
    latency: Duration = 0.0
    """Delay on each link."""
    jitter: Duration = 0.0
    """Further delay on each link, drawn uniformly up to this."""
    loss: Annotated[float, Field(ge=0, lt=1)] = 0.0
    """The chance that a transmission is lost and has to be repeated."""
    bandwidth_kbit_per_s: Annotated[float, Field(gt=0)] | None = None
    """Of each link. Default: unlimited."""
    timeout: Duration = 5.0
    """How long agents wait for a silent peer."""
    links: tuple[tuple[StrictInt, StrictInt], ...] | None = None
    """Pairs of buses whose agents are linked. Default: along every branch."""
    fault_cuts_link: bool = False
    """A fault on a line also cuts the link along it."""


@dataclass(frozen=True, eq=False)
class Group:
    """Agents that can reach each other."""

    scope: np.ndarray
    links: Links


def site_names(model: GridModel) -> list[str]:
    """Per bus, its site: each zone has one, named after its first bus."""
    _, first, zone = np.unique(model.zones(), return_index=True, return_inverse=True)
    labels = [model.buses.label(bus) for bus in first]
    return [labels[each] for each in zone]


class Communication:
    def __init__(self, model: GridModel, settings: CommunicationSettings, seed: int) -> None:
        self._model, self._settings, self._seed = model, settings, seed
        self._site = site_names(model)
        if settings.links is None:
            present = model.branches.in_service
            ends = list(
                zip(model.branches.from_bus[present], model.branches.to_bus[present], strict=True)
            )
        else:
            position = {
                index: k for k, index in reversed(list(enumerate(model.buses.index.tolist())))
            }
            if unknown := [bus for pair in settings.links for bus in pair if bus not in position]:
                raise InputError(
                    f"controller.communication.links: the grid has no bus {unknown[0]}"
                )
            ends = [(position[one], position[other]) for one, other in settings.links]
        self._pairs = [(self._site[one], self._site[other]) for one, other in ends]

    def outages_at(self, t_s: float) -> tuple[tuple[int, ...], ...]:
        return tuple(
            each.buses for each in self._model.outages if each.from_s <= t_s < each.until_s
        )

    def groups(self, conditions: Conditions, t_s: float) -> list[Group]:
        graph = nx.Graph()
        graph.add_nodes_from(self._site)
        graph.add_edges_from(self._pairs)
        down = [[self._site[bus] for bus in buses] for buses in self.outages_at(t_s)]
        if self._settings.fault_cuts_link:
            branches = self._model.branches
            for branch in np.flatnonzero(conditions.branch_broken):
                down.append(
                    [self._site[branches.from_bus[branch]], self._site[branches.to_bus[branch]]]
                )
        graph.remove_nodes_from([sites[0] for sites in down if len(sites) == 1])
        graph.remove_edges_from([sites for sites in down if len(sites) == 2])
        return [
            Group(np.array([site in part for site in self._site]), self._links(graph, part, t_s))
            for part in nx.connected_components(graph)
        ]

    def _links(self, graph: nx.Graph, part: set[str], t_s: float) -> Links:
        settings = self._settings
        coming = [each for each in self._model.outages if each.from_s > t_s][::-1]
        fails_at_s = {
            tuple(self._site[bus] for bus in each.buses): each.from_s - t_s for each in coming
        }
        return Links(
            latency_s=settings.latency,
            jitter_s=settings.jitter,
            loss=settings.loss,
            bandwidth_bit_per_s=settings.bandwidth_kbit_per_s
            and 1e3 * settings.bandwidth_kbit_per_s,
            timeout_s=settings.timeout,
            seed=self._seed + round(1e3 * t_s),
            pairs=tuple(pair for pair in graph.edges if pair[0] in part),
            site_fails_at_s={key[0]: at_s for key, at_s in fails_at_s.items() if len(key) == 1},
            link_fails_at_s={
                (key[0], key[1]): at_s for key, at_s in fails_at_s.items() if len(key) == 2
            },
        )
