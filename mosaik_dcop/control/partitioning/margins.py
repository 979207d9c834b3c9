"""Move the model's limits by what the power flow shows: in where violated, out where unused.

The reduced model leaves out laterals, meshes, tap changers and the voltage dependence of loads.
For a plan that the grid has tried, each limit is put as far from the model's reading as the real
limit is from the real reading.
"""

from dataclasses import astuple

import numpy as np

from mosaik_dcop.control.partitioning.area import Area
from mosaik_dcop.protocol import Observation
from mosaik_dcop.solvers.partitioning.flow import BranchFlow
from mosaik_dcop.solvers.partitioning.problem import Readings

_SAFETY_PU = 1e-5
_GROWTH = 4.0
_TELLING_LOADING = 0.5
_GRID_TOLERANCE = 1e-6


class Margins:
    def __init__(self, area: Area) -> None:
        self._area, self._rejections = area, 0
        problem = area.problem
        self.low, self.high = problem.low, problem.high

    def learn(self, flow: BranchFlow, seen: Observation, rejected: bool) -> None:
        """After a rejection limits only tighten, ever more firmly, so that the rounds end."""
        self._rejections += rejected
        safety_pu = _SAFETY_PU * _GROWTH**self._rejections
        moved = []
        sides = zip((-1, 1), (self.low, self.high), self._room(flow, seen), strict=True)
        for sign, limits, rooms in sides:
            fields = []
            for value, old, room in zip(*map(astuple, (flow.readings, limits, rooms)), strict=True):
                usable = np.where(room < 0, room - safety_pu, np.maximum(room - _SAFETY_PU, 1e-7))
                new = value + sign * usable
                if rejected:
                    new = sign * np.minimum(sign * new, sign * old)
                fields.append(np.where(np.isfinite(new), new, old))
            moved.append(Readings(*fields))
        self.low, self.high = moved

    def _room(self, flow: BranchFlow, seen: Observation) -> tuple[Readings, Readings]:
        """How far each reading may fall and rise on the real grid; not finite where unknown."""
        area, limits, real = self._area, seen.limits, seen.flow
        inside, sources = area.vertex_of_bus >= 0, area.problem.sources

        def least(room_pu: np.ndarray) -> np.ndarray:
            result = np.full(len(area.nodes), np.inf)
            np.fmin.at(result, area.vertex_of_bus[inside], _forgiven(room_pu[inside]))
            return result

        made_mva = real.source_mva[[area.network.units[each].source for each in area.units]]
        made_pu = np.c_[made_mva.real, made_mva.imag] / area.base_mva
        first = [area.network.edges[each].branches[0] for each in area.edges]
        backfeed_mw = _forgiven(limits.branch_backfeed_mw - real.branch_to_mva.real)[first]
        unknown = np.full(len(area.edges), np.nan)
        return (
            Readings(
                least(real.vm_pu - limits.vm_min_pu),
                unknown,
                backfeed_mw / area.base_mva,
                _forgiven(made_pu - sources.low_pu, 1 / area.base_mva),
            ),
            Readings(
                least(limits.vm_max_pu - real.vm_pu),
                self._current_room(flow, seen),
                unknown,
                _forgiven(sources.high_pu - made_pu, 1 / area.base_mva),
            ),
        )

    def _current_room(self, flow: BranchFlow, seen: Observation) -> np.ndarray:
        """A branch that the reduction hides is charged to the section that feeds it."""
        area, limits, real = self._area, seen.limits, seen.flow
        branches = area.network.model.branches
        used = np.fmax(
            real.branch_loading_percent / limits.branch_percent,
            real.branch_i_ka / limits.branch_pickup_ka,
        )
        worst = np.full(len(area.edges), np.nan)
        for branch in np.flatnonzero(used > _TELLING_LOADING):
            ends = area.vertex_of_bus[[branches.from_bus[branch], branches.to_bus[branch]]]
            if (ends < 0).any():
                continue
            if (edge := area.network.edge_of_branch[branch]) >= 0:
                section = np.searchsorted(area.edges, edge)
            elif used[branch] > 1 + _GRID_TOLERANCE:
                section = flow.feeding[max(ends, key=lambda end: _depth(flow, end))]
            else:
                continue
            if section >= 0:
                worst[section] = np.fmax(worst[section], used[branch])
        return flow.readings.current_pu * _forgiven(1 / worst - 1, 0.01)


def _forgiven(room: np.ndarray, scale: float = 1.0) -> np.ndarray:
    """Without the excess that the grid's own checks overlook."""
    return np.where((room < 0) & (room >= -_GRID_TOLERANCE * scale), 0, room)


def _depth(flow: BranchFlow, vertex: int) -> int:
    depth = 0
    while (vertex := flow.parent[vertex]) >= 0:
        depth += 1
    return depth
