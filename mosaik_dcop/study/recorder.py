"""A mosaik simulator that writes the grid's accepted states to a result folder."""

import time as clock
from collections.abc import Callable
from typing import Any

import mosaik_api_v3

from mosaik_dcop.protocol import GridModel, StepState
from mosaik_dcop.simulators import codec
from mosaik_dcop.study.folder import FolderWriter
from mosaik_dcop.study.tables import TABLES, tabulate

_ROWS_PER_CHUNK = 200_000
_MOST_STEPS_PER_CHUNK = 1000
_LONGEST_UNSAVED_S = 5.0


class Recording:
    """Gathers steps, and writes them before they take much memory or many are at risk."""

    def __init__(self, model: GridModel, writer: FolderWriter) -> None:
        self.model, self.writer = model, writer
        parts = model.buses, model.branches, model.switches, model.loads, model.infeeds
        self._chunk_steps = min(_ROWS_PER_CHUNK // sum(map(len, parts)) + 1, _MOST_STEPS_PER_CHUNK)
        self._states: list[StepState] = []
        self._saved_at_s = clock.monotonic()

    def add(self, state: StepState) -> None:
        self._states.append(state)
        is_stale = clock.monotonic() - self._saved_at_s > _LONGEST_UNSAVED_S
        if len(self._states) >= self._chunk_steps or is_stale:
            self.save()

    def save(self) -> None:
        states, self._states = self._states, []
        if states:
            rows = {name: tabulate(table, self.model, states) for name, table in TABLES.items()}
            self.writer.append(rows, len(states))
        self._saved_at_s = clock.monotonic()


class RecorderSimulator(mosaik_api_v3.Simulator):
    """Starts outside the loop's group, and so sees only each step's last round."""

    def __init__(self) -> None:
        model = {"public": True, "params": ["on_state"], "attrs": ["record"]}
        meta: Any = {"api_version": "3.0", "type": "time-based", "models": {"Recorder": model}}
        super().__init__(meta)

    def init(self, sid: str, time_resolution: float = 1.0, step_size: int = 900) -> Any:  # type: ignore[override]
        self._step_size = step_size
        return self.meta

    def create(self, num: int, model: str, on_state: Callable[[StepState], None]) -> Any:  # type: ignore[override]
        self._on_state = on_state
        return [{"eid": "Recorder", "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        (message,) = inputs["Recorder"]["record"].values()
        self._on_state(codec.decode(message))
        return time + self._step_size

    def get_data(self, outputs: Any) -> Any:
        return {}
