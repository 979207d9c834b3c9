"""The grid as a mosaik simulator."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import mosaik_api_v3
from mosaik_dcop.simulators import codec

from mosaik_dcop.files.validation import validate
from mosaik_dcop.grid.grid import to_json
from mosaik_dcop.grid.plant import Plant
from mosaik_dcop.grid.settings import GridSettings
from mosaik_dcop.protocol import Command, Decision, Observation

_ENTITY = "Grid"


class GridSimulator(mosaik_api_v3.Simulator):
    def __init__(self) -> None:
        model = {
            "public": True,
            "params": ["net", "settings", "folder"],
            "attrs": ["command", "observation", "record"],
            "trigger": ["command"],
            "non-persistent": ["observation"],
        }
        meta: Any = {"api_version": "3.0", "type": "hybrid", "models": {_ENTITY: model}}
        super().__init__(meta | {"extra_methods": ["get_model", "get_description"]})
        self._time = -1
        self._round = 0
        self._observation: Observation | None = None
        self._decision: Decision | None = None
        self._record: Any = None

    def init(
        self, sid: str, time_resolution: float = 1.0, step_size: int = 900, in_process: bool = False
    ) -> Any:  # type: ignore[override]
        self._resolution_s, self._step_size = time_resolution, step_size
        self._pack = (lambda message: message) if in_process else codec.encode
        return self.meta

    def create(
        self, num: int, model: str, net: Any, settings: Any = None, folder: str = "."
    ) -> Any:  # type: ignore[override]
        checked = validate(GridSettings, settings or {}, "settings")
        self._plant = Plant(net, checked, self._step_size * self._resolution_s, Path(folder))
        return [{"eid": _ENTITY, "type": model}]

    def get_model(self) -> Any:
        """What a `Controller` takes as its `grid_model`."""
        return self._pack(self._plant.model)

    def get_description(self) -> dict[str, Any]:
        """What a recorder needs to make a result folder that stands alone."""
        grid = self._plant.grid
        return {
            "net": to_json(grid.net),
            "settings": grid.settings.model_dump(mode="json", exclude_none=True),
        }

    def step(self, time: int, inputs: Any, max_advance: int) -> int | None:
        if time != self._time:
            self._time, self._round, self._decision, self._record = time, 0, None, None
            self._plant.begin_step(time * self._resolution_s)
            self._observation = self._plant.observe()
            return time + self._step_size
        self._observation = None
        for message in inputs.get(_ENTITY, {}).get("command", {}).values():
            self._obey(codec.decode(message))
        return None

    def _obey(self, command: Command) -> None:
        # With cache=False, mosaik delivers old events again.
        if (command.t_s, command.round) != (self._time * self._resolution_s, self._round + 1):
            return
        self._round = command.round
        if command.decision is None:
            forecast = self._plant.forecast(command.forecast_s)
            self._observation = replace(
                self._plant.observe(command.plan), round=command.round, forecast=forecast
            )
            return
        if command.plan is not None:
            self._plant.apply(command.plan)
        self._decision, self._record = command.decision, None

    def get_data(self, outputs: Any) -> Any:
        wanted, data = outputs.get(_ENTITY, ()), {}
        if "observation" in wanted and self._observation is not None:
            data["observation"] = self._pack(self._observation)
        if "record" in wanted:
            self._record = self._record or self._pack(
                replace(self._plant.state(), decision=self._decision)
            )
            data["record"] = self._record
        return {_ENTITY: data}
