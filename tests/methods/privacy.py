"""Find out whose inputs change when one agent's private data does.

All that reaches an agent from outside passes through `runtime._hand_over`; the rest is messages.
"""

import contextlib
import io
import pickle
from unittest import mock

import numpy as np

from mosaik_dcop.agents import Links, runtime
from mosaik_dcop.controller.method import Situation
from mosaik_dcop.controller.registry import method_class
from mosaik_dcop.methods.settings import ControllerSettings


def decide(plant, controller, verdicts=None):
    """One decision on `plant`. Returns each hand-over to the agents, and the grid's verdicts.

    With `verdicts` the method gets those, whatever it proposes. Its plans reach other agents'
    meters through the grid, which is physics and no leak.
    """
    settings, seen = ControllerSettings.model_validate(controller), plant.observe()
    inputs, given, hand_over = [], [], runtime._hand_over

    def recording(data):
        inputs.append({name: _as_bytes(own) for name, own in data.items()})
        return hand_over(data)

    with mock.patch.object(runtime, "_hand_over", recording), contextlib.suppress(StopIteration):
        method = method_class(settings.method)(plant.model, settings)
        method.is_due(seen)
        everywhere = np.ones(len(plant.model.buses), bool)
        proposals = method.propose(Situation(plant.model, seen, everywhere, Links(), 0.0))
        plan = next(proposals).plan
        while plan and len(given) < (settings.max_rounds if verdicts is None else len(verdicts)):
            given.append(plant.observe(plan) if verdicts is None else verdicts[len(given)])
            plan = proposals.send(given[-1]).plan
    return inputs, given


def whose_inputs_differ(some, others):
    """The agents that got something else in any of the hand-overs that both decisions had."""
    pairs = zip(some, others, strict=False)
    return {k for one, other in pairs for k in one | other if one.get(k) != other.get(k)}


def _as_bytes(value):
    stream = io.BytesIO()
    pickler = pickle.Pickler(stream)
    pickler.fast = True  # equal values give equal bytes, whichever objects they share
    pickler.dump(value)
    return stream.getvalue()
