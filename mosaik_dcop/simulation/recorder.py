"""A mosaik simulator that writes the grid's accepted states to a result folder."""

import json
import math
import time as clock
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from mosaik_dcop.plant.step_state import StepState
from mosaik_dcop.protocol import GridModel
from mosaik_dcop.results.folder import FolderWriter
from mosaik_dcop.results.tables import TABLES, tabulate
from mosaik_dcop.simulators import codec
from mosaik_dcop.simulators.base import RECORDER, Simulator

_ENTITY = "Recorder"
_ROWS_PER_CHUNK = 200_000
_MOST_STEPS_PER_CHUNK = 1000
_LONGEST_UNSAVED_S = 5.0


@dataclass
class Recording:
    """Buffers steps, and writes them when the buffer is full or has waited for five seconds."""

    folder: Path
    force: bool
    name: str
    scenario: Callable[[dict[str, Any], float, int], dict[str, Any]]
    """Makes the scenario in `run.json` from the grid's settings, the step and the step count."""
    on_step: Callable[[], None] | None = None
    closing_tables: Callable[[], dict[str, pa.Table]] = dict
    is_complete: bool = field(default=False, init=False)
    _states: list[StepState] = field(default_factory=list, init=False)

    def begin(self, model: GridModel, description: str, steps: int) -> None:
        grid = json.loads(description)
        scenario = self.scenario(grid["settings"], model.step_s, steps)
        about = {"name": self.name, "scenario": scenario, "own_limits": grid["own_limits"]}
        self._writer = FolderWriter(self.folder, self.force, grid["net"], about, grid["libraries"])
        parts = model.buses, model.branches, model.switches, model.loads, model.infeeds
        self._chunk_steps = min(_ROWS_PER_CHUNK // sum(map(len, parts)) + 1, _MOST_STEPS_PER_CHUNK)
        self._model, self._saved_at_s = model, clock.monotonic()

    def add(self, state: StepState) -> None:
        self._states.append(state)
        is_stale = clock.monotonic() - self._saved_at_s > _LONGEST_UNSAVED_S
        if len(self._states) >= self._chunk_steps or is_stale:
            self.save()
        if self.on_step:
            self.on_step()

    def save(self) -> None:
        states, self._states = self._states, []
        if states:
            rows = {name: tabulate(table, self._model, states) for name, table in TABLES.items()}
            self._writer.append(rows, len(states))
        self._saved_at_s = clock.monotonic()

    def complete(self) -> None:
        self.save()
        if tables := self.closing_tables():
            self._writer.append(tables, steps=0)
        self._writer.complete()
        self.is_complete = True


class RecorderSimulator(Simulator):
    """Starts outside the loop's group, and so sees only each step's last round."""

    def __init__(self, recording: Recording, step_size: int) -> None:
        model = {"public": True, "params": [], "attrs": ["record"]}
        super().__init__({"type": "time-based", "models": {RECORDER: model}})
        self._recording, self._step_size = recording, step_size

    def create(self, num: int, model: str) -> Any:  # type: ignore[override]
        return [{"eid": _ENTITY, "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> int:
        """Nothing triggers a recorder, so `max_advance` is the end of the run."""
        (message,) = inputs[_ENTITY]["record"].values()
        with self.unmasked_errors():
            head, state = codec.decode(message)
            if head is not None:
                model, description = head
                self._recording.begin(model, description, math.ceil(max_advance / self._step_size))
            self._recording.add(state)
            if time + self._step_size >= max_advance:
                self._recording.complete()
        return time + self._step_size

    def get_data(self, outputs: Any) -> Any:
        return {}

    def finalize(self) -> None:
        self._recording.save()
