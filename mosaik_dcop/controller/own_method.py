"""Take a user's method into the loop: it works on copies, and its plans are checked."""

import contextlib
import copy
import reprlib
from collections.abc import Generator
from dataclasses import replace
from typing import Any

import numpy as np

from mosaik_dcop.controller.method import Method, Proposal, Situation
from mosaik_dcop.controller.registry import BUILT_IN, method_class, site_agent
from mosaik_dcop.controller.settings import LoopSettings
from mosaik_dcop.controller.sites.method import SiteAgents
from mosaik_dcop.errors import InputError
from mosaik_dcop.protocol import GridModel, Mode, Observation, Plan

_FLAGS = "True or False", lambda values: np.isin(values, (0, 1))
_SHARES = "from 0 to 1", lambda values: (values >= 0) & (values <= 1)
_SET_POINTS = "a finite number or NaN", lambda values: ~np.isinf(values)
_RULES = {
    "switch_closed": _FLAGS,
    "load_share": _SHARES,
    "load_response": _SHARES,
    "infeed_share": _SHARES,
    "source_mode": ("0, 1 or 2", lambda values: np.isin(values, list(Mode))),
    "source_p_mw": _SET_POINTS,
    "source_q_mvar": _SET_POINTS,
    "reserve": _SHARES,
    "control_pos": ("a whole number or NaN", lambda values: ~(abs(values - values.round()) > 0)),
}


def create_method(name: str, model: GridModel, settings: LoopSettings) -> Method:
    """The method of that name, built in or not."""
    if agent := site_agent(name):
        return SiteAgents(agent, model, settings)
    method = method_class(name)
    if name in BUILT_IN:
        return method(model, settings)
    return _OwnMethod(method, model, settings)


class _OwnMethod(Method):
    """Gives a user's method copies, so that editing an array in place cannot change the grid."""

    def __init__(self, method: Any, model: GridModel, settings: LoopSettings) -> None:
        super().__init__(model, settings)
        self._name = f"method '{settings.method}'"
        if not (isinstance(method, type) and issubclass(method, Method)):
            raise InputError(
                f"{self._name} is {method!r}, not a subclass of mosaik_dcop.Method, nor an agent: "
                "async def agent(mailbox, site)"
            )
        self._method = method(copy.deepcopy(model), settings)
        self.distributed, self.forecast_s = self._method.distributed, (*self._method.forecast_s,)

    def is_due(self, observation: Observation) -> bool:
        return self._method.is_due(copy.deepcopy(observation))

    def propose(self, situation: Situation) -> Generator[Proposal, Observation, None]:
        model, seen = copy.deepcopy((situation.model, situation.observation))
        proposals = self._method.propose(replace(situation, model=model, observation=seen))
        if not isinstance(proposals, Generator):
            raise InputError(f"{self._name}: propose must yield its proposals, not return one")
        with contextlib.closing(proposals), contextlib.suppress(StopIteration):
            proposal = next(proposals)
            while True:
                verdict = yield self._checked(proposal, seen.conditions.t_s)
                proposal = proposals.send(copy.deepcopy(verdict))

    def _checked(self, proposal: Any, t_s: float) -> Proposal:
        who = f"{self._name} at {t_s:g} s"
        if not (isinstance(proposal, Proposal) and isinstance(proposal.plan, Plan | None)):
            raise InputError(f"{who}: yield Proposal(plan), not {reprlib.repr(proposal)}")
        if proposal.plan is None:
            return proposal
        fields: dict[str, Any] = {}
        for key, (rule, allows) in _RULES.items():
            usual = np.asarray(getattr(self.model.normal, key))
            values = np.array(getattr(proposal.plan, key), float)
            if values.shape != usual.shape:
                raise InputError(f"{who}: {key} has the shape {values.shape}, not {usual.shape}")
            if len(wrong := np.flatnonzero(~allows(values))):
                place = f"{key}[{wrong[0]}]" if values.ndim else key
                raise InputError(f"{who}: {place} is {values.flat[wrong[0]]:g}, not {rule}")
            fields[key] = values.astype(usual.dtype) if values.ndim else float(values)
        if controls := self.model.controls:
            held_pos = fields["control_pos"]
            for k in np.flatnonzero((held_pos < controls.lowest) | (held_pos > controls.highest)):
                raise InputError(
                    f"{who}: control_pos[{k}] is {held_pos[k]:g}, and {controls.label(k)} goes "
                    f"from {controls.lowest[k]} to {controls.highest[k]}"
                )
        return replace(proposal, plan=replace(proposal.plan, **fields))
