"""The discrete-event loop that runs agents.

An agent is a coroutine, `async def program(mailbox, data)`. It runs until it waits for a message or
a timer, and the loop then carries what it has sent. Its data and every message are serialised, so
no object is ever shared between two agents.
"""

import contextlib
import gc
import heapq
import itertools
import math
import pickle
from collections import Counter
from collections.abc import Callable, Coroutine, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from mosaik_dcop.agents.links import Links
from mosaik_dcop.agents.mailbox import Envelope, Mailbox, Wait
from mosaik_dcop.agents.traffic import Traffic
from mosaik_dcop.agents.transport import Transit, Transport
from mosaik_dcop.errors import MosaikDcopError

Data = TypeVar("Data")
State = TypeVar("State")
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
    program: Callable[[Mailbox, Data], Coroutine[Any, Any, Result]],
    data: Mapping[str, Data],
    neighbours: Mapping[str, Iterable[str]],
    links: Links | None = None,
    sites: Mapping[str, str] | None = None,
) -> Outcome[Result]:
    """Run `program` once per entry of `data` until all have returned.

    `sites` places agents on the sites of `links`; by default an agent's site has its name.
    """
    return Team(lambda own: own, data, neighbours, links, sites).run(program)


class Team(Generic[State]):
    """Agents that keep what they have learnt from one solve to the next.

    Each makes its state from its own entry of `data`, by `create`. Nothing else reaches it from
    outside but its entry of a solve's `readings`. With `one_a_site`, those at a site are parts of
    one agent, and what they tell each other is no traffic.
    """

    def __init__(
        self,
        create: Callable[[Data], State],
        data: Mapping[str, Data],
        neighbours: Mapping[str, Iterable[str]],
        links: Links | None = None,
        sites: Mapping[str, str] | None = None,
        one_a_site: bool = False,
    ) -> None:
        self._one_a_site = one_a_site
        self._states = {name: create(own) for name, own in _hand_over(data).items()}
        self._neighbours = {name: tuple(neighbours.get(name, ())) for name in data}
        self._links, self._sites = links or Links(), sites or {}

    def run(
        self,
        program: Callable[..., Coroutine[Any, Any, Result]],
        readings: Mapping[str, Any] | None = None,
    ) -> Outcome[Result]:
        """Run `program(mailbox, state)` at every agent; with `readings`, its own come third."""
        mailboxes = {name: Mailbox(name, peers) for name, peers in self._neighbours.items()}
        given = None if readings is None else _hand_over(readings)
        agents = {
            name: program(mailboxes[name], state, *(() if given is None else (given[name],)))
            for name, state in self._states.items()
        }
        try:
            with _no_garbage_collection():
                return _Run(mailboxes, agents, self._links, self._sites, self._one_a_site).finish()
        finally:
            for agent in agents.values():
                agent.close()


def _hand_over(data: Mapping[str, Data]) -> dict[str, Data]:
    """Each agent's own copy of its entry."""
    return {name: pickle.loads(pickle.dumps(own)) for name, own in data.items()}


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Python would search a thousand waiting agents for cycles over and over, and find none."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Run(Generic[Result]):
    def __init__(
        self,
        mailboxes: dict[str, Mailbox],
        agents: dict[str, Coroutine[Any, Any, Result]],
        links: Links,
        sites: Mapping[str, str],
        one_a_site: bool,
    ) -> None:
        self._one_a_site = one_a_site
        self._mailboxes, self._agents, self._links = mailboxes, agents, links
        self._sites = {name: sites.get(name, name) for name in mailboxes}
        self._transport = Transport(links)
        self._is_instant = links.is_ideal and self._transport.joins(self._sites.values())
        self._events: list[tuple[float, int, str, Envelope | Transit | Wait | None]] = []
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
        for name in self._mailboxes:
            if not self._is_down(name):
                self._resume(name)
        while self._events and self._events[0][0] <= self._give_up_s:
            at_s, _, name, event = heapq.heappop(self._events)
            if isinstance(event, Envelope):
                self._now_s = at_s
                self._deliver(event)
            elif isinstance(event, Transit):
                self._now_s = at_s
                self._carry(event)
            elif event is None:
                if name not in self._results:
                    self._fail(at_s, f"agent '{name}' is down")
            elif event is self._waits.get(name):
                self._now_s = at_s
                if not self._is_down(name):
                    self._resume(name)
        if len(self._results) < len(self._mailboxes):
            raise self._stall()
        return Outcome({name: self._results[name] for name in self._mailboxes}, self._traffic())

    def _is_down(self, name: str) -> bool:
        return self._transport.is_down(self._sites[name], self._now_s)

    def _resume(self, name: str) -> None:
        mailbox = self._mailboxes[name]
        mailbox.now_s = self._now_s
        try:
            wait = self._waits[name] = self._agents[name].send(None)
        except StopIteration as finished:
            self._results[name] = finished.value
            self._waits.pop(name, None)
            wait = None
        for envelope in mailbox.outbox:
            self._post(envelope)
        mailbox.outbox.clear()
        if wait is not None and wait.timeout_s is not None:
            self._schedule(self._now_s + wait.timeout_s, name, wait)

    def _post(self, envelope: Envelope) -> None:
        if self._one_a_site and self._sites[envelope.sender] == self._sites[envelope.receiver]:
            inner = envelope._replace(chain_length=envelope.chain_length - 1)
            self._schedule(self._now_s, envelope.receiver, inner)
            return
        size_bytes = len(envelope.data) + len(envelope.kind)
        self._messages += 1
        self._bytes += size_bytes
        self._max_bytes = max(self._max_bytes, size_bytes)
        self._longest_chain = max(self._longest_chain, envelope.chain_length)
        pair = (envelope.sender, envelope.receiver)
        if pair in self._links.silent:
            return
        if self._is_instant:
            self._schedule(self._now_s, envelope.receiver, envelope)
            return
        route = self._transport.route(self._sites[pair[0]], self._sites[pair[1]], self._now_s)
        self._move(Transit(envelope, self._sent[pair], size_bytes, route))
        self._sent[pair] += 1

    def _move(self, transit: Transit) -> None:
        self._schedule(
            self._transport.advance(transit, self._now_s), transit.envelope.receiver, transit
        )

    def _carry(self, transit: Transit) -> None:
        if not transit.route:
            self._lose(transit.envelope)
            return
        if not transit.has_arrived:
            self._move(transit)
            return
        # A message that has overtaken an earlier one waits for it.
        pair = (transit.envelope.sender, transit.envelope.receiver)
        self._early[pair, transit.number] = transit.envelope
        while envelope := self._early.pop((pair, self._delivered[pair]), None):
            self._delivered[pair] += 1
            if not self._is_down(envelope.receiver):
                self._deliver(envelope)

    def _deliver(self, envelope: Envelope) -> None:
        self._mailboxes[envelope.receiver].deliver(envelope)
        wait = self._waits.get(envelope.receiver)
        if wait and envelope.kind in wait.kinds and wait.sender in (None, envelope.sender):
            self._resume(envelope.receiver)

    def _schedule(self, at_s: float, name: str, event: Envelope | Transit | Wait | None) -> None:
        """Queue a message or a timer. An `event` of None is the failure of the agent's site."""
        heapq.heappush(self._events, (at_s, next(self._order), name, event))

    def _lose(self, envelope: Envelope) -> None:
        if envelope.receiver not in self._results:
            self._fail(self._now_s, f"agent '{envelope.sender}' cannot reach '{envelope.receiver}'")

    def _fail(self, at_s: float, failure: str) -> None:
        """Start the timeout at the first failure. When it ends, all agents are stopped."""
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
        return Traffic(*sizes, self._longest_chain, self._transport.resent, self._now_s)
