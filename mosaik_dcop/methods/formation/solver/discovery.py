"""Global information discovery (section IV): from each agent's readings to the whole state.

Each scheme returns the state and its number of iterations. An agent that did not ask for the state
may get None.
"""

import itertools
import operator
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

import networkx as nx
import numpy as np

from mosaik_dcop.agents import Mailbox, Tree, all_reduce, broadcast, reduce_up

Scheme = Literal["tree", "metropolis", "optimal-step"]

_MOST_DECIMALS = 6
_MOST_DIGITS = 11  # a float has about 16, and the other five absorb the rounding errors
_FLOAT_NOISE = 1e-11  # as a share of a value: estimates may never come closer than this


class Measurements(NamedTuple):
    """The entries of the state vector that one agent measures."""

    values: dict[int, float]
    state_size: int

    def as_vector(self) -> np.ndarray:
        vector = np.zeros(self.state_size)
        vector[list(self.values)] = list(self.values.values())
        return vector


async def discover(
    mailbox: Mailbox,
    tree: Tree,
    readings: Measurements,
    scheme: Scheme,
    wants_state: bool,
    tolerance: float | None = None,
    record: Callable[[np.ndarray], None] | None = None,
) -> tuple[np.ndarray | None, int]:
    """A consensus stops within `tolerance`, and hands each of its estimates to `record`."""
    if scheme == "tree":
        return await _collect_over_tree(mailbox, tree, readings, wants_state)
    if scheme == "metropolis":
        steps = await _metropolis_steps(mailbox)
    else:
        steps = dict.fromkeys(mailbox.neighbours, await _optimal_step(mailbox, tree))
    return await _average_consensus(mailbox, tree, readings, steps, tolerance, record)


async def _collect_over_tree(
    mailbox: Mailbox, tree: Tree, readings: Measurements, wants_state: bool
) -> tuple[np.ndarray | None, int]:
    """Readings go up the tree, and the state comes down the branches that want it."""
    values, askers, height = dict(readings.values), [], 0
    for child, (theirs, asks, below) in (await mailbox.gather(tree.children, "readings")).items():
        values |= theirs
        askers += [child] if asks else []
        height = max(height, below + 1)
    if tree.parent is None:
        state = Measurements(values, readings.state_size).as_vector()
    else:
        mailbox.send(tree.parent, "readings", (values, wants_state or bool(askers), height))
        if not (wants_state or askers):
            return None, 0
        state = (await mailbox.receive("state")).payload
    mailbox.send_all(askers, "state", state)
    return state, 2 * height


async def _metropolis_steps(mailbox: Mailbox) -> dict[str, float]:
    """The Metropolis weight of each neighbour (Eq. 36)."""
    degree = len(mailbox.neighbours)
    degrees = await mailbox.exchange("degree", dict.fromkeys(mailbox.neighbours, degree))
    return {neighbour: 1 / (max(degree, theirs) + 1) for neighbour, theirs in degrees.items()}


async def _optimal_step(mailbox: Mailbox, tree: Tree) -> float:
    """The fastest constant step, 2 / (λ₂ + λ_M), from the graph Laplacian's rising eigenvalues."""
    own = tuple((mailbox.name, other) for other in mailbox.neighbours if mailbox.name < other)
    links = await reduce_up(mailbox, tree, own, operator.add)
    step = 0.0
    if tree.is_root and links:
        eigenvalues = nx.laplacian_spectrum(nx.Graph(links))
        step = 2 / (eigenvalues[1] + eigenvalues[-1])
    return await broadcast(mailbox, tree, step)


async def _average_consensus(
    mailbox: Mailbox,
    tree: Tree,
    readings: Measurements,
    steps: Mapping[str, float],
    tolerance: float | None,
    record: Callable[[np.ndarray], None] | None,
) -> tuple[np.ndarray, int]:
    """Eq. 35, on readings scaled to whole numbers.

    The average never changes and is whole. So once all neighbours round to the same vector, that
    vector is the average exactly. And once all differ by at most ζ / `diameter`, each is within ζ
    of it. Agents test this every `diameter` iterations, and a flag on their messages tells
    everyone, by the next test, whether it held everywhere.
    """
    agents, diameter, scale = await _consensus_parameters(mailbox, tree, readings)

    def agrees(ours: np.ndarray, theirs: np.ndarray) -> bool:
        if tolerance is None:
            return np.array_equal(np.rint(ours), np.rint(theirs))
        return np.allclose(ours, theirs, _FLOAT_NOISE, tolerance * scale / diameter)

    x = agents * np.rint(readings.as_vector() * scale)  # Eqs. 27, 28, 31, 32
    tested, settled = x, False
    for iteration in itertools.count():
        if record:
            record(x / scale)
        mailbox.send_all(steps, "x", (x, settled))
        heard = await mailbox.gather(steps, "x")
        settled = settled and all(flag for _, flag in heard.values())
        if iteration % diameter == 0:
            if settled:
                break
            tested, settled = x, all(agrees(x, theirs) for theirs, _ in heard.values())
        x = sum((steps[other] * (theirs - x) for other, (theirs, _) in heard.items()), x)
    is_exact = tolerance is None or tolerance * scale < 0.5
    return (np.rint(tested) if is_exact else tested) / scale, iteration + 1


async def _consensus_parameters(
    mailbox: Mailbox, tree: Tree, readings: Measurements
) -> tuple[int, int, float]:
    """The number of agents, a bound on the diameter, and a scale that makes readings whole."""
    below = (await mailbox.gather(tree.children, "height")).values()
    height = max(below, default=-1) + 1
    if tree.parent is not None:
        mailbox.send(tree.parent, "height", height)
    values = readings.values.values()
    exact = (d for d in range(_MOST_DECIMALS) if all(round(each, d) == each for each in values))
    digits = len(str(int(max(map(abs, values), default=0))))
    agents, height, decimals, digits = await all_reduce(
        mailbox,
        tree,
        (1, height, next(exact, _MOST_DECIMALS), digits),
        lambda one, other: (one[0] + other[0], *map(max, one[1:], other[1:])),
    )
    return agents, max(1, 2 * height), 10.0 ** max(0, min(decimals, _MOST_DIGITS - digits))
