"""One island's rounds within a step: schedule, hear the power flow, and correct."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mosaik_dcop.agents import AgentTimeoutError, Links, Traffic
from mosaik_dcop.control.dispatch.feedback import Feedback
from mosaik_dcop.control.dispatch.island import Island
from mosaik_dcop.control.dispatch.options import Options
from mosaik_dcop.control.dispatch.translation import Setting, Terms, Translation
from mosaik_dcop.errors import InputError, MosaikDcopError, TooLargeError
from mosaik_dcop.protocol import Observation
from mosaik_dcop.solvers import dispatch
from mosaik_dcop.solvers.solution import Solution

_ON_SCHEDULE_STEPS = 0.9
_SMALL_CORRECTION = 0.02  # of the island's size
_ROUNDS_TO_RECONSIDER = 2  # after these, shed load stays shed, so that the rounds end


class Scheduler:
    def __init__(
        self,
        island: Island,
        seen: Observation,
        load_share: np.ndarray,
        stated_percent: np.ndarray,
        options: Options,
        links: Links,
    ) -> None:
        self.island, self._options, self._links = island, options, links
        self._feedback = Feedback(island, seen, stated_percent)
        self._most_share = self._share = load_share[island.loads]
        serves_all = np.array_equal(seen.plan.load_share[island.loads], self._most_share)
        self._network_holds = serves_all and not self._is_objected_to(seen)
        self._strict, self._rounds, self._error_mw = True, 0, np.inf
        self.setting: Setting | None = None
        self.solution: Solution | None = None
        """Of the whole horizon; a correction of the first period does not replace it."""
        self.traffic, self.note, self.is_done = Traffic(), "", False

    def schedule(self) -> None:
        """Find this round's setting. If there is none, the last one stays."""
        self.traffic, self._rounds = Traffic(), self._rounds + 1
        if self._correct():
            return
        if self._rounds <= _ROUNDS_TO_RECONSIDER:
            self._share = self._most_share
        for terms, note in self._concessions():
            if found := self._solve(terms):
                self.setting, self.solution = found
                self.note = "; ".join(
                    filter(None, (self._shedding_note(), note, *self.solution.notes))
                )
                return
            self._strict = False
        name = self.island.model.sources[self.island.former].name
        self.note, self.is_done = f"no dispatch meets the limits in the island of {name}", True

    def hear(self, seen: Observation) -> None:
        """Learn from the power flow of the last setting, and decide whether it will do."""
        island = self.island
        if self.setting is None or island.former in seen.flow.diverged:
            self.is_done = True
            return
        cut_mw = self._feedback.learn(seen, self._strict)
        off_mw = abs(seen.flow.source_mva.real[island.sources].sum() - self.setting.source_mw.sum())
        self._error_mw = off_mw + 4 * cut_mw
        self.is_done = not cut_mw and off_mw <= _ON_SCHEDULE_STEPS * island.step_mw

    def _correct(self) -> bool:
        """Meet a small error close to the last setting, in the first period alone.

        A fresh schedule could jump to another valve point, with other losses and a new error.
        """
        island, last = self.island, self.setting
        is_first_retry = len(island.discount) == 1 and self._rounds <= _ROUNDS_TO_RECONSIDER
        if last is None or is_first_retry or self._error_mw > _SMALL_CORRECTION * island.size_mw:
            return False
        near = last.source_mw, self._error_mw + 2 * island.step_mw
        if found := self._solve(Terms(1, self._share, self._limit_mw(), near=near)):
            self.setting = replace(found[0], price_per_mwh=last.price_per_mwh)
        return found is not None

    def _concessions(self) -> Iterator[tuple[Terms, str]]:
        """Ever easier problems, each to be tried if the one before has no schedule."""
        periods, limit_mw = len(self.island.discount), self._feedback.limit_mw
        if self._strict and (self._feedback.strict_limit_mw < limit_mw).any():
            yield Terms(periods, self._share, self._feedback.strict_limit_mw), ""
        yield Terms(periods, self._share, limit_mw), ""
        if periods > 1:
            later = Terms(periods, self._share, limit_mw, may_shed_later=True)
            yield later, "the forecast demand cannot all be met"
        self._shed()
        if periods > 1 and not np.array_equal(later.load_share, self._share):
            yield replace(later, load_share=self._share), ""
        yield Terms(1, self._share, limit_mw), ""
        dropping = Terms(1, self._share, limit_mw, may_drop=True)
        yield dropping, "a source goes below its minimum, or down faster than its ramp"

    def _shed(self) -> None:
        """Keep the loads of most weight. A network that now carries them all is not in the way."""
        limit_mw = self._feedback.limit_mw + (np.inf if self._network_holds else 0)
        if found := self._solve(Terms(1, self._share, limit_mw, may_shed_now=True, may_drop=True)):
            self._share = found[0].load_share

    def _solve(self, terms: Terms) -> tuple[Setting, Solution] | None:
        translation = Translation(self.island, self._feedback, terms)
        try:
            solution = dispatch.solve(translation.problem, self._options, self._links)
        except (AgentTimeoutError, InputError, TooLargeError):
            raise
        except MosaikDcopError as error:  # there is no schedule, or none was found
            self.traffic += getattr(error, "traffic", Traffic())
            return None
        self.traffic += solution.traffic
        return translation.setting(solution), solution

    def _limit_mw(self) -> np.ndarray:
        return self._feedback.strict_limit_mw if self._strict else self._feedback.limit_mw

    def _shedding_note(self) -> str:
        shed_mw = self.island.demand_mw[:, 0] @ (self._most_share - self._share)
        return f"{shed_mw:.4g} MW is shed by priority" if shed_mw > 0 else ""

    def _is_objected_to(self, seen: Observation) -> bool:
        return any(seen.flow.bus_island[each.bus] == self.island.former for each in seen.objections)
