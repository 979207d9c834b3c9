"""The paper's MILP is for a radial feeder. This chooses one from a grid that has ties."""

from typing import NamedTuple

import networkx as nx
import numpy as np

from mosaik_dcop.methods.formation.loop.feedback import present_state
from mosaik_dcop.methods.radial.rounds import NodeTeam
from mosaik_dcop.methods.radial.search import SearchOptions
from mosaik_dcop.reduction.network import Choice, Network

_SEARCH = SearchOptions(exchanges=20, pools_units=False)


class Outline(NamedTuple):
    usable: np.ndarray
    """Per edge, whether the MILP may close it."""
    start: Choice
    """A plan on those edges, for the MILP to improve on."""
    bound_mw: float | None = None
    """On the worth of any plan, where the MILP's own bound holds only for these edges."""


def without_ties(network: Network) -> Outline:
    usable = np.array([edge.normally_closed or not edge.switchable for edge in network.edges], bool)
    start = present_state(network)
    start.closed[~usable] = False
    return Outline(usable, start)


def choose_ties(network: Network) -> Outline:
    """Search for good trees by branch exchanges, and join them by the lines that are closed."""
    if (outline := without_ties(network)).usable.all():
        return outline
    start, found = NodeTeam(network, _SEARCH).plan()
    in_use, usable = network.conducting(start), np.zeros(len(network.edges), bool)
    joined = nx.utils.UnionFind()
    for k, edge in sorted(
        enumerate(network.edges), key=lambda e: (not in_use[e[0]], not e[1].closed)
    ):
        is_spare = (edge.closed or edge.normally_closed) and joined[edge.one] != joined[edge.other]
        if in_use[k] or is_spare:
            usable[k] = True
            joined.union(edge.one, edge.other)
    return Outline(usable, start, found.bound)
