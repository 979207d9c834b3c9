"""A branch exchange: close an open line, and open the one that fed its far end."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from mosaik_dcop.agents import broadcast, reduce_up
from mosaik_dcop.methods.restoration.solver.agent import RegionAgent
from mosaik_dcop.methods.restoration.solver.forest import Forest


class Move(NamedTuple):
    gain: float
    closes: int
    opens: int
    touches: tuple[int, ...]
    """Labels of feeders and sources. Moves that touch none in common can be made together."""


async def offer_over_ties(
    agent: RegionAgent, forest: Forest, offers: Mapping[int, Any]
) -> list[tuple[int, int, Any]]:
    """Pass each live vertex's offer over its open lines.

    Returns, for each open arc into this region, the arc, the vertex whose subtree it would take
    over, and the offer from its tail.
    """
    region = agent.region
    by_arc = {
        number: offers[arc.tail]
        for number, arc in region.arcs.items()
        if arc.tail is not None
        and arc.tail in offers
        and arc.capacity > 0
        and number not in forest.arcs
        and number ^ 1 not in forest.arcs
    }
    by_arc |= await agent.swap("tie", by_arc)
    ties = []
    for arc in sorted(by_arc):
        vertex = region.arcs[arc].head
        if vertex is not None and vertex in forest.parent:
            ties.append((arc, vertex, by_arc[arc]))
    return ties


async def make_best(agent: RegionAgent, forest: Forest, moves: Iterable[Move]) -> Forest | None:
    """The forest after the best moves that fit together, or None if no region has one."""
    mailbox, tree, region = agent.mailbox, agent.tree, agent.region
    chosen = await reduce_up(
        mailbox, tree, _compatible(moves), lambda a, b: _compatible([*a, *map(Move._make, b)])
    )
    pairs = await broadcast(mailbox, tree, [(move.closes, move.opens) for move in chosen])
    if not pairs:
        return None
    closed = {closes for closes, _ in pairs if closes in region.arcs}
    return Forest(region, forest.roots, forest.arcs - {opens for _, opens in pairs} | closed)


def _compatible(moves: Iterable[Move]) -> list[Move]:
    chosen: list[Move] = []
    touched: set[int] = set()
    for move in sorted(moves, reverse=True):
        if touched.isdisjoint(move.touches):
            chosen.append(move)
            touched.update(move.touches)
    return chosen
