"""Trees that serve more, by branch exchanges between neighbours.

Loads are ranked in classes by their weight per power, which is the class's price. A subtree's
demand curve is the power that it can take for the first class, for the first two, and so on. If
loads could be served in part, a tree would be worth the curve at its source, weighted by the steps
between the prices. Curves go up the trees, and the headroom at each bottleneck comes down. From
those alone a region works out what each exchange would gain.
"""

import random
import zlib
from typing import NamedTuple

import numpy as np

from mosaik_dcop.methods.restoration.solver.agent import RegionAgent
from mosaik_dcop.methods.restoration.solver.forest import Forest, sweep_down, sweep_up
from mosaik_dcop.methods.restoration.solver.moves import Move, make_best, offer_over_ties
from mosaik_dcop.methods.restoration.solver.totals import Classes, Totals

_PULL = 1e-2
"""Each vertex asks for this share of a mean demand on top of its loads. That draws empty
junctions over to the tree with more to spare, and opens the way to the loads behind them."""
_LEAST_GAIN = 1e-5
"""In units of the mean weight of a load."""

Bottleneck = tuple[int, np.ndarray, np.ndarray]
"""A source, or a line that is weaker than all above it: a label, and by class the power that it
has to spare and the demand that it turns away."""


class Supply(NamedTuple):
    """What a vertex can offer to a subtree that is hung from it."""

    bottlenecks: tuple[Bottleneck, ...]
    """The bottlenecks on the path from the source to this vertex, in that order."""
    narrowest: float
    feeder: int | None
    """The arc by which its power leaves the source."""
    position: int
    """The vertex's number in a depth-first walk, which tells whether it lies in a given subtree."""


class BranchExchange:
    """One region's part in the rounds of exchanges."""

    def __init__(self, agent: RegionAgent, classes: Classes, totals: Totals) -> None:
        self._agent, self._region = agent, agent.region
        steps = -np.diff(classes.prices, append=0.0) / (totals.mean_weight or 1)
        self._steps = steps.astype(np.float32)
        self._random = random.Random(zlib.crc32(agent.mailbox.name.encode()))
        base = _PULL * totals.mean_demand
        self._own = {
            vertex: np.full(len(steps), base, np.float32) for vertex in self._region.vertices
        }
        for number, rank in classes.of_load.items():
            load = self._region.loads[number]
            self._own[load.vertex][rank:] += self._region.drawn(load)

    async def round(self, forest: Forest, noise: float) -> Forest | None:
        """The forest after the best moves that fit together, or None if no region found one.

        A move that loses up to `noise` times the mean weight of a load may be made too.
        """
        agent, curves = self._agent, _Curves(self._agent, forest, self._own)
        await sweep_up(agent, forest, "curve", curves.add_up)
        await sweep_down(agent, forest, "headroom", curves.hand_down)
        moves = (
            self._move(forest, curves, closes, vertex, Supply(*offer), noise)
            for closes, vertex, offer in await offer_over_ties(agent, forest, curves.below)
        )
        return await make_best(agent, forest, [m for m in moves if m and m.gain > _LEAST_GAIN])

    def _move(
        self, forest: Forest, curves: "_Curves", closes: int, vertex: int, new: Supply, noise: float
    ) -> Move | None:
        """Feed `vertex` from `new` by the arc `closes`, unless that closes a loop."""
        arcs = self._region.arcs
        opens, old, here = forest.parent[vertex], curves.above[vertex], curves.below[vertex]
        sources = (old.bottlenecks[0][0], new.bottlenecks[0][0])
        same_tree = sources[0] == sources[1]
        if same_tree and 0 <= new.position - here.position < curves.size[vertex]:
            return None
        demand = curves.demand[vertex]
        leaves = np.minimum(demand, arcs[opens].capacity)
        arrives = np.minimum(demand, arcs[closes].capacity)
        gain = float(self._steps @ _change_at_sources(old, -leaves, new, arrives))
        gain += noise * self._random.random()
        feeders = [closes if feeder is None else feeder for feeder in (here.feeder, new.feeder)]
        return Move(gain, closes, opens, (*feeders, *(() if same_tree else sources)))


class _Curves:
    def __init__(self, agent: RegionAgent, forest: Forest, own: dict[int, np.ndarray]) -> None:
        self._region, self._forest, self._own = agent.region, forest, own
        self._child_sizes: dict[int, list[int]] = {}
        self.demand: dict[int, np.ndarray] = {}
        self.size: dict[int, int] = {}
        self.above: dict[int, Supply] = {}
        """What each vertex is offered by its parent."""
        self.below: dict[int, Supply] = {}
        """What each vertex offers to its children."""

    def add_up(self, vertex: int, children: list[tuple[np.ndarray, int]]) -> tuple[np.ndarray, int]:
        demand = self.demand[vertex] = sum((curve for curve, _ in children), self._own[vertex])
        sizes = self._child_sizes[vertex] = [size for _, size in children]
        size = self.size[vertex] = 1 + sum(sizes)
        capacity = self._capacity(vertex)
        return (np.minimum(demand, capacity) if demand[-1] > capacity else demand), size

    def hand_down(self, vertex: int, offered: Supply | None) -> list[Supply]:
        demand, capacity = self.demand[vertex], self._capacity(vertex)
        if offered is None:
            # Sources get negative labels, to tell them from arcs.
            here = Supply((_bottleneck(~vertex, demand, capacity),), capacity, None, 0)
        else:
            bottlenecks, narrowest, feeder, position = self.above[vertex] = Supply(*offered)
            arc = self._forest.parent[vertex]
            if capacity < narrowest:
                bottlenecks = (*bottlenecks, _bottleneck(arc, demand, capacity))
            elif demand[-1] > capacity:
                label, spare, refused = bottlenecks[-1]
                refused = refused + np.maximum(demand - capacity, 0)
                bottlenecks = (*bottlenecks[:-1], (label, spare, refused))
            feeder = arc if feeder is None else feeder
            here = Supply(bottlenecks, min(narrowest, capacity), feeder, position)
        self.below[vertex] = here
        offers, position = [], here.position + 1
        for size in self._child_sizes[vertex]:
            offers.append(Supply(here.bottlenecks, here.narrowest, here.feeder, position))
            position += size
        return offers

    def _capacity(self, vertex: int) -> float:
        arc = self._forest.parent.get(vertex)
        return self._region.supply[vertex] if arc is None else self._region.arcs[arc].capacity


def _bottleneck(label: int, demand: np.ndarray, capacity: float) -> Bottleneck:
    return label, np.maximum(capacity - demand, 0), np.maximum(demand - capacity, 0)


def _change_at_sources(old: Supply, less: np.ndarray, new: Supply, more: np.ndarray) -> np.ndarray:
    """How much more the sources supply, by class, when demand changes at two vertices."""
    shared = sum(a[0] == b[0] for a, b in zip(old.bottlenecks, new.bottlenecks, strict=False))
    both = _passed_up(less, old.bottlenecks[shared:]) + _passed_up(more, new.bottlenecks[shared:])
    return _passed_up(both, old.bottlenecks[:shared])


def _passed_up(change: np.ndarray, bottlenecks: tuple[Bottleneck, ...]) -> np.ndarray:
    for _, spare, refused in reversed(bottlenecks):
        change = np.minimum(change + refused, spare)
    return change
