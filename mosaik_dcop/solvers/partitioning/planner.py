"""Search for the best partition whose exact branch flow keeps the limits.

The whole programme chooses a topology. With that fixed, loads and set-points are settled, and
tangent cuts added, until model and exact flow agree. The cuts stay for the next topology.
"""

from collections import defaultdict
from dataclasses import astuple, dataclass, replace

import numpy as np

from mosaik_dcop.solvers.milp import Answer, Budget
from mosaik_dcop.solvers.partitioning.bilp import Bilp
from mosaik_dcop.solvers.partitioning.flow import BranchFlow, branch_flow
from mosaik_dcop.solvers.partitioning.physics import Physics
from mosaik_dcop.solvers.partitioning.problem import Partition, Problem, Readings

TOLERANCE_PU = 2e-6
_GAP = 2e-4
_ROUGH = 25
_FEW_SWITCHES = 25
_TOPOLOGIES = 4
_SETTLING_PASSES = 40
_BETTER = 0.5
"""Half a switching operation."""


@dataclass(frozen=True, eq=False)
class Candidate:
    partition: Partition
    score: float
    values: np.ndarray


class Planner:
    def __init__(self, problem: Problem, budget: Budget) -> None:
        self.problem = problem
        self.bilp = bilp = Bilp(problem)
        self.physics = Physics(bilp)
        worth = problem.loads.worth[problem.loads.worth > 0] / bilp.operation_worth
        self.resolution = max(min(_GAP * worth.sum(), worth.min(initial=np.inf) / 2), _BETTER)
        """Scores closer than this count as equal. It is less than any one load is worth."""
        self._budget = replace(budget, absolute_gap=self.resolution)
        self.low, self.high = problem.low, problem.high
        self.bound = np.inf
        """On the score, under the limits with which the whole programme was last solved."""
        self._banned_bound = -np.inf
        """On the topologies that were given up without a proof that they are infeasible."""
        self.timed_out = False
        self._topology = np.r_[bilp.live, *bilp.arcs.values(), bilp.forms]
        self._integers = np.unique(np.r_[self._topology, bilp.follows, bilp.connected])
        self._deviations = self._add_deviations()

    def set_limits(self, low: Readings, high: Readings) -> None:
        self.low, self.high = low, high
        self.physics.set_limits(low, high)

    def first(self, standing: BranchFlow | None) -> Candidate | None:
        """A quick plan: what an external grid feeds stays as it is; if nothing, ties stay open."""
        problem, arcs, held = self.problem, self.bilp.arcs, {}
        if standing:
            on_grid = (standing.feeding >= 0) & problem.sources.external[standing.former]
            for vertex in np.flatnonzero(on_grid):
                if (section := standing.feeding[vertex]) in arcs:
                    held[arcs[section][int(problem.sections.one[section] == vertex)]] = 1.0
        if not problem.sources.external.any():
            held = {arc: 0.0 for k in arcs if not problem.sections.closed[k] for arc in arcs[k]}
        rough = replace(self._budget, nodes=1, absolute_gap=_ROUGH * self.resolution)
        answer = self._solve(held, rough)
        return None if answer.values is None else self.settle(answer.values, rough)

    def improve(self, best: Candidate | None) -> Candidate | None:
        """Solve the whole programme until it promises no more than its plan keeps."""
        for _ in range(_TOPOLOGIES if best else 4 * _TOPOLOGIES):
            if best and self.serves_all(best):
                break
            answer = self._solve({}, self._budget, best)
            self.bound = max(answer.bound, self._banned_bound)
            if answer.values is None or (best and answer.objective < best.score + self.resolution):
                break
            best = self._better(best, answer.values)
            if best and best.score > answer.objective - self.resolution:
                break
        return best and self._with_fewer_operations(best)

    def serves_all(self, candidate: Candidate) -> bool:
        return bool((candidate.partition.share[self.problem.loads.worth > 0] > 1 - 1e-9).all())

    def refit(self, candidate: Candidate) -> Candidate | None:
        """The best loads for the same topology, after the limits have changed."""
        answer = self._solve(_held(candidate.values, self._topology), self._budget, candidate)
        return None if answer.values is None else self.settle(answer.values, self._budget)

    def _with_fewer_operations(self, best: Candidate) -> Candidate:
        """The second objective alone: the loads that are connected stay so."""
        loads = self.problem.loads
        held = _held(best.values, self.bilp.connected[(loads.worth > 0) & (loads.least_share > 0)])
        if len(self.bilp.arcs) > _FEW_SWITCHES and not self.serves_all(best):
            # A tight fit of loads rarely suits other ties, and proving so takes long.
            unused = ~self.problem.sections.closed & ~best.partition.closed
            held |= {arc: 0.0 for k, arcs in self.bilp.arcs.items() if unused[k] for arc in arcs}
        for _ in range(_TOPOLOGIES):
            if self.bound < best.score + _BETTER:
                break
            answer = self._solve(held, replace(self._budget, absolute_gap=_BETTER), best)
            if answer.values is None or answer.objective < best.score + _BETTER:
                break
            best = self._better(best, answer.values) or best
            if best.score > answer.objective - _BETTER:
                break
        return best

    def _better(self, best: Candidate | None, values: np.ndarray) -> Candidate | None:
        found = self.settle(values, self._budget)
        if found is None:
            left = self._solve(_held(values, self._topology), replace(self._budget, nodes=1))
            self._banned_bound = max(self._banned_bound, left.bound)
            self.bilp.ban(self.bilp.partition(values), with_loads=False)
        return found if best is None or (found and found.score > best.score) else best

    def settle(self, values: np.ndarray, budget: Budget) -> Candidate | None:
        """Loads and set-points for this topology with which the exact flow keeps the limits."""
        flow, stiffness = None, 0.0
        for _ in range(_SETTLING_PASSES):
            dispatched = self._dispatch(values, flow, stiffness)
            if dispatched is None:
                dispatched = self._solve(_held(values, self._topology), budget).values
                if dispatched is None:
                    return None
                values = dispatched
                continue
            values, partition = dispatched, self.bilp.partition(dispatched)
            flow = branch_flow(self.problem, partition)
            if flow is None:
                self.physics.cut_off(values)
                continue
            self.physics.cut_at(flow)
            if self._keeps_limits(flow):
                score = sum(gain * values[each] for each, gain in self.bilp.gains.items())
                return Candidate(partition, score, values)
            burnt = values[self.physics.squared_i] - np.nan_to_num(flow.readings.current_pu) ** 2
            if abs(self.problem.sections.z_pu) @ burnt > TOLERANCE_PU:
                stiffness = max(4 * stiffness, 2.0)
        return None

    def _keeps_limits(self, flow: BranchFlow) -> bool:
        return not any(
            ((value < low - TOLERANCE_PU) | (value > high + TOLERANCE_PU)).any()
            for value, low, high in zip(
                *map(astuple, (flow.readings, self.low, self.high)), strict=True
            )
        )

    def _dispatch(
        self, values: np.ndarray, flow: BranchFlow | None, stiffness: float
    ) -> np.ndarray | None:
        """With all binaries held: little curtailment, usual set-points, and low losses.

        The cone lets the model burn a surplus in losses that do not exist. `stiffness` prices
        whatever lies above the tangent at `flow`, which stops that and leaves real losses alone.
        """
        bilp, loads, size_pu = self.bilp, self.problem.loads, abs(self.problem.sections.z_pu)
        extra: dict[int, float] = defaultdict(float, dict.fromkeys(self._deviations, -1.5))
        for share, demand_pu in zip(bilp.share, loads.demand_pu, strict=True):
            extra[share] += abs(demand_pu)
        for section, squared_i in enumerate(self.physics.squared_i):
            extra[squared_i] -= size_pu[section]
        if flow and stiffness:
            for section, slope in enumerate(self.physics.slopes(flow)):
                for variable, factor in self.physics.excess_terms(section, slope):
                    extra[variable] -= stiffness * size_pu[section] * factor
        usual = np.array([bilp.gains.get(variable, 0.0) for variable in extra])
        bilp.milp.set_gains([*extra], usual + np.array([*extra.values()]))
        answer = self._solve(
            _held(values, self._integers), replace(self._budget, absolute_gap=1e-6)
        )
        bilp.milp.set_gains([*extra], usual)
        return answer.values

    def _add_deviations(self) -> list[int]:
        """Variables for how far each source is from its usual output."""
        bilp, sources, deviations = self.bilp, self.problem.sources, []
        for source in np.flatnonzero(~sources.external):
            usual_pu = sources.usual_pu[source]
            for output, usual in zip(
                bilp.output[source], (usual_pu.real, usual_pu.imag), strict=True
            ):
                deviations.append(deviation := bilp.milp.variable())
                for sign in (1, -1):
                    terms = [(deviation, 1), (output, sign), (bilp.follows[source], -sign * usual)]
                    bilp.milp.row(terms, low=0)
        return deviations

    def _solve(
        self, held: dict[int, float], budget: Budget, start: Candidate | None = None
    ) -> Answer:
        known = _held(start.values, self._integers) if start else None
        with self.bilp.milp.holding(held):
            answer = self.bilp.milp.solve(budget, known)
        self.timed_out |= answer.timed_out
        return answer


def _held(values: np.ndarray, variables: np.ndarray) -> dict[int, float]:
    return dict(zip(variables.tolist(), values[variables].round().tolist(), strict=True))
