"""The binary programme of Kimble, Vedullapalli and Makram (2017), "Optimal Partitioning of
Distribution Networks for Micro-Grid Operation", J. Power and Energy Engineering 5, 104-120.

The paper copies every variable for each island and lists every cycle. Here each live zone picks
one parent instead, which allows the same partitions in a model of linear size. Unhealthy parts
(Eqs. 5 and 6) are not in the problem at all.
"""

from collections import defaultdict

import numpy as np

from mosaik_dcop.solvers.milp import Milp
from mosaik_dcop.solvers.partitioning.problem import Partition, Problem

Expression = list[tuple[int, float]]

_LOSS_ALLOWANCE = 1.3


class Bilp:
    """The objective counts in switching operations: one is worth `operation_worth` of load."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.milp = problem, Milp()
        self.operation_worth = _operation_worth(problem.loads.worth)
        self.gains: dict[int, float] = defaultdict(float)
        self.balance: dict[tuple[int, int], Expression] = defaultdict(list)
        """What flows into each vertex, for P (0) and Q (1)."""
        self.drawn_pu, self.fed_pu = _totals(problem)
        self.live = self._binaries(problem.zone.max() + 1)
        self._add_sections()
        self._add_loads()
        self._add_sources()
        self._add_radiality()
        self._add_operations()
        self.balance_rows = {key: self.milp.row(terms, 0, 0) for key, terms in self._balances()}
        self.milp.set_gains([*self.gains], [*self.gains.values()])

    def closed_terms(self, section: int, factor: float = 1.0) -> Expression:
        """An expression that is `factor` where the section is closed and live (the paper's b)."""
        if section in self.arcs:
            return [(arc, factor) for arc in self.arcs[section]]
        return [(self._live_at(self.problem.sections.one[section]), factor)]

    def partition(self, values: np.ndarray) -> Partition:
        closed = [
            sum(values[variable] for variable, _ in self.closed_terms(section)) > 0.5
            for section in range(len(self.flow))
        ]
        is_on = values[self.connected] > 0.5
        return Partition(
            closed=np.array(closed, bool),
            share=np.clip(values[self.share], self.problem.loads.least_share, 1) * is_on,
            forms=values[self.forms] > 0.5,
            follows=values[self.follows] > 0.5,
            output_pu=values[self.output] @ np.array([1, 1j]),
        )

    def ban(self, partition: Partition, with_loads: bool = True) -> None:
        """Eq. 22, extended to sources and loads: at least one of them must change."""
        states = [(self.closed_terms(section), partition.closed[section]) for section in self.arcs]
        binaries = [(self.forms, partition.forms), (self.follows, partition.follows)]
        if with_loads:
            binaries.append((self.connected, partition.share > 0))
        for variables, are_on in binaries:
            states += [([(each, 1.0)], on) for each, on in zip(variables, are_on, strict=True)]
        changes = [(each, -1.0 if on else 1.0) for terms, on in states for each, _ in terms]
        self.milp.row(changes, low=1 - sum(bool(on) for _, on in states))

    def worth_bound(self, objective_bound: float) -> float:
        """The most weighted load that a partition can serve, from a bound on the objective."""
        costs = -sum(min(gain, 0) for gain in self.gains.values())
        most = (objective_bound + costs) * self.operation_worth
        return float(min(most, self.problem.loads.worth.sum()))

    def _binaries(self, count: int) -> np.ndarray:
        return np.array([self.milp.binary() for _ in range(count)], int)

    def _live_at(self, vertex: int) -> int:
        return int(self.live[self.problem.zone[vertex]])

    def _add_sections(self) -> None:
        sections, zone, milp = self.problem.sections, self.problem.zone, self.milp
        self.arcs: dict[int, tuple[int, int]] = {}
        """Per switchable section: `one` is the parent of `other`, and the reverse."""
        flows = []
        for section, (one, other) in enumerate(zip(sections.one, sections.other, strict=True)):
            if sections.switchable[section]:
                can_close = int(zone[one] != zone[other])
                down, up = (milp.variable(0, can_close, integer=True) for _ in range(2))
                self.arcs[section] = down, up
                for end in (one, other):  # Eq. 18
                    milp.row([(down, 1), (up, 1), (self._live_at(end), -1)], high=0)
            for part, (drawn, fed) in enumerate(zip(self.drawn_pu, self.fed_pu, strict=True)):
                flow = milp.variable(-max(drawn, fed), max(drawn, fed))
                flows.append(flow)
                self.balance[one, part].append((flow, -1))
                self.balance[other, part].append((flow, 1))
                if sections.switchable[section]:
                    most = self.problem.high.current_pu[section] * _LOSS_ALLOWANCE
                    away, back = min(drawn, most), min(fed, most)
                    milp.row([(flow, 1), (down, -away), (up, -back)], high=0)
                    milp.row([(flow, 1), (down, back), (up, away)], low=0)
        self.flow = np.array(flows, int).reshape(-1, 2)

    def _add_loads(self) -> None:
        loads, milp = self.problem.loads, self.milp
        shares, connections = [], []
        for load, vertex in enumerate(loads.vertex):
            share = connected = live = self._live_at(vertex)
            least = loads.least_share[load]
            if loads.switchable[load]:
                if least > 0:
                    share = connected = milp.binary()
                    milp.row([(connected, 1), (live, -1)], high=0)  # Eq. 7
                if least < 1:
                    share = milp.variable(0, 1)
                    milp.row([(share, 1), (connected, -1)], high=0)
                    milp.row([(share, 1), (connected, -least)], low=0)
            self.gains[share] += loads.worth[load] / self.operation_worth  # Eq. 4, first term
            self.balance[vertex, 0].append((share, -loads.demand_pu[load].real))
            self.balance[vertex, 1].append((share, -loads.demand_pu[load].imag))
            shares.append(share)
            connections.append(connected)
        self.share, self.connected = np.array(shares, int), np.array(connections, int)

    def _add_sources(self) -> None:
        sources, milp = self.problem.sources, self.milp
        kinds = list(zip(sources.external.tolist(), sources.can_form.tolist(), strict=True))
        self.forms = np.array([milp.variable(e, e or c, integer=True) for e, c in kinds], int)
        self.follows = np.array([milp.variable(0, not e, integer=True) for e, _ in kinds], int)
        self.output = np.zeros((len(kinds), 2), int)
        self.rating_rows = np.zeros((len(kinds), 2, 2), int)
        """By source, P or Q, and lower or upper limit."""
        for source, vertex in enumerate(sources.vertex):
            forms, follows = self.forms[source], self.follows[source]
            milp.row([(forms, 1), (follows, 1), (self._live_at(vertex), -1)], high=0)  # Eq. 7
            self.gains[forms] -= sources.form_cost[source]
            self.gains[follows] -= sources.follow_cost[source]
            for part in range(2):
                self.output[source, part] = output = milp.variable(-np.inf)
                self.balance[vertex, part].append((output, 1))
                for side, rating in enumerate((sources.low_pu, sources.high_pu)):
                    limit = self.finite(rating[source, part])
                    terms = [(output, 1), (forms, -limit), (follows, -limit)]
                    bounds = (-np.inf, 0) if side else (0, np.inf)
                    self.rating_rows[source, part, side] = milp.row(terms, *bounds)  # Eq. 15

    def finite(self, power_pu: float) -> float:
        """The limit, or in place of a huge one, more than any source can be asked for."""
        most = max(*self.drawn_pu, *self.fed_pu)
        return float(np.clip(power_pu, -most, most))

    def _add_radiality(self) -> None:
        """Eqs. 13, 14 and 19 to 21: a live zone has one parent or one forming source, and a
        notional flow from the forming sources reaches it, which rules out cycles."""
        problem, milp, count = self.problem, self.milp, len(self.live)
        parents = [[(live, -1.0)] for live in self.live]
        reach = [[(live, -1.0)] for live in self.live]
        for section, (down, up) in self.arcs.items():
            one, other = problem.zone[
                [problem.sections.one[section], problem.sections.other[section]]
            ]
            parents[other].append((down, 1))
            parents[one].append((up, 1))
            notional = milp.variable(-count, count)
            milp.row([(notional, 1), (down, -count)], high=0)
            milp.row([(notional, 1), (up, count)], low=0)
            reach[other].append((notional, 1))
            reach[one].append((notional, -1))
        for forms, zone in zip(self.forms, problem.zone[problem.sources.vertex], strict=True):
            parents[zone].append((forms, 1))
            reach[zone].append((forms, count))
        for parent_terms, reach_terms in zip(parents, reach, strict=True):
            milp.row(parent_terms, 0, 0)
            milp.row(reach_terms, low=0)

    def _add_operations(self) -> None:
        """Eqs. 8 to 12, and the second term of Eq. 4. A switch between dark zones stays as is."""
        sections = self.problem.sections
        for section, arcs in self.arcs.items():
            changes: tuple[int, ...] = arcs
            if sections.closed[section]:
                changes = (opens := self.milp.variable(0, 1),)
                for end in (sections.one[section], sections.other[section]):
                    terms = [(opens, 1), *self.closed_terms(section), (self._live_at(end), -1)]
                    self.milp.row(terms, low=0)
            for change in changes:
                self.gains[change] -= sections.operations[section]

    def _balances(self) -> list[tuple[tuple[int, int], Expression]]:
        return [
            ((vertex, part), [*self.balance[vertex, part], (self._live_at(vertex), -fixed)])
            for vertex, fixed_pu in enumerate(self.problem.fixed_pu)
            for part, fixed in enumerate((fixed_pu.real, fixed_pu.imag))
        ]


def _operation_worth(worth: np.ndarray) -> float:
    """λ of Eq. 4: small beside any load, but not so small that HiGHS cannot see it."""
    worth = worth[worth > 0]
    if not len(worth):
        return 1.0
    return float(max(min(1e-4 * np.median(worth), 0.01 * worth.min()), 1e-9 * worth.max()))


def _totals(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """The most P and Q that any subtree can draw, and the most that it can feed back."""
    sources = problem.sources
    demand_pu = np.r_[problem.loads.demand_pu, problem.fixed_pu]
    parts = np.c_[demand_pu.real, demand_pu.imag]
    gross_pu = abs(demand_pu).sum() + abs(sources.usual_pu).sum()
    own = ~sources.external
    drawn = np.maximum(parts, 0).sum(0) + np.clip(-sources.low_pu[own], 0, gross_pu).sum(0)
    fed = np.maximum(-parts, 0).sum(0) + np.clip(sources.high_pu[own], 0, 2 * gross_pu).sum(0)
    return drawn + (_LOSS_ALLOWANCE - 1) * gross_pu, fed
