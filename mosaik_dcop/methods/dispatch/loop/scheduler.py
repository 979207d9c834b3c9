"""One island's rounds within a step: schedule, read the power flow, and correct."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from mosaik_dcop.agents import AgentTimeoutError, Links, Traffic
from mosaik_dcop.errors import InfeasibleError, InputError, MosaikDcopError, TooLargeError
from mosaik_dcop.methods.dispatch import solver as dispatch
from mosaik_dcop.methods.dispatch.loop.feedback import Feedback
from mosaik_dcop.methods.dispatch.loop.island import DispatchIsland
from mosaik_dcop.methods.dispatch.loop.settings import DispatchSettings
from mosaik_dcop.methods.dispatch.loop.translation import IslandProblem, ProblemVariant, SetPoints
from mosaik_dcop.methods.dispatch.solver.prices import solve_by_prices
from mosaik_dcop.methods.dispatch.solver.prices.shortfall import NoScheduleError
from mosaik_dcop.methods.solution import Solution
from mosaik_dcop.protocol import VOLTAGE_KINDS, Observation, Violation

_ON_SCHEDULE_STEPS = 0.9
_SMALL_CORRECTION = 0.02  # of the island's size
_ROUNDS_TO_RECONSIDER = 2  # after these, shed load stays shed, so that the rounds end
_MOST_RETREATS = 6
_LEAST_CURE = 0.125


class Scheduler:
    def __init__(
        self,
        island: DispatchIsland,
        seen: Observation,
        load_share: np.ndarray,
        stated_percent: np.ndarray,
        options: DispatchSettings,
        links: Links,
        earlier: Traffic,
    ) -> None:
        """`earlier` is traffic that counts for the first round."""
        self._earlier = earlier
        self.island, self._options, self._links, self._before = island, options, links, seen
        self._feedback = Feedback(island, seen, stated_percent)
        self._most_share = self._share = load_share[island.loads]
        self.was_sound = not self._objections(seen)
        self._cure, self._rounds, self._error_mw = 1.0, 0, np.inf
        """`_cure` is the share of each tolerated overload that the schedule tries to remove."""
        self._reach_mw, self._retreats = np.inf, 0
        """How far a source may move from its earlier output, and how often that was narrowed."""
        self._solver_note = ""
        """Why the algorithm gave up on a problem that may have had a schedule."""
        self.setting: SetPoints | None = None
        """None leaves the island as it was."""
        self.solution: Solution | None = None
        """Of the whole horizon; a correction of the first period does not replace it."""
        self.traffic, self.note, self.is_done = Traffic(), "", False

    def schedule(self) -> None:
        """Find this round's set-points, or give up."""
        self.traffic, self._rounds = Traffic() if self._rounds else self._earlier, self._rounds + 1
        if self._correct():
            return
        if self._rounds <= _ROUNDS_TO_RECONSIDER:
            self._share = self._most_share
        for terms, note in self._retreat() if self._retreats else self._relaxations():
            if found := self._solve(terms):
                self.setting, self.solution = found
                notes = self._shedding_note(), note, *self.solution.notes, self._solver_note
                self.note = "; ".join(filter(None, notes))
                return
        failure = f"no new dispatch meets the limits in the island of {self.island.name}"
        self.note, self.is_done = "; ".join(filter(None, (failure, self._solver_note))), True
        if self.was_sound:
            self.setting = self.solution = None

    def learn(self, seen: Observation) -> None:
        """Learn from the power flow of the last set-points, and decide whether they will do."""
        assert self.setting is not None
        island, objections = self.island, self._objections(seen)
        if self.was_sound and (
            non_dc := [v for v in objections if not self._feedback.can_express(v)]
        ):
            self._narrow_reach(non_dc, self.setting.source_mw)
        if island.former in seen.flow.diverged:
            self.is_done = not self.was_sound
            return
        cut_mw = self._feedback.learn(seen, strict=self._cure == 1)
        made_mw = seen.flow.source_mva.real[island.sources].sum()
        off_mw = abs(made_mw - self.setting.source_mw.sum())
        is_off = off_mw > _ON_SCHEDULE_STEPS * island.step_mw
        self._error_mw = np.inf if objections and self._retreats else off_mw + 4 * cut_mw
        self.is_done = not (cut_mw or is_off or (objections and self._retreats))

    def _narrow_reach(self, violations: list[Violation], tried_mw: np.ndarray) -> None:
        """After violations that the DC model lacks, let the sources move less than they did."""
        before, share = self._before.flow, 0.5
        for each in violations:
            if each.kind in VOLTAGE_KINDS and (
                moved_pu := before.vm_pu[each.position] - each.value
            ):
                share = min(share, 0.9 * (before.vm_pu[each.position] - each.limit) / moved_pu)
        moved_mw = abs(tried_mw - before.source_mva.real[self.island.sources]).max()
        self._reach_mw = share * min(moved_mw, self._reach_mw)
        self._retreats, self._error_mw = self._retreats + 1, np.inf
        self._cure = 0.0

    def _correct(self) -> bool:
        """Meet a small error close to the last set-points, in the first period alone.

        A fresh schedule could jump to another valve point, with other losses and a new error.
        """
        island, last = self.island, self.setting
        is_first_retry = len(island.discount) == 1 and self._rounds <= _ROUNDS_TO_RECONSIDER
        if last is None or is_first_retry or self._error_mw > _SMALL_CORRECTION * island.size_mw:
            return False
        near = last.source_mw, self._error_mw + 2 * island.step_mw
        if found := self._solve(
            ProblemVariant(1, self._share, self._feedback.curing_mw(self._cure), near=near)
        ):
            self.setting = replace(found[0], price_per_mwh=last.price_per_mwh)
        return found is not None

    def _retreat(self) -> Iterator[tuple[ProblemVariant, str]]:
        """The problem with the sources held near their earlier outputs, while tries are left."""
        if self._retreats <= _MOST_RETREATS and self._reach_mw >= self.island.step_mw:
            near = self._before.flow.source_mva.real[self.island.sources], self._reach_mw
            note = "voltage or reactive power keeps the sources near their last outputs"
            yield ProblemVariant(1, self._share, self._feedback.limit_mw, near=near), note

    def _relaxations(self) -> Iterator[tuple[ProblemVariant, str]]:
        """Ever easier problems, each to be tried if the one before has no schedule."""
        periods, limit_mw = len(self.island.discount), self._feedback.limit_mw
        uncured = "an overload that the healthy grid has too cannot be cured in full"
        while self._cure and (self._feedback.strict_limit_mw < limit_mw).any():
            terms = ProblemVariant(periods, self._share, self._feedback.curing_mw(self._cure))
            yield terms, "" if self._cure == 1 else uncured
            self._cure = self._cure / 2 if self._cure > _LEAST_CURE else 0.0
        yield ProblemVariant(periods, self._share, limit_mw), "" if self._cure else uncured
        later = ProblemVariant(periods, self._share, limit_mw, may_shed_later=True)
        if periods > 1:
            yield later, "the forecast demand cannot all be met"
        has_shed = self._shed()
        if has_shed and periods > 1:
            yield replace(later, load_share=self._share), ""
        if has_shed or periods > 1:
            yield ProblemVariant(1, self._share, limit_mw), ""
        dropping = ProblemVariant(1, self._share, limit_mw, may_drop=True)
        yield dropping, "a source goes below its minimum, or down faster than its ramp"

    def _shed(self) -> bool:
        """Keep the loads of most weight, and say whether any had to go."""
        limit_mw, before = self._feedback.limit_mw, self._share
        terms = ProblemVariant(1, before, limit_mw, may_shed_now=True, may_drop=True)
        # Where the network has just carried all load, only a lack of supply is a reason to shed.
        served_all = np.array_equal(self._before.plan.load_share[self.island.loads], before)
        if self.was_sound and served_all:
            supply_only = ProblemVariant(1, before, np.full(len(limit_mw), np.inf), may_drop=True)
            if self._solve(supply_only):
                return False
        if found := self._solve(terms):
            self._share = found[0].load_share
        return not np.array_equal(before, self._share)

    def _solve(self, terms: ProblemVariant) -> tuple[SetPoints, Solution] | None:
        translation = IslandProblem(self.island, self._feedback, terms)
        by_prices = self._options.algorithm == "prices"
        solve = partial(solve_by_prices, explain=False) if by_prices else dispatch.solve
        try:
            solution = solve(translation.problem, self._options, self._links)
        except (AgentTimeoutError, InputError):
            raise
        except TooLargeError as error:
            raise TooLargeError(
                f"controller.dispatch: the island of {self.island.name} is too large in steps of "
                f"{self.island.step_mw:g} MW: {error}"
            ) from error
        except InfeasibleError as error:
            self.traffic += error.traffic if isinstance(error, NoScheduleError) else Traffic()
            return None
        except MosaikDcopError as error:
            self._solver_note = str(error)
            return None
        self.traffic += solution.traffic
        return translation.setting(solution), solution

    def _shedding_note(self) -> str:
        shed_mw = self.island.demand_mw[:, 0] @ (self._most_share - self._share)
        return f"{shed_mw:.4g} MW is shed by priority" if shed_mw > 0 else ""

    def _objections(self, seen: Observation) -> list[Violation]:
        return [v for v in seen.objections if seen.flow.bus_island[v.bus] == self.island.former]
