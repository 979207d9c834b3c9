"""The discrete-event loop that runs agents.

An agent is a coroutine, `async def program(node, data)`. A start signal, a message or a timer
resumes it, and it hands back messages. Its data and every message pass through serialisation
on every run, so no object is ever shared between two agents.
"""

import heapq
import itertools
import pickle
from collections.abc import Callable, Coroutine, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from mosaik_dcop.agents.links import Carrier, Links
from mosaik_dcop.agents.node import Envelope, Node, Wait
from mosaik_dcop.agents.traffic import Traffic
from mosaik_dcop.errors import MosaikDcopError

Data = TypeVar("Data")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Outcome(Generic[Result]):
    results: dict[str, Result]
    traffic: Traffic


class AgentTimeoutError(MosaikDcopError):
    """An agent or a link failed during a solve, and the others gave up waiting."""

    def __init__(self, message: str, traffic: Traffic) -> None:
        super().__init__(message)
        self.traffic = traffic


def run_agents(
    program: Callable[[Node, Data], Coroutine[Any, Any, Result]],
    data: Mapping[str, Data],
    neighbours: Mapping[str, Iterable[str]],
    links: Links | None = None,
    sites: Mapping[str, str] | None = None,
) -> Outcome[Result]:
    """Run `program` once per entry of `data` until all have returned.

    `sites` places agents on the sites of `links`; by default an agent's site has its name.
    """
    nodes = {name: Node(name, neighbours.get(name, ())) for name in data}
    agents = {name: program(nodes[name], pickle.loads(pickle.dumps(data[name]))) for name in data}
    try:
        return _Run(nodes, agents, links or Links(), sites or {}).finish()
    finally:
        for agent in agents.values():
            agent.close()


class _Run(Generic[Result]):
    def __init__(
        self,
        nodes: dict[str, Node],
        agents: dict[str, Coroutine[Any, Any, Result]],
        links: Links,
        sites: Mapping[str, str],
    ) -> None:
        self._nodes, self._agents, self._links = nodes, agents, links
        self._sites = {name: sites.get(name, name) for name in nodes}
        self._carrier = None if links.is_ideal else Carrier(links)
        self._events: list[tuple[float, int, str, Envelope | Wait]] = []
        self._order = itertools.count()
        self._last_arrival_s: dict[tuple[str, str], float] = {}
        self._waits: dict[str, Wait] = {}
        self._results: dict[str, Result] = {}
        self._now_s = 0.0
        self._messages = self._bytes = self._max_bytes = self._longest_chain = 0
        self._undeliverable = False

    def finish(self) -> Outcome[Result]:
        for name in self._nodes:
            if not self._is_down(name, 0.0):
                self._resume(name)
        while self._events:
            at_s, _, name, event = heapq.heappop(self._events)
            wait = self._waits.get(name)
            if isinstance(event, Wait):
                if event is wait and not self._is_down(name, at_s):
                    self._now_s = at_s
                    self._resume(name)
                continue
            self._now_s = at_s
            if self._is_down(name, at_s):
                continue
            self._nodes[name].deliver(event)
            if wait and event.kind in wait.kinds and wait.sender in (None, event.sender):
                self._resume(name)
        if len(self._results) < len(self._nodes):
            raise self._stall()
        return Outcome({name: self._results[name] for name in self._nodes}, self._traffic())

    def _is_down(self, name: str, at_s: float) -> bool:
        return self._carrier is not None and self._carrier.is_down(self._sites[name], at_s)

    def _resume(self, name: str) -> None:
        node = self._nodes[name]
        node.now_s = self._now_s
        try:
            wait = self._waits[name] = self._agents[name].send(None)
        except StopIteration as finished:
            self._results[name] = finished.value
            self._waits.pop(name, None)
            wait = None
        for envelope in node.outbox:
            self._post(envelope)
        node.outbox.clear()
        if wait is not None and wait.timeout_s is not None:
            self._schedule(self._now_s + wait.timeout_s, name, wait)

    def _post(self, envelope: Envelope) -> None:
        size_bytes = len(envelope.data) + len(envelope.kind)
        self._messages += 1
        self._bytes += size_bytes
        self._max_bytes = max(self._max_bytes, size_bytes)
        self._longest_chain = max(self._longest_chain, envelope.chain_length)
        if self._carrier is None:
            self._schedule(self._now_s, envelope.receiver, envelope)
            return
        pair = (envelope.sender, envelope.receiver)
        origin, target = self._sites[envelope.sender], self._sites[envelope.receiver]
        arrival_s = self._carrier.arrival_s(origin, target, size_bytes, self._now_s)
        if arrival_s is None:
            self._undeliverable = True
            return
        # Jitter must not let a message overtake an earlier one.
        arrival_s = self._last_arrival_s[pair] = max(arrival_s, self._last_arrival_s.get(pair, 0))
        self._schedule(arrival_s, envelope.receiver, envelope)

    def _schedule(self, at_s: float, name: str, event: Envelope | Wait) -> None:
        heapq.heappush(self._events, (at_s, next(self._order), name, event))

    def _stall(self) -> Exception:
        unfinished = [name for name in self._nodes if name not in self._results]
        dead = [name for name in unfinished if self._is_down(name, self._now_s)]
        if not dead and not self._undeliverable:
            waits = "; ".join(f"'{name}' for {self._waits[name].kinds}" for name in unfinished[:5])
            return RuntimeError(f"the agents wait for messages that nobody sends: {waits}")
        self._now_s += self._links.timeout_s
        cause = f"agent '{dead[0]}' is down" if dead else "a link is down"
        return AgentTimeoutError(f"the agents timed out: {cause}", self._traffic())

    def _traffic(self) -> Traffic:
        resent = self._carrier.resent if self._carrier else 0
        return Traffic(
            self._messages, self._bytes, self._max_bytes, self._longest_chain, resent, self._now_s
        )
