"""The time until the repair, period by period, for the agents' energy plan."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mosaik_dcop.plant.backends.interface import Grid
from mosaik_dcop.plant.conditions import ConditionReader
from mosaik_dcop.plant.events import FAULTS, Incident
from mosaik_dcop.plant.forecast.beliefs import Beliefs
from mosaik_dcop.plant.forecast.periods import sample_horizon
from mosaik_dcop.plant.protection.switchgear import Switchgear
from mosaik_dcop.protocol import Conditions, Outlook, Plan


def look_ahead(
    grid: Grid,
    reader: ConditionReader,
    beliefs: Beliefs,
    now: Conditions,
    incidents: Sequence[Incident],
    switchgear: Switchgear,
    standing: Plan,
) -> Outlook:
    """The first period is the present step, as measured. No further fault is foreseen."""
    model, start = grid.model, grid.settings.start

    def steps_to(t_s: float) -> float:
        return t_s if math.isinf(t_s) else max(math.ceil((t_s - now.t_s) / model.step_s - 1e-9), 1)

    repairs = {steps_to(each.until_s) for each in incidents if each.kind in FAULTS}
    changes = repairs | {*map(steps_to, switchgear.release_times_s())}
    known = sorted(int(each) for each in changes if each < math.inf and each <= max(repairs))
    steps = max(known, default=1)
    has_grid = grid.set_points["ext_grid", "in_service"].any()
    if math.isinf(now.repair_expected_s) or not has_grid:
        steps = max(steps, int(steps_to(now.t_s + beliefs.settings.horizon)))
    clock_s = 3600 * start.hour + 60 * start.minute + now.t_s
    sampling = sample_horizon(steps, model.step_s, clock_s, known)
    first_steps = sampling.steps[sampling.starts]
    repaired, epoch = np.unique(np.searchsorted(known, first_steps, "right"), return_inverse=True)
    damages = [
        switchgear.assess(
            [each for each in incidents if steps_to(each.until_s) > ahead],
            standing,
            now.t_s + ahead * model.step_s,
        )
        for ahead in np.array([0, *known])[repaired].tolist()
    ]

    def by_period(field: str) -> np.ndarray:
        return np.array([getattr(damage, field) for damage in damages])[epoch].T

    no_failure = replace(damages[0], source_failed=np.zeros(len(model.sources), bool))
    ahead = reader.read(
        now.t_s, no_failure, 0, beliefs.over(now.t_s + sampling.steps * model.step_s)
    )

    def means(field: str, present: np.ndarray) -> np.ndarray:
        values = sampling.means(getattr(ahead, field).real)
        values[:, 0] = getattr(now, field).real
        return np.where(present, values, 0)

    sound, runs = ~by_period("bus_faulted"), ~by_period("source_failed")
    runs &= ahead.source_available[sampling.starts].T
    runs[:, 0] = now.source_available
    return Outlook(
        hours=sampling.hours,
        days=sampling.days,
        load_mw=means("load_mva", sound[model.loads.bus] & (by_period("load_forced") != 0)),
        infeed_mw=means("infeed_mva", sound[model.infeeds.bus]),
        source_available=runs,
        source_p_min_mw=means("source_p_min_mw", runs),
        source_p_max_mw=means("source_p_max_mw", runs),
        source_follows_weather=beliefs.follows_weather() | reader.follows_profile,
        epoch=epoch,
        branch_usable=np.array(
            [model.conducting(d.switch_forced != 0) & ~d.branch_faulted for d in damages]
        ),
    )
