"""A node's limits in terms of the agents' model, and how its own meters correct them.

The model leaves out what happens inside nodes and meshes, tap changers, and loads that depend on
the voltage. After a power flow, each limit is put as far from the model's value as the real limit
is from the real value.
"""

import math
from typing import NamedTuple

from mosaik_dcop.methods.feedback import AFTER_DIVERGENCE
from mosaik_dcop.methods.radial.local_data import LocalData, MeterReading

_VIOLATED = 1e-6
_FIRST_MARGIN = 1e-4
_MOST_MARGIN = 0.1
_NOTABLE = 5e-4
_NEAR_PU = 0.01
_NEAR_LOADING = 0.9
_ADMITTED = 2e-3


class Prediction(NamedTuple):
    """What the model expects a live node's meters to show."""

    squared_pu: float
    current_pu: float
    """From the parent; at a root, from the source."""
    inner_sag_pu: float
    units_mva: complex


class NodeLimits:
    def __init__(self, local: LocalData) -> None:
        self._local, self._margin = local, _FIRST_MARGIN
        self.floor_pu = local.node.vm_min_pu**2 - local.inner_sag_pu * bool(local.demands)
        """With no load at the node. Both this and the ceiling bound the squared voltage."""
        self.ceiling_pu = local.node.vm_max_pu**2
        self.current_pu: dict[str | None, float] = {None: math.inf}
        """By the parent's name, which is None at a root."""
        self.current_pu |= {name: end.rated_pu for name, end in local.edges.items()}
        self.unexplained_mva = 0j
        """What its units have made beyond the plan. The model counts it as demand here."""
        if local.reading and not local.reading.diverged:
            self._admit(local.reading)

    def _admit(self, now: MeterReading) -> None:
        """What holds now must not fail by a small error of the model."""
        if now.above_floor_pu > -_VIOLATED:
            served_mw = sum(each.mva.real * each.share for each in self._local.demands.values())
            sag_pu = self._local.inner_sag_pu * served_mw / (self._local.demand_mw or 1)
            self.floor_pu = min(self.floor_pu, now.squared_pu - sag_pu - _ADMITTED)
        if now.below_ceiling_pu > -_VIOLATED:
            self.ceiling_pu = max(self.ceiling_pu, now.squared_pu + _ADMITTED)
        for name, end in self._local.edges.items():
            if 1 - _VIOLATED < now.edge_loading[end.arc // 2] < 1 + _VIOLATED:
                self.current_pu[name] *= 1 + 10 * _ADMITTED

    def learn(self, parent: str | None, expected: Prediction, reading: MeterReading) -> bool:
        """Move the limits. True if there is notably more room, at a limit that the plan came near.

        The margin that this node keeps grows whenever one of its own limits is violated.
        """
        if reading.diverged:
            if parent is None:
                self.current_pu[None] = AFTER_DIVERGENCE * expected.current_pu
            return False
        end = None if parent is None else self._local.edges[parent]
        loading = max(reading.edge_loading[end.arc // 2], 0) if end else 0.0
        rooms = reading.above_floor_pu, reading.below_ceiling_pu, 1 - loading
        if min(*rooms, 1 - reading.inner_loading) < -_VIOLATED or reading.unit_is_overloaded:
            self._margin = min(3 * self._margin, _MOST_MARGIN)
        eased = self._move_band(expected, reading)
        rated_pu = end.rated_pu if end else math.inf
        return self._move_current(parent, rated_pu, loading, expected, reading) | eased

    def learn_losses(self, expected: Prediction, reading: MeterReading) -> bool:
        """For a node in an island. True if its units had to make notably less than planned."""
        error_mva = reading.units_mva - expected.units_mva
        self.unexplained_mva += (
            error_mva + reading.unit_is_overloaded * self._margin * reading.units_mva
        )
        return error_mva.real < -_NOTABLE * abs(expected.units_mva)

    def _move_band(self, expected: Prediction, reading: MeterReading) -> bool:
        low_pu, high_pu = expected.squared_pu - expected.inner_sag_pu, expected.squared_pu
        before = low_pu - self.floor_pu, self.ceiling_pu - high_pu
        rooms = (
            self._usable(reading.above_floor_pu, 0.2),
            self._usable(reading.below_ceiling_pu, 0.2),
        )
        self.floor_pu, self.ceiling_pu = low_pu - rooms[0], high_pu + rooms[1]
        pairs = zip(before, rooms, strict=True)
        return any(old < _NEAR_PU and new > old + _NOTABLE for old, new in pairs)

    def _move_current(
        self,
        parent: str | None,
        rated_pu: float,
        loading: float,
        expected: Prediction,
        reading: MeterReading,
    ) -> bool:
        """The model has no flow for a branch in a mesh or a node, so the inflow stands for it."""
        old_pu, carried_pu, unmodelled = (
            self.current_pu[parent],
            expected.current_pu,
            reading.inner_loading,
        )
        new_pu = old_pu
        if rated_pu < math.inf:
            new_pu = max(carried_pu + self._usable(1 - loading) * rated_pu, 0)
        else:
            unmodelled = max(unmodelled, loading)
        if unmodelled > 1 + _VIOLATED or (unmodelled > 0 and carried_pu > _NEAR_LOADING * old_pu):
            scaled_pu = carried_pu * (1 + self._usable(1 - unmodelled) / unmodelled)
            new_pu = min(new_pu, scaled_pu) if rated_pu < math.inf else scaled_pu
        self.current_pu[parent] = new_pu
        return carried_pu > _NEAR_LOADING * old_pu and new_pu > old_pu * (1 + _NOTABLE)

    def _usable(self, room: float, weight: float = 1.0) -> float:
        """The margin never turns a sound element into a violation."""
        left = room - weight * self._margin
        return left if room < -_VIOLATED else max(left, _VIOLATED / 10)
