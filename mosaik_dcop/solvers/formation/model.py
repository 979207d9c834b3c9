"""The MILP of section III, with the paper's equation numbers.

Only v and γ are variables. Flows and voltage drops are sums over γ, which turns the ratings and
the voltage limit into knapsack rows and needs none of the big-M terms of Eqs. 10 to 14.
"""

import math
from collections import defaultdict

import numpy as np

from mosaik_dcop.solvers.formation.feeder import Feeder, Switch
from mosaik_dcop.solvers.formation.routes import find_routes
from mosaik_dcop.solvers.milp import Milp

Sum = dict[int, float]

_LONGEST_SUM = 150
# On these knapsacks, branching finds the optimum sooner than HiGHS's sub-MIP heuristics do.
_IDLE_HEURISTICS = ("rins", "rens", "feasibility_jump", "root_reduced_cost")


class Model:
    """The MILP for one connected part of a feeder."""

    def __init__(self, feeder: Feeder, part: frozenset[str], allow_dark: bool) -> None:
        self.milp = Milp()
        for heuristic in _IDLE_HEURISTICS:
            self.milp.highs.setOptionValue(f"mip_heuristic_run_{heuristic}", False)
        self._feeder = feeder
        self._routes = find_routes(feeder, part)
        self._v = [self.milp.binary() for _ in self._routes]
        self._gamma: list[dict[int, int]] = []
        self._cluster_nodes(allow_dark)
        self._connect_microgrids()
        self._pick_up_loads()
        self._limit_voltages(*self._balance_power())

    def closed_lines(self, values: np.ndarray) -> tuple[int, ...]:
        """Eq. 4."""
        chosen = (route for route, v in zip(self._routes, self._v, strict=True) if values[v] > 0.5)
        return tuple(route.line for route in chosen if route.line is not None)

    def served_loads(self, values: np.ndarray) -> tuple[int, ...]:
        return tuple(i for loads in self._gamma for i, γ in loads.items() if values[γ] > 0.5)

    def _cluster_nodes(self, allow_dark: bool) -> None:
        choices = defaultdict(list)
        for route, v in zip(self._routes, self._v, strict=True):
            choices[route.node].append((v, 1.0))
            if route.parent is None:
                self.milp.row([(v, 1)], low=1)  # Eq. 2
        for terms in choices.values():
            self.milp.row(terms, 0 if allow_dark else 1, 1)  # Eq. 1

    def _connect_microgrids(self) -> None:
        stuck = defaultdict(list)
        for index, line in enumerate(self._feeder.lines):
            for node in line.ends if line.switch == Switch.CLOSED else ():
                stuck[node].append(index)
        extension = {(r.parent, r.line): v for r, v in zip(self._routes, self._v, strict=True)}
        for index, (route, v) in enumerate(zip(self._routes, self._v, strict=True)):
            if route.parent is not None:
                self.milp.row([(v, 1), (self._v[route.parent], -1)], high=0)  # Eq. 3
            for across in stuck[route.node]:
                if across != route.line:
                    onward = (
                        [(extension[index, across], -1)] if (index, across) in extension else []
                    )
                    self.milp.row([(v, 1), *onward], high=0)  # Eq. 17

    def _pick_up_loads(self) -> None:
        loads_at = defaultdict(list)
        for index, load in enumerate(self._feeder.loads):
            if load.switch != Switch.OPEN:  # Eq. 18
                loads_at[load.node].append((index, load))
        for route, v in zip(self._routes, self._v, strict=True):
            self._gamma.append({})
            for index, load in loads_at[route.node]:
                γ = self._gamma[-1][index] = self.milp.binary(load.weight * load.p_kw)  # Eq. 20
                follows = load.switch == Switch.CLOSED or not (load.p_kw or load.q_kvar)
                self.milp.row([(γ, 1), (v, -1)], 0 if follows else -math.inf, 0)  # Eqs. 5-7, 19

    def _balance_power(self) -> tuple[list[Sum], list[Sum]]:
        """The power that flows into each route's last node (Eqs. 8 and 9)."""
        loads = self._feeder.loads
        p = [{γ: loads[i].p_kw for i, γ in each.items() if loads[i].p_kw} for each in self._gamma]
        q = [
            {γ: loads[i].q_kvar for i, γ in each.items() if loads[i].q_kvar} for each in self._gamma
        ]
        for index, route in reversed(list(enumerate(self._routes))):
            if route.parent is None:
                generator = self._feeder.generators[route.generator]
                self.milp.row(p[index].items(), high=generator.p_max_kw)  # Eq. 10
                self.milp.row(q[index].items(), high=generator.q_max_kvar)  # Eq. 11
                continue
            for flows in (p, q):
                flows[index] = self._shortened(flows[index])
                flows[route.parent] |= flows[index]
        return p, q

    def _limit_voltages(self, p: list[Sum], q: list[Sum]) -> None:
        """Eqs. 12 and 15. Beyond a microgrid's edge nothing flows, so the limit holds there too."""
        feeder = self._feeder
        only_falls = all(load.q_kvar >= 0 for load in feeder.loads)
        extended = {route.parent for route in self._routes}
        drops: list[Sum] = []
        for index, route in enumerate(self._routes):
            if route.parent is None or route.line is None:
                drops.append({})
                continue
            line, drop = feeder.lines[route.line], dict(drops[route.parent])
            # In thousandths, so that HiGHS's absolute tolerances are far below any real limit.
            for flow, impedance in ((p[index], line.r_pu_per_kw), (q[index], line.x_pu_per_kvar)):
                for variable, power in flow.items():
                    drop[variable] = drop.get(variable, 0.0) + 1e3 * impedance * power
            drops.append(self._shortened(drop))
            if not (only_falls and index in extended):
                limit_pu = feeder.generators[route.generator].max_drop_pu
                self.milp.row(drops[index].items(), high=1e3 * limit_pu)

    def _shortened(self, terms: Sum) -> Sum:
        """A long sum gets a variable of its own, or the matrix would grow with the square."""
        if len(terms) <= _LONGEST_SUM:
            return terms
        total = self.milp.variable(-math.inf)
        self.milp.row([*terms.items(), (total, -1)], 0, 0)
        return {total: 1.0}
