"""The order in which the grid gets from one state to the next."""

from dataclasses import replace

import numpy as np

from mosaik_dcop.plant.step_state import Action
from mosaik_dcop.protocol import GridModel, Mode, Plan, source_buses


def switch_actions(
    model: GridModel, before: Plan, after: Plan, opens: str, closes: str
) -> list[Action]:
    """Openings, then closings. Each state on the way has a subset of the closed switches of
    `before` or of `after`, so it closes no loop and reaches no fault that those two do not."""
    switches = model.switches
    return [
        Action(cause, action, switches.table[k], int(switches.index[k]), switches.name[k])
        for cause, action, moved in (
            (opens, "open", before.switch_closed & ~after.switch_closed),
            (closes, "close", ~before.switch_closed & after.switch_closed),
        )
        for k in np.flatnonzero(moved)
    ]


def protection_actions(
    model: GridModel, before: Plan, tripped: np.ndarray, after: Plan, closes: str
) -> list[Action]:
    """Breakers trip, the faults are isolated, and what is sound again is closed."""
    cleared = replace(before, switch_closed=before.switch_closed & ~tripped)
    return [
        *switch_actions(model, before, cleared, "protection", closes),
        *switch_actions(model, cleared, after, "protection", closes),
    ]


def switching_order(model: GridModel, before: Plan, after: Plan, cause: str) -> list[Action]:
    """Open, stop sources, close, start sources.

    An area that gets another forming source is dropped and picked up again, so no closing joins
    two live islands.
    """
    switched = switch_actions(model, before, after, cause, cause)
    if not switched and np.array_equal(before.source_mode, after.source_mode):
        return []
    bus = source_buses(model)
    part = model.parts(model.conducting(before.switch_closed & after.switch_closed))[bus]
    keeps_forming = (before.source_mode == Mode.FORMING) & (after.source_mode == Mode.FORMING)
    ran, runs = before.source_mode != Mode.OFF, after.source_mode != Mode.OFF
    rides_through = ran & runs & np.isin(part, part[keeps_forming])

    def source_actions(action: str, which: np.ndarray, mode: np.ndarray) -> list[Action]:
        # Followers stop before their forming source, and start after it.
        order = sorted(np.flatnonzero(which), key=mode.__getitem__, reverse=action == "start")
        sources = (model.sources[position] for position in order)
        return [Action(cause, action, s.table, s.index, s.name) for s in sources]

    return [
        *(each for each in switched if each.action == "open"),
        *source_actions("stop", ran & ~rides_through, before.source_mode),
        *(each for each in switched if each.action == "close"),
        *source_actions("start", runs & ~rides_through, after.source_mode),
    ]
