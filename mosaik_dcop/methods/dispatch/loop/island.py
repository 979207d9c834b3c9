"""One live island over the horizon: what is in it, and what dispatch may move."""

import math
from dataclasses import dataclass

import numpy as np

from mosaik_dcop.errors import InputError
from mosaik_dcop.methods.dispatch.loop.costs import Curve, costs_of, curves_of
from mosaik_dcop.methods.dispatch.loop.settings import DispatchSettings
from mosaik_dcop.protocol import GridModel, Mode, Observation, Plan

_LEVELS = 1000
_LEVELS_PER_UNIT = 20
_LEVELS_PER_RAMP = 5
_MOST_LEVELS = 50_000
_MOST_CHOSEN_LEVELS = 1_000_000


@dataclass(frozen=True, eq=False)
class DispatchIsland:
    """`buses`, `branches`, `sources`, `loads` and `infeeds` are positions in the model. The other
    arrays run along one of those, and then along the periods."""

    model: GridModel
    former: int
    buses: np.ndarray
    branches: np.ndarray
    sources: np.ndarray
    low_mw: np.ndarray
    high_mw: np.ndarray
    start_mw: np.ndarray
    ramp_mw: np.ndarray
    may_stop: np.ndarray
    cost: np.ndarray
    """[source, period, (c0, c1, c2, e, f)]. Only c1 changes with time."""
    curves: list[Curve]
    is_steered: np.ndarray
    """The source's cost is no real one, but keeps a store near its schedule."""
    loads: np.ndarray
    demand_mw: np.ndarray
    flexible: np.ndarray
    sheddable: np.ndarray
    infeeds: np.ndarray
    infeed_mw: np.ndarray
    discount: np.ndarray
    size_mw: float
    step_mw: float

    @property
    def name(self) -> str:
        return self.model.sources[self.former].name


def read_island(
    model: GridModel,
    seen: Observation,
    base: Plan,
    former: int,
    start_mw: np.ndarray,
    keeps_profile: np.ndarray,
    options: DispatchSettings,
) -> DispatchIsland:
    """The island of a forming source. `base` holds the most that dispatch may serve."""
    inside, now = seen.flow.bus_island == former, seen.conditions
    # The output of a second external grid follows from the power flow.
    moves = [inside[s.bus] and s.controllable and not s.external for s in model.sources]
    sources = np.union1d(np.flatnonzero(moves & now.source_available & ~keeps_profile), former)
    units = [model.sources[each] for each in sources]
    ramp_mw = np.array([unit.ramp_mw_per_min for unit in units]) * interval_s(model, options) / 60
    periods = (now, *seen.forecast) if np.isfinite(ramp_mw).any() else (now,)
    loads, infeeds = (
        np.flatnonzero(inside[model.loads.bus]),
        np.flatnonzero(inside[model.infeeds.bus]),
    )
    demand_mw = np.array([each.load_mva.real[loads] for each in periods]).T
    infeed_mw = np.array(
        [(each.infeed_mva.real * base.infeed_share)[infeeds] for each in periods]
    ).T
    usable = np.array([[1.0 if unit.external else 1 - base.reserve] for unit in units])
    high_mw = usable * np.array([each.source_p_max_mw[sources] for each in periods]).T
    low_mw = np.minimum(np.array([each.source_p_min_mw[sources] for each in periods]).T, high_mw)
    flexible = np.nan_to_num(model.loads.flexible[loads]) * options.demand_response
    rated_mw = high_mw[[not unit.external for unit in units]].max(axis=1)
    drawn_mw, fed_mw = abs(demand_mw).sum(axis=0).max(), abs(infeed_mw).sum(axis=0).max()
    made_mw = abs(np.nansum(seen.flow.source_mva.real[sources]))  # with no load, still the losses
    size_mw = max(drawn_mw, fed_mw, made_mw, rated_mw[np.isfinite(rated_mw)].sum() / 4, 1e-6)
    if options.step_mw and size_mw > _MOST_CHOSEN_LEVELS * options.step_mw:
        raise InputError(
            f"controller.dispatch.step_mw: {options.step_mw:g} is too fine for the {size_mw:.3g} "
            f"MW in the island of {model.sources[former].name}; choose a larger step, or none"
        )
    movers = np.count_nonzero(flexible) + np.count_nonzero(infeed_mw.max(axis=1) > 0)
    conducting = model.conducting(seen.plan.switch_closed)
    return DispatchIsland(
        model=model,
        former=former,
        buses=np.flatnonzero(inside),
        branches=np.flatnonzero(conducting & inside[model.branches.from_bus]),
        sources=sources,
        low_mw=low_mw,
        high_mw=high_mw,
        start_mw=start_mw[sources],
        ramp_mw=ramp_mw,
        may_stop=base.source_mode[sources] == Mode.OFF,
        cost=np.stack([costs_of(model, each)[sources] for each in periods], axis=1),
        curves=[curve for k, curve in enumerate(curves_of(model, now)) if k in sources],
        is_steered=np.zeros(len(sources), bool),
        loads=loads,
        demand_mw=demand_mw,
        flexible=flexible,
        sheddable=(model.loads.switchable & (now.load_forced < 0))[loads] & (demand_mw[:, 0] > 0),
        infeeds=infeeds,
        infeed_mw=infeed_mw,
        discount=options.discount ** np.arange(len(periods)),
        size_mw=size_mw,
        step_mw=options.step_mw or _suitable_step_mw(size_mw, int(movers), ramp_mw.min()),
    )


def interval_s(model: GridModel, options: DispatchSettings) -> float:
    """Dispatch can act only at a step, so its period is a whole number of them."""
    return model.step_s * max(math.ceil((options.interval or 0) / model.step_s - 1e-9), 1)


def _suitable_step_mw(size_mw: float, movers: int, slowest_ramp_mw: float) -> float:
    """1, 2 or 5 times a power of ten, fine enough for the small units and the slow ones."""
    fine_mw = min(
        size_mw / max(_LEVELS, _LEVELS_PER_UNIT * movers), slowest_ramp_mw / _LEVELS_PER_RAMP
    )
    fine_mw = max(fine_mw, size_mw / _MOST_LEVELS)
    decade = 10.0 ** math.floor(math.log10(fine_mw))
    return decade * max(each for each in (1, 2, 5) if each == 1 or each * decade <= fine_mw)
