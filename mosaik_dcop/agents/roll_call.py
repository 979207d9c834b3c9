"""How agents find out, by timeouts, which of them can still reach each other."""

from typing import NamedTuple

from mosaik_dcop.agents.collectives import elect_leader
from mosaik_dcop.agents.mailbox import Mailbox


class Membership(NamedTuple):
    """What one agent knows after a roll call."""

    leader: str
    """The same for all agents that can reach each other."""
    peers: tuple[str, ...]
    """The neighbours that it hears, and that hear it."""
    known_at_s: float


async def call_the_roll(mailbox: Mailbox, patience_s: float) -> Membership:
    """Greet each neighbour, give up on the silent, and elect a leader among the rest."""
    mailbox.send_all(mailbox.neighbours, "hello")
    heard: set[str] = set()
    while len(heard) < len(mailbox.neighbours) and (
        hello := await mailbox.receive_within(max(patience_s - mailbox.now_s, 0), "hello")
    ):
        heard.add(hello.sender)
    # On a lossy link only one of the two greetings may be in time, and both ends must agree.
    for neighbour in mailbox.neighbours:
        mailbox.send(neighbour, "heard", neighbour in heard)
    hears_us = await mailbox.gather(sorted(heard), "heard")
    peers = tuple(each for each, does in hears_us.items() if does)
    first = await elect_leader(mailbox, peers, "leader")
    leader = first.payload if first else mailbox.name
    mailbox.send_all(peers, "leader", leader)
    return Membership(leader, peers, mailbox.now_s)
