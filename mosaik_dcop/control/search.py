"""Run a method: its proposals against the grid, group by group, for a bounded number of rounds."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mosaik_dcop.agents import AgentTimeoutError, Links
from mosaik_dcop.control.communication import Communication, Group
from mosaik_dcop.control.deliberation import DYNAMIC, Deliberation, Dialogue, Trial
from mosaik_dcop.control.method import Method, Proposal, Situation
from mosaik_dcop.protocol import Observation

Pick = Callable[[list[Trial]], Trial]


def search(
    talk: Deliberation,
    name: str,
    method: Method,
    communication: Communication,
    start: Trial,
    pick: Pick,
) -> Dialogue[Trial | None]:
    """The plan that `pick` takes from those that hold, else the last one tried, else None."""
    conditions, began_s = start.seen.conditions, talk.delay_s
    groups = [Group(np.ones(len(talk.model.buses), bool), Links())]
    if method.distributed:
        groups = communication.groups(conditions, conditions.t_s + began_s)
    result, slowest_s = None, began_s
    for group in groups:
        talk.delay_s = began_s  # groups work at the same time
        try:
            trials = yield from _rounds(talk, name, method, group, result or start)
        except AgentTimeoutError as timeout:
            talk.remark(name, Proposal(None, traffic=timeout.traffic, note=str(timeout)))
            return (
                yield from search(talk, name, method, communication, result or start, pick)
            ) or result
        sound = [trial for trial in trials if _verdict(trial.seen, group).accepted]
        result = pick(sound) if sound else trials[-1] if trials else result
        slowest_s = max(slowest_s, talk.delay_s)
    talk.delay_s = slowest_s
    return result


def _rounds(
    talk: Deliberation, name: str, method: Method, group: Group, start: Trial
) -> Dialogue[list[Trial]]:
    settings = method.settings
    seen = yield from talk.forecast(method.forecast_s, _verdict(start.seen, group))
    proposals = method.propose(
        Situation(talk.model, seen, group.scope, group.links, settings.reserve)
    )
    trials: list[Trial] = []
    try:
        proposal = next(proposals)
        while proposal.plan is not None:
            trials.append((yield from talk.attempt(name, proposal)))
            if len(trials) == settings.max_rounds:
                talk.remark(name, Proposal(None, note=f"stopped after {len(trials)} rounds"))
                return trials
            proposal = proposals.send(_verdict(trials[-1].seen, group))
        talk.remark(name, proposal)
    except StopIteration:
        pass
    finally:
        proposals.close()
    return trials


def _verdict(seen: Observation, group: Group) -> Observation:
    """What a group has to answer for."""
    ours = tuple(v for v in seen.violations if group.scope[v.bus] and v.kind not in DYNAMIC)
    return replace(seen, violations=ours)
