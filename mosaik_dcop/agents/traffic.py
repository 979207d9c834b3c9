"""What a solve cost in communication."""

from collections.abc import Iterable
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Traffic:
    messages: int = 0
    bytes: int = 0
    max_message_bytes: int = 0
    critical_path: int = 0
    """The longest chain of messages in which each waited for the one before."""
    resent: int = 0
    """Transmissions that were lost and repeated; they are not in `messages` or `bytes`."""
    elapsed_s: float = 0.0
    """Simulated link time until the last message arrived. Computing takes none."""

    def __add__(self, later: "Traffic") -> "Traffic":
        """The traffic of two solves, one after the other."""
        return Traffic(
            self.messages + later.messages,
            self.bytes + later.bytes,
            max(self.max_message_bytes, later.max_message_bytes),
            self.critical_path + later.critical_path,
            self.resent + later.resent,
            self.elapsed_s + later.elapsed_s,
        )

    @staticmethod
    def side_by_side(solves: Iterable["Traffic"]) -> "Traffic":
        """The traffic of solves that run at the same time."""
        solves = list(solves)
        return replace(
            sum(solves, Traffic()),
            critical_path=max((each.critical_path for each in solves), default=0),
            elapsed_s=max((each.elapsed_s for each in solves), default=0.0),
        )
