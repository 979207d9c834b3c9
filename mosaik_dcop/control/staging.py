"""Reach a plan in stages where one jump would upset an island's frequency."""

from dataclasses import replace

import numpy as np

from mosaik_dcop.control.deliberation import Deliberation, Dialogue, Trial
from mosaik_dcop.control.method import Proposal

STAGING_ROUNDS = 8


def first_stage(talk: Deliberation, goal: Trial) -> Dialogue[Trial]:
    """The largest part of the goal's new load, by priority, that the grid takes at once."""
    loads, standing = talk.model.loads, talk.standing.seen
    served = standing.plan.load_share * (standing.flow.bus_island[loads.bus] >= 0)
    new = np.flatnonzero(goal.seen.plan.load_share > served)
    new = new[np.argsort(-loads.priority[new], kind="stable")]
    best, low, high = talk.standing, 0, len(new)
    for _ in range(STAGING_ROUNDS):
        if low >= high:
            break
        count = (low + high) // 2
        share = goal.plan.load_share.copy()
        share[new[count:]] = served[new[count:]]
        trial = yield from talk.attempt("stage", Proposal(replace(goal.plan, load_share=share)))
        best, low, high = (trial, count + 1, high) if trial.seen.accepted else (best, low, count)
    return best
