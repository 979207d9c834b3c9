"""`controller.method: restoration`: the regions agree on feeder trees by D²ADP."""

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from mosaik_dcop.agents import Traffic
from mosaik_dcop.control.method import Method, Proposal, Situation
from mosaik_dcop.control.network import Choice, Network
from mosaik_dcop.control.restoration.regions import regions_of
from mosaik_dcop.control.restoration.translation import Translation
from mosaik_dcop.control.restoration.voltage import limit_for_voltage
from mosaik_dcop.control.settings import ControllerSettings
from mosaik_dcop.control.tightening import Capacities
from mosaik_dcop.protocol import GridModel, Observation
from mosaik_dcop.solvers.restoration import Options
from mosaik_dcop.solvers.restoration.restore import levelled, restore

_PATIENCE = 5
_EARLIER_STAGES = 6
_LOW_VOLTAGE = ("undervoltage", "diverged")


class Restoration(Method):
    def __init__(self, model: GridModel, settings: ControllerSettings) -> None:
        super().__init__(model, settings)
        own = settings.restoration
        self.distributed = own.algorithm != "central"
        self._regions = regions_of(model, own.regions)
        self._options = Options(
            algorithm=own.algorithm, iterations=own.iterations, gap=own.gap, patience=_PATIENCE
        )

    def propose(self, situation: Situation) -> Generator[Proposal, Observation, None]:
        """Start from the present trees, which needs the least switching.

        A capacity that was tightened for voltage suits only the trees on which it was found. So
        after a low voltage, or if an external grid leaves load unserved, the agents start afresh
        from levelled trees: first holding them, then free to change them. The controller applies
        the best plan that held.
        """
        network = situation.network
        agents = _Agents(situation, Translation(network, self._regions), self._options)
        present = _Attempt(Capacities(network), network.present_choice().closed)
        while present.goes_on and not present.saw_low_voltage:
            yield from agents.try_once(present)
        has_grid = any(unit.external for unit in network.units)
        may_gain = present.saw_low_voltage or (has_grid and not agents.served_all)
        if may_gain and self._options.algorithm == "d2adp-plus":
            yield from self._from_levelled_trees(situation, agents)
        while present.goes_on and not agents.served_all:
            yield from agents.try_once(present)

    def _from_levelled_trees(
        self, situation: Situation, agents: "_Agents"
    ) -> Generator[Proposal, Observation, None]:
        def holding(closed: np.ndarray) -> _Attempt:
            capacities = Capacities(situation.network)
            capacities.edge_mw[~closed] = 0
            return _Attempt(capacities, closed, holds_trees=True)

        *earlier, final = agents.levelled_stages()
        for attempt in (holding(final), _Attempt(Capacities(situation.network), final)):
            while attempt.goes_on and not agents.served_all:
                yield from agents.try_once(attempt)
        if agents.served_all:
            # An earlier stage may do as well with less switching.
            for closed in earlier[1 : 1 + _EARLIER_STAGES]:
                if (yield from agents.try_once(holding(closed))):
                    break


@dataclass
class _Attempt:
    """A line of proposals, each within the capacities that the earlier ones' violations left."""

    capacities: Capacities
    closed: np.ndarray
    holds_trees: bool = False
    goes_on: bool = True
    saw_low_voltage: bool = False

    def learn(self, network: Network, choice: Choice, verdict: Observation) -> None:
        self.closed = choice.closed
        self.saw_low_voltage |= any(each.kind in _LOW_VOLTAGE for each in verdict.objections)
        if self.holds_trees and limit_for_voltage(
            self.capacities.edge_mw, network, choice, verdict
        ):
            others = tuple(each for each in verdict.violations if each.kind != "undervoltage")
            self.capacities.tighten(choice, replace(verdict, violations=others))
        else:
            self.goes_on = not verdict.accepted and self.capacities.tighten(choice, verdict)


class _Agents:
    def __init__(self, situation: Situation, translation: Translation, options: Options) -> None:
        self._situation, self._translation, self._options = situation, translation, options
        self._unreported = Traffic()
        self._first_bound: float | None = None
        self.served_all = False
        """A plan has held that meets the bound found before any tightening."""

    def try_once(self, attempt: _Attempt) -> Generator[Proposal, Observation, bool]:
        """Propose a plan, and tighten by the verdict. True if the plan holds and none is better."""
        situation, translation = self._situation, self._translation
        problem = translation.problem(attempt.capacities, attempt.closed)
        result = restore(problem, self._options, situation.links, translation.sites)
        choice = translation.choice(result, attempt.capacities)
        worth, bound = result.history[-1]
        if self._first_bound is None:
            self._first_bound = bound
        traffic, self._unreported = self._unreported + result.traffic, Traffic()
        plan = situation.network.project(choice)
        verdict = yield Proposal(plan, worth, bound, traffic, " ".join(result.notes))
        attempt.learn(situation.network, choice, verdict)
        is_best = verdict.accepted and worth >= (1 - self._options.gap - 1e-9) * self._first_bound
        self.served_all |= is_best
        return is_best

    def levelled_stages(self) -> list[np.ndarray]:
        """Which edges are closed, from the present trees to the most level ones."""
        network, translation = self._situation.network, self._translation
        problem = translation.problem(Capacities(network), network.present_choice().closed)
        stages, self._unreported = levelled(problem, self._situation.links, translation.sites)
        return [np.isin(np.arange(len(network.edges)), list(edges)) for edges in stages]
