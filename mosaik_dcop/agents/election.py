"""Elect a leader by rank, and add up a value on the way, in one sweep out and back."""

from collections.abc import Callable
from typing import Any

from mosaik_dcop.agents.mailbox import Mailbox


async def elect_and_sum(
    mailbox: Mailbox, rank: Any, value: Any, combine: Callable[[Any, Any], Any]
) -> tuple[tuple[Any, str], Any]:
    """The rank and name of the lowest-ranked agent, and the combination of all values.

    Each agent starts an echo wave, and only the leader's survives. Its tree depends on the timing
    of messages, so `combine` must give the same result in any order.
    """
    peers, wave = mailbox.neighbours, (rank, mailbox.name)
    parent, children, heard, total = None, list[str](), 0, value
    mailbox.send_all(peers, "wave", (wave, None))
    while parent is not None or heard < len(peers):
        sender, kind, payload = await mailbox.receive("wave", "elected")
        if kind == "elected":
            total = payload
            break
        theirs, echo = payload
        if theirs < wave:
            wave, parent, children, heard, total = theirs, sender, [], 0, value
            mailbox.send_all([peer for peer in peers if peer != parent], "wave", (wave, None))
        if theirs == wave:
            heard += 1
            if echo is not None:
                children, total = [*children, sender], combine(total, *echo)
            if heard == len(peers) and parent is not None:
                mailbox.send(parent, "wave", (wave, (total,)))
    mailbox.send_all(children, "elected", total)
    return wave, total
