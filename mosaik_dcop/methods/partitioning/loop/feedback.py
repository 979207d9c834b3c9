"""Correct the model's limits by the power flow: tighten violated ones, and widen slack ones.

The reduced model leaves out laterals, meshes, tap changers and the voltage dependence of loads. For
a plan that the grid has tried, each limit is put as far from the model's value as the real limit is
from the real value.
"""

from collections import defaultdict
from dataclasses import astuple
from functools import cache, partial

import numpy as np

from mosaik_dcop.methods.feedback import highest, rated_output_mva, used_share
from mosaik_dcop.methods.partitioning.loop.translation import Area
from mosaik_dcop.methods.partitioning.loop.zone_interior import ZoneInterior
from mosaik_dcop.methods.partitioning.solver.flow import BranchFlow, branch_flow
from mosaik_dcop.methods.partitioning.solver.problem import Partition, Quantities, Weights
from mosaik_dcop.methods.partitioning.solver.search import PartitionSearch
from mosaik_dcop.protocol import Observation, Violation

_SAFETY_PU = 1e-5
_NOTABLE_PU = 1e-4
_GROWTH = 3.0
_LEAST_RELIABLE_LOADING = 0.5
_GRID_TOLERANCE = 1e-6
_VOLTAGE_SIGN = {"undervoltage": -1, "overvoltage": 1}


class LimitCorrections:
    def __init__(self, area: Area, search: PartitionSearch) -> None:
        self._area, self._search, self._rejections = area, search, 0
        self._interior = cache(partial(ZoneInterior, area))
        self._inner_violations: dict[tuple[str, int], Violation] = {}
        self._cuts: dict[tuple[str, int], list[tuple[int, Weights, float]]] = defaultdict(list)
        """For each limit inside a zone that was ever violated, its rows and what they allow."""

    def learn(self, seen: Observation, rejected: bool) -> bool:
        """After a rejection limits only tighten, by a growing margin, so that the rounds end.

        Returns whether a limit that the plan came close to has been widened.
        """
        partition = self._area.observed(seen)
        if (flow := branch_flow(self._area.problem, partition)) is None:
            return False
        self._rejections += rejected
        self._inner_violations |= {
            (v.kind, v.position): v for v in seen.objections if self._is_inner(v)
        }
        has_widened = self._move_limits(flow, seen, rejected)
        self._search.physics.cut_at(flow)
        return self._move_cuts(partition, flow, seen, rejected) or has_widened

    def _usable(self, room: np.ndarray) -> np.ndarray:
        """The room less a margin. A plan that held stays feasible; one that failed is cut off."""
        firmness = _SAFETY_PU * _GROWTH**self._rejections
        return np.where(room < 0, room - firmness, np.maximum(room - _SAFETY_PU, 1e-7))

    def _move_limits(self, flow: BranchFlow, seen: Observation, rejected: bool) -> bool:
        moved, has_widened, search = [], False, self._search
        sides = zip((-1, 1), (search.low, search.high), self._room(flow, seen), strict=True)
        for sign, limits, rooms in sides:
            fields = []
            for value, old, room in zip(*map(astuple, (flow.readings, limits, rooms)), strict=True):
                new = value + sign * self._usable(room)
                if rejected:
                    new = sign * np.minimum(sign * new, sign * old)
                known = np.isfinite(new) & np.isfinite(old)
                gained, left = sign * (new[known] - old[known]), sign * (old - value)[known]
                has_widened |= bool((gained > np.maximum(left, _NOTABLE_PU)).any())
                fields.append(np.where(known, new, old))
            moved.append(Quantities(*fields))
        search.set_limits(*moved)
        return has_widened

    def _room(self, flow: BranchFlow, seen: Observation) -> tuple[Quantities, Quantities]:
        """How far each reading may fall and rise on the real grid; not finite where unknown."""
        area, limits, real = self._area, seen.limits, seen.flow
        sources = area.problem.sources
        has_cuts = np.zeros(len(area.nodes), bool)
        for violation in self._inner_violations.values():
            if violation.kind in _VOLTAGE_SIGN:
                has_cuts |= self._interior_at(violation.bus).vertices

        def least(room_pu: np.ndarray) -> np.ndarray:
            result = -highest(-_within_tolerance(room_pu), area.vertex_of_bus, len(area.nodes))
            return np.where(has_cuts, np.maximum(result, 1.0), result)

        made_mva = rated_output_mva(seen)[[area.network.units[each].source for each in area.units]]
        made_pu = np.c_[made_mva.real, made_mva.imag] / area.base_mva
        members = [list(area.network.edges[each].branches) for each in area.edges]
        backfeed_mw = _within_tolerance(limits.branch_backfeed_mw - real.branch_to_mva.real)
        used = used_share(seen)
        worst = np.array([used[each].max() for each in members])
        worst[worst < _LEAST_RELIABLE_LOADING] = np.nan
        unknown, (lowest_pu, highest_pu) = np.full(len(area.edges), np.nan), real.vm_range_pu()
        return (
            Quantities(
                least(lowest_pu - limits.vm_min_pu),
                unknown,
                backfeed_mw[[each[0] for each in members]] / area.base_mva,
                _within_tolerance(made_pu - sources.low_pu, 1 / area.base_mva),
            ),
            Quantities(
                least(limits.vm_max_pu - highest_pu),
                flow.readings.current_pu * _within_tolerance(1 / worst - 1, 0.01),
                unknown,
                _within_tolerance(sources.high_pu - made_pu, 1 / area.base_mva),
            ),
        )

    def _interior_at(self, bus: int) -> ZoneInterior:
        return self._interior(int(self._area.problem.zone[self._area.vertex_of_bus[bus]]))

    def _is_inner(self, violation: Violation) -> bool:
        if self._area.vertex_of_bus[violation.bus] < 0:
            return False
        if violation.kind in _VOLTAGE_SIGN:
            return self._interior_at(violation.bus).is_fed_mesh
        if violation.kind not in ("overload", "pickup"):
            return False
        network = self._area.network
        edge = network.edge_of_branch[violation.position]
        is_unrated = edge < 0 or np.isinf(network.edges[edge].limit_mva)
        return bool(is_unrated) and self._interior_at(violation.bus).holds(violation.position)

    def _move_cuts(
        self, partition: Partition, flow: BranchFlow, seen: Observation, rejected: bool
    ) -> bool:
        bilp, has_widened = self._search.bilp, False
        for key, violation in self._inner_violations.items():
            weights, room = self._linearised(violation, seen)
            if not np.isfinite(room) or (rejected and room >= 0):
                continue
            usable = float(self._usable(np.array(room)))
            if not rejected and (old := self._cuts.pop(key, [])):
                left = min(most - each.value(partition, flow.sent_pu) for _, each, most in old)
                has_widened |= usable - left > max(left, _NOTABLE_PU)
                for row, *_ in old:
                    bilp.milp.set_row_bounds(row)
            most = weights.value(partition, flow.sent_pu) + usable
            vertex = self._area.vertex_of_bus[violation.bus]
            self._cuts[key].append((bilp.cap(weights, most, vertex), weights, most))
        return has_widened

    def _linearised(self, violation: Violation, seen: Observation) -> tuple[Weights, float]:
        """The violated quantity as a function of the plan, and how far it may rise now."""
        at, interior = violation.position, self._interior_at(violation.bus)
        if sign := _VOLTAGE_SIGN.get(violation.kind):
            limit_pu = (seen.limits.vm_max_pu if sign > 0 else seen.limits.vm_min_pu)[at]
            room_pu = _within_tolerance(sign * (limit_pu - seen.flow.vm_range_pu()[sign > 0][at]))
            return interior.voltage_weights(at, sign), float(room_pu)
        used = used_share(seen)[at] or np.nan
        room_mva = abs(seen.flow.branch_from_mva[at]) * _within_tolerance(1 / used - 1, 0.01)
        return interior.loading_weights(at, seen), float(room_mva / self._area.base_mva)


def _within_tolerance(room: np.ndarray | float, scale: float = 1.0) -> np.ndarray:
    """Zero where a limit is exceeded by less than the tolerance of the grid's own checks."""
    return np.where((room < 0) & (room >= -_GRID_TOLERANCE * scale), 0, room)
