"""Reach a plan in stages where one jump would upset an island's frequency."""

from dataclasses import dataclass, field, replace

import numpy as np

from mosaik_dcop.controller.briefing.calm import served_share
from mosaik_dcop.controller.method import Proposal
from mosaik_dcop.controller.rounds import Dialogue, Rounds, Trial
from mosaik_dcop.controller.staging.sizes import LoadSizes
from mosaik_dcop.controller.staging.transition import Transition
from mosaik_dcop.protocol import DYNAMIC_KINDS, Mode, Observation, Violation, plan_key, source_buses

STAGING_ROUNDS = 12
_CLOSE_ENOUGH = 0.1
_EQUAL_HZ = 1e-3
_FIRST_TRY = 0.85
"""The share of an island's largest step that a stage tries first. Losses add to it."""


@dataclass
class _Bisection:
    """Finds the largest part of an island's transition that keeps its frequency in limits."""

    transition: Transition
    falls: bool
    low: float
    high: float = 1.0
    part: float = 0.0
    enough: float = np.inf
    """An accepted part this large is taken as it is, since the step has stages to spare."""
    lead: int | None = None
    """The load that the first try picks up alone, because it is larger than a usual stage."""
    excess: dict[float, float] = field(default_factory=dict)
    """For each part whose steady state held, by how much it violates the frequency limits."""

    @property
    def is_done(self) -> bool:
        is_close = self.high - self.low <= _CLOSE_ENOUGH * max(abs(self.low), abs(self.high))
        return is_close or (self.low >= self.enough and self.excess.get(self.low) == 0)

    def learn(self, seen: Observation) -> None:
        objections = _within(self.transition.inside, seen)
        dynamic = [each for each in objections if each.kind in DYNAMIC_KINDS]
        if len(dynamic) == len(objections):
            self.excess[self.part] = _excess(dynamic)
        goes_too_far = _falls(dynamic) == self.falls if dynamic else bool(objections)
        if goes_too_far:
            self.high = self.part
        else:
            self.low = self.part
        self.part = (self.low + self.high) / 2

    def best(self) -> float | None:
        """The largest part that is accepted, else the one with the least violation.

        None keeps a dark island dark, where every way to start it violates a limit.
        """
        if not self.excess:
            return None if self.transition.starts_black else 0.0
        least = min(self.excess.values())
        if least > 0 and self.transition.starts_black:
            return None
        slack = _EQUAL_HZ if least > 0 else 0
        mildest = [part for part, excess in self.excess.items() if excess <= least + slack]
        return max(mildest) if least == 0 else min(mildest, key=abs)


def with_idle_sources(rounds: Rounds, goal: Trial, sizes: LoadSizes) -> Dialogue[Trial]:
    """The goal, with all sources running in each island that has a load too large for the rest."""
    model, island, mode = rounds.model, goal.seen.flow.bus_island, goal.seen.plan.source_mode
    assert model.staging is not None
    of_source, of_load = island[source_buses(model)], island[model.loads.bus]
    running_mw = np.where(mode != Mode.OFF, model.staging.source_step_mw, 0)
    step_mw = np.bincount(of_source + 1, running_mw, len(mode) + 1)[of_load + 1]
    is_new = served_share(model, goal.seen) > served_share(model, rounds.standing.seen)
    is_large = is_new & (sizes.first_part_mw(goal.seen) > _FIRST_TRY * step_mw)
    starts = (mode == Mode.OFF) & goal.seen.conditions.source_available
    if not (starts := starts & np.isin(of_source, of_load[is_large])).any():
        return goal
    plan = replace(
        goal.plan,
        source_mode=np.where(starts, Mode.FOLLOWING, goal.plan.source_mode).astype(np.int8),
        source_p_mw=np.where(starts, 0.0, goal.plan.source_p_mw),
    )
    pooled = yield from rounds.attempt("stage", Proposal(plan, economics=goal.economics))
    return pooled if pooled.holds else goal


def in_stages(rounds: Rounds, goal: Trial, sizes: LoadSizes | None) -> Dialogue[Trial | None]:
    """Apply as many stages as the step has room for, and return the last, which is not applied.

    None says that an island has refused a load by itself. `sizes` then knows of it.
    """
    assert rounds.model.staging is not None
    while True:
        stages_left = rounds.model.staging.stages - rounds.stages
        if (stage := (yield from next_stage(rounds, goal, stages_left, sizes))) is None:
            return None
        is_last = stages_left <= 1 or plan_key(stage.plan) == plan_key(goal.plan)
        if is_last or not stage.seen.accepted or not _moves(rounds.standing.seen, stage.seen):
            return stage
        yield from rounds.apply_stage(stage)


def next_stage(
    rounds: Rounds, goal: Trial, stages_left: int = 1, sizes: LoadSizes | None = None
) -> Dialogue[Trial | None]:
    """As much of the goal as each island takes at once. All islands search in the same rounds."""
    formers = dict.fromkeys(each.position for each in goal.seen.objections)
    searches = [_search(rounds, goal, former, stages_left) for former in formers]

    def attempt(parts: list[float | None]) -> Dialogue[Trial]:
        plan = goal.plan
        for search, part in zip(searches, parts, strict=True):
            plan = search.transition.write(plan, part)
        return (yield from rounds.attempt("stage", Proposal(plan)))

    for number in range(STAGING_ROUNDS):
        if not (active := [search for search in searches if not search.is_done]):
            break
        trial = yield from attempt([s.best() if s.is_done else s.part for s in searches])
        for search in active:
            search.learn(trial.seen)
        if number == 0 and _refuses_a_load(active, rounds, sizes):
            return None
    stage = yield from attempt([search.best() for search in searches])
    # The standing plan may breach the limits itself, after a fault or while an island recovers.
    sound = [trial for trial in (stage, rounds.standing, goal) if trial.holds]
    least = min(_excess(trial.seen.objections) for trial in sound)
    slack = _EQUAL_HZ if least > 0 else 0
    return next(trial for trial in sound if _excess(trial.seen.objections) <= least + slack)


def _refuses_a_load(searches: list[_Bisection], rounds: Rounds, sizes: LoadSizes | None) -> bool:
    """Whether an island at rest has just refused a load by itself. If so, `sizes` learns it."""
    refuses, seen = False, rounds.standing.seen
    for search in searches:
        if search.lead is None or search.low or not any(search.excess.values()):
            continue
        transition = search.transition
        if transition.starts_black:  # the load may fit once lines and transformers are live
            search.high, search.excess = 0.0, {0.0: 0.0}
        elif sizes and (transition.is_idle or (not rounds.stages and sizes.is_at_rest(seen))):
            sizes.refuse(seen, transition.inside, search.lead)
            refuses = True
    return refuses


def _search(rounds: Rounds, goal: Trial, former: int, stages_left: int) -> _Bisection:
    model, standing = rounds.model, rounds.standing.seen
    dynamic = [each for each in goal.seen.objections if each.position == former]
    falls = _falls(dynamic)
    transition = Transition(model, standing, goal.seen, former, falls, is_last=stages_left <= 1)
    # Only an island that violates a limit already may drop load that it has now.
    if any(each.kind != "rocof" for each in _within(transition.inside, standing)):
        return _Bisection(transition, falls, low=-1.0, excess={1.0: _excess(dynamic)})
    usual = _FIRST_TRY * transition.step_mw / max(transition.change_mw, 1e-12)
    lead, lead_part = transition.next_load()
    first = min(max(usual, lead_part), 1.0)
    search = _Bisection(transition, falls, low=0.0, part=first)
    search.lead = lead if lead_part > usual or first == lead_part else None
    if usual * stages_left >= 2 and _takes_load(transition, first):
        search.enough = first
    return search


def _takes_load(transition: Transition, part: float) -> bool:
    return part == 1 or transition.done_at(part) > 0


def _moves(before: Observation, after: Observation) -> bool:
    """Whether a stage changes any load, infeed or island."""
    return not (
        np.array_equal(before.flow.bus_island, after.flow.bus_island)
        and all(
            np.allclose(getattr(before.plan, key), getattr(after.plan, key), rtol=0, atol=1e-4)
            for key in ("load_share", "load_response", "infeed_share")
        )
    )


def _within(inside: np.ndarray, seen: Observation) -> list[Violation]:
    return [each for each in seen.objections if inside[each.bus]]


def _falls(dynamic: list[Violation]) -> bool:
    """Whether the island has too much load rather than too little."""
    worst = max(dynamic, key=lambda each: (each.kind == "rocof", abs(each.value - each.limit)))
    return worst.value < worst.limit


def _excess(dynamic: list[Violation] | tuple[Violation, ...]) -> float:
    """In Hz, with RoCoF counted for one second."""
    return sum(abs(each.value - each.limit) for each in dynamic)
