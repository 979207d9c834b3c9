"""How far a crew has to go. The roads are taken to follow the lines, open or closed."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mosaik_dcop.plant.events import Incident
from mosaik_dcop.protocol import GridModel, bus_graph

_NO_LENGTH_KM = 1e-9


@dataclass(frozen=True)
class Spot:
    """A bus, or the middle of a branch."""

    buses: tuple[int, ...]
    from_them_km: float = 0.0


class Roads:
    def __init__(self, model: GridModel, line_length_km: np.ndarray) -> None:
        self._model = model
        self._length_km = np.zeros(len(model.branches))
        self._length_km[np.array(model.branches.table) == "line"] = line_length_km

    def spot_of(self, fault: Incident) -> Spot:
        at, branches = fault.positions[0], self._model.branches
        if fault.kind == "branch":
            ends = int(branches.from_bus[at]), int(branches.to_bus[at])
            return Spot(ends, self._length_km[at] / 2)
        return Spot((at if fault.kind == "bus" else self._model.sources[at].bus,))

    def trips_km(self, starts: Sequence[Spot | None], goals: Sequence[Spot]) -> np.ndarray:
        """From each start to each goal. From None it is no way at all.

        Where no line leads from one to the other, it is the longest way within each one's part.
        """
        places = [place for place in (*starts, *goals) if place]
        row = {bus: k for k, bus in enumerate({bus for place in places for bus in place.buses})}
        between_km = bus_graph(self._model).distances([*row], self._length_km + _NO_LENGTH_KM)
        farthest_km = np.where(np.isinf(between_km), 0, between_km).max(axis=1)
        between_km = between_km[:, [*row]]
        between_km = np.where(np.isinf(between_km), farthest_km + farthest_km[:, None], between_km)

        def trip_km(start: Spot | None, goal: Spot) -> float:
            if start is None or start == goal:
                return 0.0
            ways_km = (between_km[row[a], row[b]] for a in start.buses for b in goal.buses)
            return round(min(ways_km) + start.from_them_km + goal.from_them_km, 6)

        return np.array([[trip_km(start, goal) for goal in goals] for start in starts])
