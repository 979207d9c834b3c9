import numpy as np
import pandapower as pp
import pytest

from mosaik_dcop.errors import InputError, InputWarning
from tests.controller.communication.storms import (
    METHODS,
    WEST,
    agent_down,
    blackout,
    each_of,
    islands,
    link_down,
    ring,
    run,
    served_mw,
)
from tests.plant.nets import fault, feeder

TIE = 6


@each_of(*METHODS)
def test_groups_decide_apart_and_join_when_the_link_is_back(method):
    events = [blackout(), link_down(TIE), link_down(2, repair_after=20)]
    results = run(method, events)
    assert served_mw(results) == [4, 4, 6]
    assert all(max(island) <= 2 or min(island) >= 3 for island in islands(results, 0))
    notes = set(results.decisions.note.str.split(";").str[0])
    assert {"group of bus 0 and 2 more", "group of bus 3 and 3 more"} <= notes


@each_of(*METHODS)
def test_an_island_is_parted_when_its_agents_lose_each_other(method):
    events = [blackout(), link_down(TIE), link_down(3, at=10)]
    results = run(method, events, sources=[WEST | {"p_max_mw": 7}])
    assert served_mw(results) == [6, 3, 3]


@each_of(*METHODS)
def test_customers_on_the_external_grid_stay_on_beyond_a_dead_agent(method):
    results = run(method, [agent_down(2), fault(line=4)], sources=[])
    # Buses 3 and 4 hang on the dead agent's bus, and the tie restores 5 and 6.
    assert served_mw(results) == [6, 6, 6]


def test_the_group_at_the_external_grid_counts_the_load_beyond_its_border():
    net = ring()
    # A second substation feeds buses 5 and 6 and fails. Line 0 has room for only one of them.
    pp.create_ext_grid(net, 6)
    net.line.loc[4, "in_service"] = False
    net.line.loc[TIE, "to_bus"] = 1
    net.line.loc[0, "max_i_ka"] = 5.5 / 20 / 3**0.5
    events = [link_down(1), link_down(4), fault(ext_grid=1)]
    results = run("formation", events, net=net, sources=[])
    assert served_mw(results) == [5, 5, 5]
    assert results.decisions.query("origin == 'formation'").accepted.all()
    assert "fallback" not in set(results.decisions.origin)


def test_the_generator_of_a_dead_agent_does_not_start():
    results = run("formation", [blackout(), agent_down(2, repair_after=20)])
    assert served_mw(results) == [2, 2, 6]
    assert not any(2 in island for island in islands(results, 0))


@pytest.mark.slow
def test_zones_of_two_groups_that_a_stuck_switch_joins_stay_dark():
    stuck = {"at": 0, "stuck": {"line": 3, "state": "closed"}}
    results = run("formation", [blackout(), stuck, link_down(TIE), link_down(3)])
    assert served_mw(results)[0] == 4
    assert not any({3, 4} & set(island) for island in islands(results, 0))


@pytest.mark.parametrize(("cuts", "expected_mw"), [(False, 6), (True, 1)])
def test_a_fault_can_cut_the_link_along_its_line(cuts, expected_mw):
    events = [fault(line=1), link_down(TIE)]
    results = run("formation", events, {"fault_cuts_link": cuts}, sources=[])
    assert served_mw(results)[0] == expected_mw


@pytest.mark.slow
def test_a_parallel_line_keeps_the_link():
    net = ring()
    pp.create_line_from_parameters(net, 1, 2, 1, 0.4, 0.3, 0, 0.4, in_service=False)
    events = [fault(line=1), link_down(TIE)]
    results = run("formation", events, {"fault_cuts_link": True}, net=net, sources=[])
    assert served_mw(results)[0] == 6


def test_listed_links_replace_those_along_the_lines():
    net = ring()
    net.bus["name"] = list("abcdefg")
    links = [[1, 2], ["c", "d"], [5, 6]]
    assert islands(run("formation", [blackout()], {"links": links}, net=net), 0) == [
        [1, 2, 3],
        [5, 6],
    ]


def test_a_central_method_needs_no_links():
    results = run("partitioning", [blackout(), agent_down(2)], {"latency": 60})
    assert np.allclose(served_mw(results), 6)
    assert set(results.decisions.decided_by) == {"central"}


@pytest.mark.parametrize(
    ("communication", "events", "message"),
    [
        ({"links": [[1, 66]]}, [], r"links\[0\]: the grid has no bus 66. Did you mean '6'"),
        ({"links": [[1, 2]]}, [link_down(3)], "no link between bus 3 and bus 4"),
        ({}, [{"at": 0, "link_down": {"buses": [1, 4]}}], "links follow the lines"),
        ({"latency": "-1s"}, [], "latency"),
        ({"loss": 20}, [], "loss"),
    ],
)
def test_bad_links_are_refused(communication, events, message):
    with pytest.raises(InputError, match=message):
        run("formation", events, communication)


def test_a_link_inside_a_zone_is_warned_of():
    with pytest.warns(InputWarning, match="share one agent"):
        run("formation", [link_down(3)], net=feeder([1] * 6, switches=[(0, 0)]))
