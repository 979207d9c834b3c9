"""The state vector of section IV on a real grid: who measures each entry, and what it means."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from mosaik_dcop.methods.feedback import rated_output_mva, used_share
from mosaik_dcop.protocol import (
    VOLTAGE_KINDS,
    Conditions,
    Flow,
    GridModel,
    Limits,
    Observation,
    Plan,
    Source,
    source_buses,
)
from mosaik_dcop.reduction.network import site_names

Columns = dict[str, np.ndarray]
"""Values by element. A name begins with its kind of element, or with `vm` for a bus."""
Entries = dict[int, float]

_CONDITIONS = (
    *("bus_faulted", "branch_faulted", "switch_forced", "load_forced", "load_mva", "infeed_mva"),
    *("source_available", "source_own_mva", "source_p_min_mw", "source_p_max_mw", "source_vm_pu"),
)
_RATINGS = ("branch_percent", "branch_pickup_ka")
_LIMITS = ("vm_min_pu", "vm_max_pu", *_RATINGS)
_STANDING = ("switch_closed", "load_share", "load_response", "infeed_share", "source_mode")
_SET_POINTS = ("source_p_mw", "source_q_mvar")
_COMPLEX = "complex128"
_UNLIMITED_MVA = 1e5
"""Some nets write no limit as 1e9, which would take up the digits that a consensus has."""


@dataclass(init=False)
class Layout:
    """Where columns stand in one vector. It holds only their sizes and types."""

    _types: dict[str, tuple[str, int]]
    size: int

    def __init__(self, columns: Columns) -> None:
        self._types = {name: (values.dtype.name, len(values)) for name, values in columns.items()}
        self.size = 2 * len(self.flat(columns))

    def flat(self, columns: Columns) -> np.ndarray:
        parts = (
            np.array(columns[name], np.result_type(dtype, float))
            for name, (dtype, _) in self._types.items()
        )
        return np.concatenate([part.view(float) for part in parts])

    def columns(self, vector: np.ndarray) -> Columns:
        columns = {}
        for name, (dtype, count) in self._types.items():
            part, vector = np.split(vector, [count * (1 + (dtype == _COMPLEX))])
            columns[name] = part.copy().view(complex) if dtype == _COMPLEX else part.astype(dtype)
        return columns

    def by_site(
        self, model: GridModel, scope: np.ndarray, vector: np.ndarray, which: np.ndarray
    ) -> dict[str, Entries]:
        """The entries in `which`, by the site in `scope` that each belongs to."""
        branches, names = model.branches, site_names(model)
        # The agents at both ends of a branch see it and its switches, and one speaks for both.
        branch_bus = np.where(scope[branches.to_bus], branches.to_bus, branches.from_bus)
        bus_of = {
            **dict.fromkeys(("bus", "vm"), np.arange(len(scope))),
            "branch": branch_bus,
            "switch": branch_bus[model.switches.branch],
            "load": model.loads.bus,
            "infeed": model.infeeds.bus,
            "source": source_buses(model),
        }
        parts = [
            bus_of[name.partition("_")[0]].repeat(1 + (dtype == _COMPLEX))
            for name, (dtype, _) in self._types.items()
        ]
        bus = np.resize(np.concatenate(parts), len(vector))
        entries: dict[str, Entries] = defaultdict(dict)
        own = np.flatnonzero(which & scope[bus])
        for entry, at, value in zip(
            *(a.tolist() for a in (own, bus[own], vector[own])), strict=True
        ):
            entries[names[at]][entry] = value
        return entries

    def readings(self, model: GridModel, scope: np.ndarray, columns: Columns) -> dict[str, Entries]:
        """What each site reports. An infinite value cannot be averaged, so it goes as its sign."""
        flat = self.flat(columns)
        vector = np.r_[
            np.where(np.isfinite(flat), flat, 0), np.isposinf(flat) - 1.0 * np.isneginf(flat)
        ]
        return self.by_site(model, scope, vector, vector != 0)

    def discovered(self, vector: np.ndarray) -> Columns:
        """The columns from the sum of all sites' readings. What nobody has reported is zero."""
        values, signs = np.split(vector, 2)
        return self.columns(np.where(signs == 0, values, np.copysign(np.inf, signs)))


def read_state(model: GridModel, seen: Observation) -> Columns:
    """All that the local agents know before they act."""
    columns = {
        "bus_reports": np.ones(len(model.buses), bool),
        "bus_fixed_mva": model.buses.fixed_mva.astype(complex),
        "load_priority": model.loads.priority.astype(float),
        "load_least_share": model.loads.least_share,
        "load_switchable": model.loads.switchable,
        "source_q_min_mvar": np.array([each.q_min_mvar for each in model.sources], float),
        "source_q_max_mvar": np.array([each.q_max_mvar for each in model.sources], float),
        **_picked(vars(seen.conditions), _CONDITIONS),
        **_picked(vars(seen.limits), _LIMITS),
        **_picked(vars(seen.plan), _STANDING),
    }
    for name in ("source_p_min_mw", "source_p_max_mw", "source_q_min_mvar", "source_q_max_mvar"):
        limit = columns[name]
        columns[name] = np.where(abs(limit) < _UNLIMITED_MVA, limit, np.copysign(np.inf, limit))
    return columns | read_meters(seen)


def read_meters(seen: Observation) -> Columns:
    """All that the local agents learn from a power flow."""
    flow = seen.flow
    low_pu, high_pu = map(np.nan_to_num, flow.vm_range_pu())
    for each in seen.objections:
        if each.kind in VOLTAGE_KINDS:  # a bus at a border answers for those that it feeds
            low_pu[each.bus] = min(low_pu[each.bus], each.value)
            high_pu[each.bus] = max(high_pu[each.bus], each.value)
    backfeed_share = flow.branch_to_mva.real / seen.limits.branch_backfeed_mw
    return {
        "bus_live": flow.bus_island >= 0,
        "vm_low_pu": low_pu,
        "vm_spread_pu": high_pu - low_pu,
        "branch_used_share": np.fmax(used_share(seen), backfeed_share * (backfeed_share > 1)),
        "source_mva": np.nan_to_num(rated_output_mva(seen)),
    }


def settings_of(plan: Plan) -> Columns:
    return _picked(vars(plan), (*_STANDING, *_SET_POINTS))


def fixed_data(model: GridModel) -> GridModel:
    """The healthy grid as a regional agent has it on file: its wiring and its normal state."""
    loads, blank = model.loads, np.zeros(len(model.loads))
    kept = ("table", "index", "name", "bus")
    unknown: dict[str, Any] = {each.name: blank for each in fields(loads) if each.name not in kept}
    sources = (
        Source(s.name, s.table, s.index, s.bus, s.external, s.can_form, 0, 0, 0, 0, 0)
        for s in model.sources
    )
    no_set_points = np.full(len(model.sources), np.nan)
    return GridModel(
        replace(model.buses, fixed_mva=np.zeros(len(model.buses))),
        model.branches,
        model.switches,
        replace(loads, **unknown),
        model.infeeds,
        tuple(sources),
        replace(model.normal, source_p_mw=no_set_points, source_q_mvar=no_set_points),
        model.step_s,
        phases=model.phases and replace(model.phases, source_rating_mva=no_set_points),
        controls=model.controls,
    )


def rebuilt_model(fixed: GridModel, state: Columns) -> GridModel:
    q_ranges = zip(
        state["source_q_min_mvar"].tolist(), state["source_q_max_mvar"].tolist(), strict=True
    )
    return replace(
        fixed,
        buses=replace(fixed.buses, fixed_mva=state["bus_fixed_mva"]),
        loads=replace(
            fixed.loads,
            priority=state["load_priority"],
            critical=state["load_least_share"],
            switchable=state["load_switchable"],
        ),
        sources=tuple(
            replace(source, q_min_mvar=low, q_max_mvar=high)
            for source, (low, high) in zip(fixed.sources, q_ranges, strict=True)
        ),
    )


def rebuilt_observation(state: Columns) -> Observation:
    """The grid as the reports show it. What nobody reports is zero, or unlimited."""
    is_live, low_pu = (
        state["bus_live"],
        np.where(state["vm_low_pu"] > 0, state["vm_low_pu"], np.nan),
    )
    range_pu = np.c_[low_pu, low_pu + state["vm_spread_pu"]]
    by_branch, by_source = (
        np.zeros(len(state["branch_faulted"])),
        np.zeros(len(state["source_mva"])),
    )
    flow = Flow(
        # No meter tells which source feeds it. So island 1 stands for all that have collapsed.
        bus_island=np.where(is_live, np.isnan(low_pu), -1),
        diverged=(1,),
        vm_pu=range_pu.mean(axis=1),
        phase_vm_pu=range_pu,
        va_degree=np.zeros(len(is_live)),
        branch_from_mva=by_branch,
        branch_to_mva=by_branch,
        branch_i_ka=by_branch,
        branch_loading_percent=np.nan_to_num(state["branch_percent"]) * state["branch_used_share"],
        load_mva=np.zeros(len(state["load_mva"])),
        infeed_mva=np.zeros(len(state["infeed_mva"])),
        source_mva=state["source_mva"],
        source_holds_voltage=by_source,
    )
    conditions = Conditions(
        t_s=0.0,
        branch_broken=state["branch_faulted"],
        healthy=False,
        revision=0,
        repair_expected_s=np.inf,
        **_picked(state, _CONDITIONS),
    )
    # No set-point equals these, so each that the plan makes is sent.
    unknown = dict.fromkeys(_SET_POINTS, by_source + np.inf)
    plan = Plan(**_picked(state | unknown, (*_STANDING, *_SET_POINTS)))
    ratings = {name: np.where(state[name] > 0, state[name], np.inf) for name in _RATINGS}
    limits = Limits(**_picked(state | ratings, _LIMITS), branch_backfeed_mw=by_branch + np.inf)
    return Observation(0, conditions, plan, flow, limits, ())


def _picked(values: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: values[name] for name in names}
