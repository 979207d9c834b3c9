"""Protocols that the solvers share: leader election, a spanning tree, and sums over it.

Every agent of a connected group must make the same calls in the same order. The answers do not
depend on the timing of messages.
"""

import zlib
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

from mosaik_dcop.agents.mailbox import Mailbox, Message
from mosaik_dcop.agents.termination import Diffusion


@dataclass(frozen=True)
class Tree:
    """One agent's place in a rooted tree."""

    parent: str | None
    children: tuple[str, ...]

    @property
    def is_root(self) -> bool:
        return self.parent is None


async def elect_leader(mailbox: Mailbox, peers: Sequence[str], next_kind: str) -> Message | None:
    """Echo waves, of which only the lowest-ranked agent's survives.

    The leader gets None, and must start a protocol that reaches everyone with a message of
    `next_kind`. Every other agent gets the first such message.
    """
    # A hashed rank keeps consecutive names along a feeder from costing n² messages.
    wave = own = (zlib.crc32(mailbox.name.encode()), mailbox.name)
    reached_from, heard = None, 0
    mailbox.send_all(peers, "wave", wave)
    while wave != own or heard < len(peers):
        message = await mailbox.receive("wave", next_kind)
        if message.kind == next_kind:
            return message
        if message.payload < wave:
            wave, reached_from, heard = message.payload, message.sender, 0
            mailbox.send_all([peer for peer in peers if peer != reached_from], "wave", wave)
        if message.payload == wave:
            heard += 1
            if heard == len(peers) and reached_from is not None:
                mailbox.send(reached_from, "wave", wave)
    return None


async def spanning_tree(
    mailbox: Mailbox, peers: Sequence[str] | None = None, is_leader: bool | None = None
) -> Tree:
    """A breadth-first tree over `peers` (default: all neighbours).

    Its leader is elected, unless every agent knows by `is_leader` whether it is the one.
    Hop counts spread from the leader, and each agent takes the peer with the lowest as its parent.
    """
    peers = mailbox.neighbours if peers is None else peers
    if is_leader is None:
        first = await elect_leader(mailbox, peers, "hops")
    else:
        first = None if is_leader else await mailbox.receive("hops")
    hops, parent, notice = (float("inf") if first else 0), None, None

    def react(message: Message) -> None:
        nonlocal hops, parent
        if message.payload < hops:
            diffusion.send_all((k for k in peers if k != message.sender), message.payload + 1)
        if (message.payload, message.sender) < (hops, parent or ""):
            hops, parent = message.payload, message.sender

    diffusion = Diffusion(mailbox, "hops", "hops-ack", react)
    if first is None:
        diffusion.send_all(peers, 1)
        await diffusion.run_out()
    else:
        diffusion.handle(first)
        notice = await diffusion.serve_until("tree")
    return Tree(parent, await find_children(mailbox, peers, "tree", parent, notice))


async def find_children(
    mailbox: Mailbox, peers: Collection[str], kind: str, parent: str | None, first: Message | None
) -> tuple[str, ...]:
    """Tell each peer whether it is this agent's parent, and hear the same from them.

    `first` is the one of their messages that has been received already, if any.
    """
    for peer in peers:
        mailbox.send(peer, kind, peer == parent)
    is_child = {first.sender: first.payload} if first else {}
    is_child |= await mailbox.gather([peer for peer in peers if peer not in is_child], kind)
    return tuple(peer for peer in peers if is_child[peer])


async def reduce_up(
    mailbox: Mailbox, tree: Tree, value: Any, combine: Callable[[Any, Any], Any]
) -> Any:
    """Combine the values of this agent's subtree, and pass that on. The root gets the total."""
    for theirs in (await mailbox.gather(tree.children, "up")).values():
        value = combine(value, theirs)
    if tree.parent is not None:
        mailbox.send(tree.parent, "up", value)
    return value


async def broadcast(mailbox: Mailbox, tree: Tree, value: Any = None) -> Any:
    """The root's value, at every agent."""
    if tree.parent is not None:
        value = (await mailbox.receive("down", sender=tree.parent)).payload
    mailbox.send_all(tree.children, "down", value)
    return value


async def all_reduce(
    mailbox: Mailbox, tree: Tree, value: Any, combine: Callable[[Any, Any], Any]
) -> Any:
    """The combination of all agents' values, at every agent."""
    return await broadcast(mailbox, tree, await reduce_up(mailbox, tree, value, combine))
