"""In the loop, an agent's data reaches the others by messages alone."""

import copy
import functools
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest

from mosaik_dcop.agents import runtime
from mosaik_dcop.methods.formation.loop import method, regional
from tests.methods.privacy import decide, whose_inputs_differ
from tests.plant.nets import fault, feeder, plant_at_start

WEST = {"name": "west", "bus": 2, "p_max_mw": 3.04, "vm_pu": 1.03}
EAST = {"name": "east", "bus": 5, "p_max_mw": 1.5}


@functools.cache
def ring():
    """At 1.03 pu its loads draw more than the agents expect, so their first plan is rejected."""
    net = feeder([1] * 6, tie=True)
    net.load.loc[[0, 2, 3, 5], "const_z_p_percent"] = 100.0
    return net


def inputs(verdicts=None, load_mw=1, events=(), **keys):
    net = copy.deepcopy(ring())
    net.load.loc[3, "p_mw"] = load_mw
    keys = {"sources": [WEST, EAST], "events": [fault(ext_grid=0), *events]} | keys
    hand_over, choose_ties = runtime._hand_over, regional.choose_ties

    def alone(network):
        """The regional agent plays all nodes of this search itself, on what it has discovered."""
        with mock.patch.object(runtime, "_hand_over", hand_over):
            return choose_ties(network)

    with mock.patch.object(regional, "choose_ties", alone):
        return decide(plant_at_start(net, **keys), {"method": "formation"}, verdicts)


@functools.cache
def usual():
    given, verdicts = inputs()
    assert [each.accepted for each in verdicts] == [False, True]
    return given, verdicts[:1]


@pytest.mark.parametrize(
    ("change", "owner"),
    [
        ({"load_mw": 1.001}, "bus 4"),
        ({"loads": [{"load": 3, "priority": 2, "critical": 0.5}]}, "bus 4"),
        ({"events": [{"at": 0, "stuck": {"line": 3}}]}, "bus 4"),
        ({"events": [fault(line=3)]}, "bus 4"),
        ({"sources": [WEST, EAST | {"p_max_mw": 1.4}]}, "bus 5"),
    ],
)
def test_a_change_at_one_site_is_handed_to_its_agent_alone(change, owner):
    given, verdicts = usual()
    changed, _ = inputs(verdicts, **change)
    assert len(changed) == len(given) == 3
    assert whose_inputs_differ(given, changed) == {owner}


def test_a_meter_is_read_by_its_agent_alone():
    given, (seen,) = usual()
    vm_pu = seen.flow.vm_pu - 0.01 * (np.arange(7) == 3)
    changed, _ = inputs([replace(seen, flow=replace(seen.flow, vm_pu=vm_pu))])
    assert whose_inputs_differ(given, changed) == {"bus 3"}


@pytest.mark.slow
def test_it_would_show_if_the_regional_agents_had_the_priorities_on_file(monkeypatch):
    _, verdicts = usual()
    monkeypatch.setattr(method, "fixed_data", lambda model: model)
    given, changed = (inputs(verdicts, loads=[{"load": 3, "priority": k}])[0] for k in (1, 2))
    assert whose_inputs_differ(given, changed) == {"bus 0", "bus 2", "bus 4", "bus 5"}
