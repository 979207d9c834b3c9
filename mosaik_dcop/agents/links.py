"""The communication network: how long a message takes, and whether it arrives."""

import bisect
import itertools
import random
from collections.abc import Mapping
from dataclasses import dataclass, field

import networkx as nx

_LEAST_RESEND_WAIT_S = 0.001


@dataclass(frozen=True)
class Links:
    """The agents' network. The default delivers everything at once."""

    latency_s: float = 0.0
    jitter_s: float = 0.0
    """Each hop takes up to this much longer, drawn uniformly."""
    loss: float = 0.0
    """The chance that one transmission over one hop is lost."""
    bandwidth_bit_per_s: float | None = None
    timeout_s: float = 5.0
    """How long a peer may stay unreachable before the agents give the solve up."""
    seed: int = 0
    pairs: tuple[tuple[str, str], ...] | None = None
    """The sites that are linked; messages take the fewest hops. None links any two directly."""
    site_fails_at_s: Mapping[str, float] = field(default_factory=dict)
    link_fails_at_s: Mapping[tuple[str, str], float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not 0 <= self.loss < 1:
            raise ValueError(f"loss must be at least 0 and below 1, not {self.loss}")

    @property
    def is_ideal(self) -> bool:
        slow = self.latency_s or self.jitter_s or self.loss or self.bandwidth_bit_per_s
        return not (slow or self.site_fails_at_s or self.link_fails_at_s)


class Carrier:
    """Carries one solve's messages over `Links`, hop by hop, repeating what is lost."""

    def __init__(self, links: Links) -> None:
        self.resent = 0
        self._links = links
        self._random = random.Random(links.seed)
        self._free_at_s: dict[tuple[str, str], float] = {}
        self._failure_times_s = sorted(
            [*links.site_fails_at_s.values(), *links.link_fails_at_s.values()]
        )
        self._routes: dict[tuple[int, str, str], list[str] | None] = {}
        self._graphs: dict[int, nx.Graph] = {}

    def is_down(self, site: str, now_s: float) -> bool:
        return self._links.site_fails_at_s.get(site, float("inf")) <= now_s

    def arrival_s(self, origin: str, target: str, size_bytes: int, now_s: float) -> float | None:
        """When a message sent now arrives, or None if no route is left."""
        key = (bisect.bisect_right(self._failure_times_s, now_s), origin, target)
        if key not in self._routes:
            self._routes[key] = self._route(*key, now_s)
        route = self._routes[key]
        if route is None:
            return None
        for hop in itertools.pairwise(route):
            now_s = self._cross(hop, size_bytes, now_s)
        return now_s

    def _cross(self, hop: tuple[str, str], size_bytes: int, now_s: float) -> float:
        links = self._links
        sending_s = 8 * size_bytes / links.bandwidth_bit_per_s if links.bandwidth_bit_per_s else 0
        sent_s = max(now_s, self._free_at_s.get(hop, 0.0)) + sending_s
        while self._random.random() < links.loss:
            # The sender waits a round trip for the receipt, then sends again.
            sent_s += max(2 * (links.latency_s + links.jitter_s), _LEAST_RESEND_WAIT_S) + sending_s
            self.resent += 1
        self._free_at_s[hop] = sent_s
        return sent_s + links.latency_s + links.jitter_s * self._random.random()

    def _route(self, failures: int, origin: str, target: str, now_s: float) -> list[str] | None:
        if origin == target:
            return [origin]
        if self._links.pairs is None:
            return [origin, target] if self._works(origin, target, now_s) else None
        if failures not in self._graphs:
            working = [pair for pair in self._links.pairs if self._works(*pair, now_s)]
            self._graphs[failures] = nx.Graph(working)
        try:
            return nx.shortest_path(self._graphs[failures], origin, target)
        except (nx.NetworkXNoPath, nx.NodeNotFound):
            return None

    def _works(self, one: str, other: str, now_s: float) -> bool:
        fails_at_s = self._links.link_fails_at_s
        cut = any(fails_at_s.get(p, float("inf")) <= now_s for p in ((one, other), (other, one)))
        return not (cut or self.is_down(one, now_s) or self.is_down(other, now_s))
