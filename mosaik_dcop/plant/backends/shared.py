"""What a backend adds so that its grid has entities in a user's own mosaik world.

Where the grid is an object, the user's script holds the same one as the simulator. It may change
that object between steps, and expects to find results in it.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from mosaik_dcop.plant.backends.interface import Backend, Grid
from mosaik_dcop.plant.profiles import Values
from mosaik_dcop.plant.settings.grid import GridSettings
from mosaik_dcop.plant.step_state import StepState
from mosaik_dcop.protocol import Elements, Observation

ResultColumns = Mapping[str, Mapping[str, np.ndarray]]
"""By table and column, an array by row."""


class Meters(ABC):
    """The entity attributes that do not follow from a `Flow` alone."""

    @abstractmethod
    def has_no_current(self, seen: Observation) -> np.ndarray:
        """Per branch, whether its current and loading are reported as NaN."""


class SharedGrid(ABC):
    @abstractmethod
    def hand_out(self, as_text: bool) -> Any:
        """The user's grid object, or its text for a script in another process."""

    @abstractmethod
    def rows(self, table: str) -> Elements:
        """The present rows of one of `Grid.tables`."""

    @abstractmethod
    def columns(self, table: str, names: Iterable[str]) -> dict[str, list[Any]]:
        """Those of these columns that the table has, as plain Python values."""

    @abstractmethod
    def add_scenario_rows(self, settings: GridSettings) -> None:
        """Add the loads and infeeds that the settings put at a bus."""

    @abstractmethod
    def add_gen(self, bus: int) -> int:
        """Add an idle gen at the bus with this index, and return the gen's index."""

    @abstractmethod
    def add_rows(self, table: str, names: Mapping[int, str]) -> dict[int, int]:
        """Per bus index, the position of the load or sgen with this name. Adds it if need be."""

    @abstractmethod
    def set_in_service(self, table: str, index: int, in_service: bool) -> None:
        """Set the service flag of one row."""

    @abstractmethod
    def snapshot(self) -> Backend:
        """A checked copy of the grid as it is now."""

    @abstractmethod
    def take_changes(self, set_points: Values) -> list[tuple[str, str]]:
        """Write what the user has changed since the last call or snapshot into `set_points`.

        Returns the table and column of each other change. Those need a new `Grid`.
        """

    @abstractmethod
    def meters(self, grid: Grid) -> Meters:
        """The meters of a `Grid` that was built from a snapshot."""

    def show(self, results: ResultColumns) -> None:  # noqa: B027
        """Write results into the user's grid, quickly enough to do so in every step."""

    def show_all(self, grid: Grid, state: StepState, results: ResultColumns) -> None:  # noqa: B027
        """Like `show`, and add every other result that the engine has for this state."""

    def show_inputs(self, values: Values) -> None:  # noqa: B027
        """Write a step's set-points into the user's grid, so that solving it repeats the step."""
