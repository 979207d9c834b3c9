"""The controller as a mosaik simulator."""

from typing import Any

import mosaik_api_v3
from mosaik_dcop.simulators import codec

from mosaik_dcop.control.controller import Controller
from mosaik_dcop.control.settings import ControllerSettings
from mosaik_dcop.files.validation import validate
from mosaik_dcop.protocol import Command

_ENTITY = "Controller"


class ControllerSimulator(mosaik_api_v3.Simulator):
    """Answers each `observation` with a `command`, or with silence while its plan stands."""

    def __init__(self) -> None:
        model = {
            "public": True,
            "params": ["grid_model", "settings", "seed"],
            "attrs": ["observation", "command"],
        }
        meta: Any = {"api_version": "3.0", "type": "event-based", "models": {_ENTITY: model}}
        super().__init__(meta)
        self._command: Command | None = None
        self._answered: tuple[float, int] = (-1.0, 0)

    def init(self, sid: str, time_resolution: float = 1.0, in_process: bool = False) -> Any:  # type: ignore[override]
        self._in_process = in_process
        return self.meta

    def create(
        self, num: int, model: str, grid_model: Any, settings: Any = None, seed: int = 0
    ) -> Any:  # type: ignore[override]
        if num != 1 or hasattr(self, "_controller"):
            raise ValueError("a ControllerSimulator holds exactly one Controller")
        checked = validate(ControllerSettings, settings or {}, "controller")
        self._controller = Controller(codec.decode(grid_model), checked, seed)
        return [{"eid": _ENTITY, "type": model}]

    def step(self, time: int, inputs: Any, max_advance: int) -> None:
        self._command = None
        for message in inputs.get(_ENTITY, {}).get("observation", {}).values():
            observation = codec.decode(message)
            stamp = observation.conditions.t_s, observation.round
            if stamp > self._answered:  # with cache=False, mosaik delivers old events again
                self._answered = stamp
                self._command = self._controller.respond(observation)

    def get_data(self, outputs: Any) -> Any:
        if self._command is None:
            return {}  # even a None would trigger the grid
        return {
            _ENTITY: {"command": self._command if self._in_process else codec.encode(self._command)}
        }
