"""The discrete-event loop that runs agents.

An agent is a coroutine, `async def program(node, data)`. A start signal, a message or a timer
resumes it, and it hands back messages. Its data and every message pass through serialisation
on every run, so no object is ever shared between two agents.
"""

import heapq
import itertools
import math
import pickle
from collections import Counter
from collections.abc import Callable, Coroutine, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from mosaik_dcop.agents.carrier import Carrier, Trip
from mosaik_dcop.agents.links import Links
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
        self._carrier = Carrier(links)
        self._is_instant = links.is_ideal and self._carrier.joins(self._sites.values())
        self._events: list[tuple[float, int, str, Envelope | Trip | Wait | None]] = []
        self._order = itertools.count()
        self._sent: Counter[tuple[str, str]] = Counter()
        self._delivered: Counter[tuple[str, str]] = Counter()
        self._early: dict[tuple[tuple[str, str], int], Envelope] = {}
        self._waits: dict[str, Wait] = {}
        self._results: dict[str, Result] = {}
        self._now_s = 0.0
        self._messages = self._bytes = self._max_bytes = self._longest_chain = 0
        self._give_up_s, self._failure = math.inf, ""

    def finish(self) -> Outcome[Result]:
        for name, site in self._sites.items():
            if site in self._links.site_fails_at_s:
                self._schedule(max(0.0, self._links.site_fails_at_s[site]), name, None)
        for name in self._nodes:
            if not self._is_down(name):
                self._resume(name)
        while self._events and self._events[0][0] <= self._give_up_s:
            at_s, _, name, event = heapq.heappop(self._events)
            if isinstance(event, Envelope):
                self._now_s = at_s
                self._deliver(event)
            elif isinstance(event, Trip):
                self._now_s = at_s
                self._carry(event)
            elif event is None:
                if name not in self._results:
                    self._fail(at_s, f"agent '{name}' is down")
            elif event is self._waits.get(name):
                self._now_s = at_s
                if not self._is_down(name):
                    self._resume(name)
        if len(self._results) < len(self._nodes):
            raise self._stall()
        return Outcome({name: self._results[name] for name in self._nodes}, self._traffic())

    def _is_down(self, name: str) -> bool:
        return self._carrier.is_down(self._sites[name], self._now_s)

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
        if self._is_instant:
            self._schedule(self._now_s, envelope.receiver, envelope)
            return
        pair = (envelope.sender, envelope.receiver)
        route = self._carrier.route(self._sites[pair[0]], self._sites[pair[1]], self._now_s)
        self._move(Trip(envelope, self._sent[pair], size_bytes, route))
        self._sent[pair] += 1

    def _move(self, trip: Trip) -> None:
        self._schedule(self._carrier.advance(trip, self._now_s), trip.envelope.receiver, trip)

    def _carry(self, trip: Trip) -> None:
        if not trip.route:
            self._lose(trip.envelope)
            return
        if not trip.has_arrived:
            self._move(trip)
            return
        # A message that has overtaken an earlier one waits for it.
        pair = (trip.envelope.sender, trip.envelope.receiver)
        self._early[pair, trip.number] = trip.envelope
        while envelope := self._early.pop((pair, self._delivered[pair]), None):
            self._delivered[pair] += 1
            if not self._is_down(envelope.receiver):
                self._deliver(envelope)

    def _deliver(self, envelope: Envelope) -> None:
        self._nodes[envelope.receiver].deliver(envelope)
        wait = self._waits.get(envelope.receiver)
        if wait and envelope.kind in wait.kinds and wait.sender in (None, envelope.sender):
            self._resume(envelope.receiver)

    def _schedule(self, at_s: float, name: str, event: Envelope | Trip | Wait | None) -> None:
        """Queue a message, a timer, or with None the agent's death."""
        heapq.heappush(self._events, (at_s, next(self._order), name, event))

    def _lose(self, envelope: Envelope) -> None:
        if envelope.receiver not in self._results:
            self._fail(self._now_s, f"agent '{envelope.sender}' cannot reach '{envelope.receiver}'")

    def _fail(self, at_s: float, failure: str) -> None:
        """The first silence starts the timeout, which also ends agents that would poll for ever."""
        if not self._failure:
            self._give_up_s, self._failure = at_s + self._links.timeout_s, failure

    def _stall(self) -> Exception:
        if not self._failure:
            waits = (f"'{name}' for {wait.kinds}" for name, wait in self._waits.items())
            shown = "; ".join(itertools.islice(waits, 5))
            return RuntimeError(f"the agents wait for messages that nobody sends: {shown}")
        self._now_s = self._give_up_s
        return AgentTimeoutError(f"the agents timed out: {self._failure}", self._traffic())

    def _traffic(self) -> Traffic:
        sizes = self._messages, self._bytes, self._max_bytes
        return Traffic(*sizes, self._longest_chain, self._carrier.resent, self._now_s)
