"""Branch exchange: close a tie and open a line on the loop that it makes, to relieve a feeder.

Flows go up the forest, and each tie's two ends learn the lines on their way to the source. They
work out every exchange on their loop, and the group carries out the best. Each one lowers the
stress, a sum of penalties that grow exponentially towards every limit, so none is ever undone.
"""

from typing import NamedTuple

import numpy as np

from mosaik_dcop.agents import Node, Tree, all_reduce
from mosaik_dcop.control.islanding.site import Link
from mosaik_dcop.control.islanding.state import TOLERANCE, State

_VOLTAGE_SCALE_PU = 0.01
_LOADING_SCALE = 0.05
_LEAST_RELIEF = 0.1
_MOST_CANDIDATES = 100


class _Subtree(NamedTuple):
    p_mw: float
    q_mvar: float
    need_pu: float
    """The squared voltage at the parent that keeps every node of the subtree above its floor."""
    soft_need_pu: float
    """The same as a soft maximum, in which every node counts."""
    has_tie: bool


class _Way(NamedTuple):
    """Columns over the nodes from a root down to one node, each with the link that feeds it."""

    r_pu: np.ndarray
    x_pu: np.ndarray
    p_mw: np.ndarray
    q_mvar: np.ndarray
    limit_mva: np.ndarray
    switchable: np.ndarray
    reversible: np.ndarray
    squared_pu: np.ndarray
    need_pu: np.ndarray
    soft_need_pu: np.ndarray
    """Both needs are for the node and all that branches off the way there."""


class _Move(NamedTuple):
    change: float
    """Of the stress."""
    nodes: tuple[str, ...]
    """The parent that is left, the nodes that turn round, and the new parent beyond the tie."""


_NO_MOVE = _Move(0.0, ())


async def exchange_branches(node: Node, group: Tree, state: State, most: int) -> bool:
    """Whether the forest changed. Every agent of the group takes part."""
    for number in range(most):
        own = await _best_move(node, state)
        move = _Move(*await all_reduce(node, group, tuple(own), min))
        if not move.nodes:
            return number > 0
        if node.name in move.nodes:
            _carry_out(node.name, state, move.nodes)
    return most > 0


def _carry_out(name: str, state: State, nodes: tuple[str, ...]) -> None:
    at = nodes.index(name)
    if name == nodes[-1]:
        state.children.append(nodes[-2])
    if at == 0:
        state.children.remove(nodes[1])
    elif at < len(nodes) - 1:
        state.parent = nodes[at + 1]
        state.children = [child for child in state.children if child != state.parent]
        if at > 1:
            state.children.append(nodes[at - 1])


async def _best_move(node: Node, state: State) -> _Move:
    links, link = state.site.links, state.uplink
    ties = [name for name in links if name not in state.tree_neighbours]
    below = {k: _Subtree(*v) for k, v in (await node.gather(state.children, "subtree")).items()}
    inflow_mva = state.drawn_mva() + sum(complex(*each[:2]) for each in below.values())
    has_tie = bool(ties) or any(each.has_tie for each in below.values())
    if link is not None and state.parent is not None:
        needs_pu = [need + link.drop_pu(inflow_mva) for need in _needs(state, below)]
        node.send(state.parent, "subtree", (inflow_mva.real, inflow_mva.imag, *needs_pu, has_tie))
    if not has_tie:
        return _NO_MOVE
    names, rows, own = await _way_here(node, state, inflow_mva)
    for child, subtree in below.items():
        if subtree.has_tie:
            others = {name: each for name, each in below.items() if name != child}
            node.send(child, "way", (names, np.vstack([rows, (*own, *_needs(state, others))])))
    rows = np.vstack([rows, (*own, *_needs(state, below))])
    best = _NO_MOVE
    theirs = await node.exchange("tie", dict.fromkeys(ties, (names, rows)))
    for name, (other_names, other_rows) in theirs.items():
        if links[name].switchable and links[name].may_import and np.isfinite(other_rows[-1, -1]):
            best = min(best, _move_over(links[name], names, rows, other_names, other_rows))
    return best


async def _way_here(
    node: Node, state: State, inflow_mva: complex
) -> tuple[tuple[str, ...], np.ndarray, tuple[float, ...]]:
    """The way's names down to this node, its rows above this node, and this node's own row."""
    link, flow = state.uplink, (inflow_mva.real, inflow_mva.imag)
    if link is None or state.parent is None:
        assert state.former is not None
        squared_pu = state.site.units[state.former].vm_pu ** 2
        return (
            (node.name,),
            np.zeros((0, len(_Way._fields))),
            (0, 0, *flow, np.inf, 0, 0, squared_pu),
        )
    names, rows = (await node.receive("way", sender=state.parent)).payload
    squared_pu = _Way(*rows[-1]).squared_pu - link.drop_pu(inflow_mva)
    terms = state.limits.link_mva[state.parent], link.switchable, link.may_export
    return (*names, node.name), rows, (link.z_pu.real, link.z_pu.imag, *flow, *terms, squared_pu)


def _needs(state: State, below: dict[str, _Subtree]) -> tuple[float, float]:
    # A shunned dead end may stay dark, so it needs nothing, and nothing is fed through it.
    if state.is_shunned and not state.children:
        return -np.inf, -np.inf
    floor_pu = state.limits.floor_pu
    soft = np.array([floor_pu, *(each.soft_need_pu for each in below.values())])
    return (
        max([floor_pu, *(each.need_pu for each in below.values())]),
        float(np.logaddexp.reduce(soft / _VOLTAGE_SCALE_PU)) * _VOLTAGE_SCALE_PU,
    )


def _move_over(
    tie: Link,
    names: tuple[str, ...],
    rows: np.ndarray,
    other_names: tuple[str, ...],
    other_rows: np.ndarray,
) -> _Move:
    """The best way to hand the end of this node's feeder over to the other side of `tie`."""
    shared = sum(one == other for one, other in zip(names, other_names, strict=False))
    start = max(shared, 1)
    giver, taker = _Way(*rows[start:].T), _Way(*other_rows[start:].T)
    flows_mva = giver.p_mw + 1j * giver.q_mvar
    overloaded = abs(flows_mva) > giver.limit_mva + TOLERANCE
    if not (overloaded | (giver.squared_pu < giver.need_pu - TOLERANCE)).any():
        return _NO_MOVE
    first = max(np.flatnonzero(giver.reversible == 0), default=0)
    opened = first + np.flatnonzero(giver.switchable[first:])
    opened = opened[:: len(opened) // _MOST_CANDIDATES + 1]
    if not len(opened):
        return _NO_MOVE
    moved_mva = flows_mva[opened, None]
    # One row for each line that might open, and one column for each node of the loop.
    taker_sag_pu = _drop_pu(np.cumsum(taker.r_pu + 1j * taker.x_pu), moved_mva)
    tie_end_pu = _Way(*other_rows[-1]).squared_pu + tie.boost_pu
    tie_end_pu -= _drop_pu(taker.r_pu.sum() + 1j * taker.x_pu.sum() + tie.z_pu, moved_mva)
    z_pu = np.cumsum(giver.r_pu + 1j * giver.x_pu)
    giver_rise_pu = np.where(
        np.arange(len(z_pu)) < opened[:, None],
        _drop_pu(z_pu, moved_mva),
        tie_end_pu - giver.squared_pu[-1] - _drop_pu(z_pu[-1] - z_pu, moved_mva),
    )
    before = float(_stress(giver, 0, 0) + _stress(taker, 0, 0))
    after = _stress(giver, -moved_mva, giver_rise_pu) + _stress(taker, moved_mva, -taker_sag_pu)
    after += _penalty((abs(moved_mva) / tie.limit_mva - 1) / _LOADING_SCALE)
    best = int(after.argmin())
    if after[best] > (1 - _LEAST_RELIEF) * before:
        return _NO_MOVE
    return _Move(float(after[best]) - before, (*names[start + opened[best] - 1 :], other_names[-1]))


def _drop_pu(z_pu: np.ndarray | complex, mva: np.ndarray) -> np.ndarray:
    return 2 * (z_pu * mva.conj()).real


def _stress(way: _Way, added_mva: np.ndarray | int, rise_pu: np.ndarray | int) -> np.ndarray:
    loading = abs(way.p_mw + 1j * way.q_mvar + added_mva) / np.maximum(way.limit_mva, TOLERANCE)
    lack_pu = way.soft_need_pu - way.squared_pu - rise_pu
    return _penalty((loading - 1) / _LOADING_SCALE) + _penalty(lack_pu / _VOLTAGE_SCALE_PU)


def _penalty(excess: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(excess, 600)).sum(axis=-1)
