"""Agents that share nothing but messages, on a deterministic simulated network."""

from mosaik_dcop.agents.collectives import Tree, all_reduce, broadcast, reduce_up, spanning_tree
from mosaik_dcop.agents.links import Links
from mosaik_dcop.agents.node import Message, Node
from mosaik_dcop.agents.runtime import AgentTimeoutError, Outcome, run_agents
from mosaik_dcop.agents.traffic import Traffic

__all__ = [
    "AgentTimeoutError",
    "Links",
    "Message",
    "Node",
    "Outcome",
    "Traffic",
    "Tree",
    "all_reduce",
    "broadcast",
    "reduce_up",
    "run_agents",
    "spanning_tree",
]
