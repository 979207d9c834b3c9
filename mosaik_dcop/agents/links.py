"""The communication network: how long a message takes, and whether it arrives."""

from collections.abc import Mapping
from dataclasses import dataclass, field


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
    """The pairs of linked sites; messages take the fewest hops. None links every pair."""
    site_fails_at_s: Mapping[str, float] = field(default_factory=dict)
    link_fails_at_s: Mapping[tuple[str, str], float] = field(default_factory=dict)
    silent: frozenset[tuple[str, str]] = frozenset()
    """Senders and receivers between which messages vanish. Only an agent's own timer tells it."""

    def __post_init__(self) -> None:
        if not 0 <= self.loss < 1:
            raise ValueError(f"loss must be at least 0 and below 1, not {self.loss}")
        for name in ("latency_s", "jitter_s", "timeout_s"):
            if not getattr(self, name) >= 0:
                raise ValueError(f"{name} must be at least 0, not {getattr(self, name)}")
        if self.bandwidth_bit_per_s is not None and not self.bandwidth_bit_per_s > 0:
            raise ValueError(f"bandwidth_bit_per_s must be above 0, not {self.bandwidth_bit_per_s}")

    @property
    def is_ideal(self) -> bool:
        slow = self.latency_s or self.jitter_s or self.loss or self.bandwidth_bit_per_s
        return not (slow or self.site_fails_at_s or self.link_fails_at_s)
