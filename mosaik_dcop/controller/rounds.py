"""One step's power-flow rounds with the grid, and their log."""

import time
from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mosaik_dcop.agents.traffic import delayed
from mosaik_dcop.controller.briefing.calm import served_share
from mosaik_dcop.controller.method import Proposal
from mosaik_dcop.protocol import (
    DYNAMIC_KINDS,
    Command,
    Decider,
    Decision,
    Economics,
    EnergyPlan,
    GridModel,
    Mode,
    Observation,
    Outlook,
    Plan,
    Round,
    plan_key,
)

Result = TypeVar("Result")
Dialogue = Generator[Command, Observation, Result]
"""A part of a decision that sends commands and is resumed with the grid's replies."""

_LISTED = 6


@dataclass(frozen=True, eq=False)
class Trial:
    """A plan, with the power flow and the violations that the grid found for it."""

    plan: Plan
    seen: Observation
    weighted_mw: float
    row: int | None = None
    """Its row in the log; None for the standing plan."""
    economics: Economics | None = None

    @property
    def holds(self) -> bool:
        """Whether the steady state is within its limits, whatever frequency does on the way."""
        return all(each.kind in DYNAMIC_KINDS for each in self.seen.objections)

    @property
    def needs_stages(self) -> bool:
        """Whether the steady state holds, but reaching it at once violates a frequency limit."""
        return self.holds and not self.seen.accepted


class Rounds:
    def __init__(self, model: GridModel, standing: Observation) -> None:
        self.model = model
        self.standing = self._trial(standing.plan, standing)
        self.arrival_s = np.full(len(model.buses), np.nan)
        """Per bus, when its group's last message arrives; NaN until that group has decided."""
        self.energy_plan: EnergyPlan | None = None
        self.stages = 0
        """How many stages have been applied. `standing` is the last of them."""
        self._tried: dict[bytes, Trial] = {}
        self._rounds: list[Round] = []
        self._commands = 0
        self._since = time.perf_counter()

    @property
    def last_arrival_s(self) -> float:
        return float(np.nanmax(self.arrival_s, initial=self.standing.seen.conditions.t_s))

    @property
    def has_rounds(self) -> bool:
        return bool(self._rounds)

    def attempt(self, origin: str, proposal: Proposal, by: Decider = "central") -> Dialogue[Trial]:
        """Have the grid try a proposal's plan, unless it has done so already."""
        assert proposal.plan is not None
        has_infeed = self.standing.seen.conditions.infeed_mva != 0
        key = plan_key(replace(proposal.plan, infeed_share=proposal.plan.infeed_share * has_infeed))
        if known := self._tried.get(key):
            self._log_repeat(origin, by, proposal, known)
            return replace(known, economics=proposal.economics or known.economics)
        seconds = time.perf_counter() - self._since
        seen = yield self._command(plan=proposal.plan)
        trial = self._trial(proposal.plan, seen, len(self._rounds), proposal.economics)
        self._log(origin, by, proposal, trial, seconds)
        self._tried[key] = trial
        return trial

    def apply_stage(self, stage: Trial) -> Dialogue[None]:
        """Have the grid apply an accepted plan, and go on from there within the same step."""
        self._mark_applied(stage)
        seen = yield self._command(plan=stage.plan, is_stage=True)
        self.standing, self.stages = self._trial(seen.plan, seen), self.stages + 1
        self._tried.clear()  # the same plans now cause other swings

    def log_without_plan(self, origin: str, proposal: Proposal, by: Decider = "central") -> None:
        self._log(origin, by, proposal, None, time.perf_counter() - self._since)

    def forecast(self, offsets_s: tuple[float, ...], seen: Observation) -> Dialogue[Observation]:
        if not offsets_s:
            return seen
        reply = yield self._command(forecast_s=offsets_s)
        return replace(seen, forecast=reply.forecast)

    def outlook(self) -> Dialogue[Outlook]:
        reply = yield self._command(wants_outlook=True)
        assert reply.outlook is not None
        return reply.outlook

    def conclude(self, reason: str, chosen: Trial) -> Command:
        """The step's last command, which applies `chosen`."""
        self._mark_applied(chosen)
        decision = Decision(reason, tuple(self._rounds), chosen.economics, self.energy_plan)
        return self._command(
            plan=None if chosen is self.standing else chosen.plan, decision=decision
        )

    def decider(self, trial: Trial) -> Decider:
        return "central" if trial.row is None else self._rounds[trial.row].decided_by

    def operations(self, trial: Trial) -> int:
        return int((trial.seen.plan.switch_closed != self.standing.plan.switch_closed).sum())

    def _command(self, **content: object) -> Command:
        self._commands += 1
        return Command(self.standing.seen.conditions.t_s, self._commands, **content)  # type: ignore[arg-type]

    def _trial(
        self,
        plan: Plan,
        seen: Observation,
        row: int | None = None,
        economics: Economics | None = None,
    ) -> Trial:
        served_mw = np.maximum(seen.conditions.load_mva.real, 0) * served_share(self.model, seen)
        return Trial(plan, seen, float(self.model.loads.priority @ served_mw), row, economics)

    def _mark_applied(self, trial: Trial) -> None:
        if trial.row is not None:
            self._rounds[trial.row] = replace(self._rounds[trial.row], applied=True)

    def _log_repeat(self, origin: str, by: Decider, proposal: Proposal, known: Trial) -> None:
        """The messages that led to the same plan again count, but need no row of their own."""
        assert known.row is not None
        last, traffic = self._rounds[-1], proposal.traffic
        if last.origin == origin:
            self._rounds[-1] = replace(
                last,
                messages=last.messages + traffic.messages,
                bytes=last.bytes + traffic.bytes,
                max_message_bytes=max(last.max_message_bytes, traffic.max_message_bytes),
                resent=last.resent + traffic.resent,
                delay_s=last.delay_s + traffic.elapsed_s,
                trace=last.trace + delayed(traffic.trace, last.delay_s),
            )
        elif traffic.messages:
            note = f"the plan is that of round {known.row + 1}"
            self.log_without_plan(origin, replace(proposal, note=note), by)

    def _log(
        self, origin: str, by: Decider, proposal: Proposal, trial: Trial | None, seconds: float
    ) -> None:
        traffic = proposal.traffic
        self._rounds.append(
            Round(
                origin=origin,
                proposal=self._describe(trial.seen) if trial else "no plan",
                violations=trial.seen.objections if trial else (),
                accepted=trial is not None and trial.seen.accepted,
                applied=False,
                weighted_mw=trial.weighted_mw if trial else np.nan,
                objective=proposal.objective,
                bound=proposal.bound,
                messages=traffic.messages,
                bytes=traffic.bytes,
                max_message_bytes=traffic.max_message_bytes,
                resent=traffic.resent,
                delay_s=traffic.elapsed_s,
                seconds=seconds,
                note=proposal.note,
                decided_by=by,
                trace=traffic.trace,
            )
        )
        self._since = time.perf_counter()

    def _describe(self, seen: Observation) -> str:
        """How a plan differs from the standing one, in words."""
        model, old, new = self.model, self.standing.plan, seen.plan
        live = seen.flow.bus_island >= 0
        starts = (new.source_mode != Mode.OFF) & (old.source_mode == Mode.OFF)
        stops = (new.source_mode == Mode.OFF) & (old.source_mode != Mode.OFF)
        changes: list[tuple[str, np.ndarray, Callable[[int], str]]] = [
            ("open", old.switch_closed & ~new.switch_closed, model.switches.label),
            ("close", ~old.switch_closed & new.switch_closed, model.switches.label),
            ("start", starts, lambda position: model.sources[position].name),
            ("stop", stops, lambda position: model.sources[position].name),
            ("shed", (new.load_share < 1) & live[model.loads.bus], model.loads.label),
            ("curtail", (new.infeed_share < 1) & live[model.infeeds.bus], model.infeeds.label),
        ]
        if (
            model.controls
            and (now := seen.flow.devices)
            and (was := self.standing.seen.flow.devices)
        ):
            is_set = ~np.isnan(new.control_pos) & (now.control_pos != was.control_pos)
            changes.append(("set", is_set, model.controls.label))
        parts = []
        for verb, which, label in changes:
            if len(positions := np.flatnonzero(which)):
                more = f" and {len(positions) - _LISTED} more" * (len(positions) > _LISTED)
                parts.append(f"{verb} {', '.join(map(label, positions[:_LISTED]))}{more}")
        if not parts and not np.array_equal(old.source_p_mw, new.source_p_mw, equal_nan=True):
            return "new set-points"
        return "; ".join(parts) or "no switching"
