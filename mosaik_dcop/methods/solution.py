"""What every solver returns."""

from dataclasses import dataclass
from typing import Any

from mosaik_dcop.agents import Traffic


@dataclass(frozen=True)
class Solution:
    """A plan, its objective, and a proven bound on the objective of any plan.

    Attributes:
        algorithm: The name of the algorithm that ran.
        objective: Islanding minimises the cost of unserved load. Restoration maximises the weight
            of the served sinks, formation the weighted kW served, partitioning that less λ for
            each switching operation, and dispatch the discounted
            utility less cost.
        bound: No plan is better than this. It equals `objective` if the plan is proven optimal.
        plan: Plain JSON values, under the keys that the problem's kind defines.
        traffic: The number of messages between the agents, and their size in bytes.
        history: The best objective and bound after each iteration, if the algorithm iterates.
        notes: What the user should know, such as a time limit that was reached.
        seconds: The solver's wall-clock time.
    """

    algorithm: str
    objective: float
    bound: float
    plan: dict[str, Any]
    traffic: Traffic
    history: tuple[tuple[float, float], ...] = ()
    notes: tuple[str, ...] = ()
    seconds: float = 0.0

    def as_dict(self) -> dict[str, Any]:
        """The object that `solve --json` prints, with the plan's keys at its top level."""
        traffic = self.traffic
        return {
            "algorithm": self.algorithm,
            "objective": self.objective,
            "bound": self.bound,
            **self.plan,
            "stats": {
                "seconds": self.seconds,
                "messages": traffic.messages,
                "bytes": traffic.bytes,
                "max_message_bytes": traffic.max_message_bytes,
                "critical_path": traffic.critical_path,
            },
            "history": [{"objective": value, "bound": bound} for value, bound in self.history],
            "notes": list(self.notes),
        }
