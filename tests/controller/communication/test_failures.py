"""Random failures of links and agents: every run ends, and every state is safe."""

import random

import networkx as nx
import pandas as pd
import pytest

from tests.controller.communication.storms import (
    METHODS,
    agent_down,
    blackout,
    each_of,
    islands,
    link_down,
    ring,
    run,
)
from tests.grids.rules import check_rules
from tests.plant.nets import fault

STEP_S, STEPS = 10, 6


def random_storm(seed):
    draw = random.Random(seed)

    def moment():
        # Most failures strike in the middle of the first solve.
        at_s = draw.choice([0, STEP_S + draw.uniform(0, 2), draw.uniform(0, 4 * STEP_S)])
        return {"at": at_s, "repair_after": draw.choice([None, None, draw.uniform(0.1, 30)])}

    faults = [blackout(STEP_S), fault(STEP_S, line=draw.randrange(6))]
    events = draw.sample(faults, draw.randint(1, 2))
    events += [draw.choice([agent_down, link_down])(draw.randrange(7), **moment()) for _ in "abc"]
    if draw.random() < 0.3:
        events.append({"at": 0, "stuck": {draw.choice(["line", "load"]): draw.randrange(6)}})
    links = {
        "latency": draw.choice([0, 0.02, 0.1, 0.3]),
        "jitter": draw.choice([0, 0.05]),
        "loss": draw.choice([0, 0.2, 0.5]),
        "timeout": draw.choice([0, 2, 15]),
        "fault_cuts_link": draw.random() < 0.5,
    }
    return events, links, ring([draw.uniform(0.5, 2.5) for _ in range(6)])


def reachable(events, t_s):
    """The agents and links that work, from the events alone."""
    graph = nx.cycle_graph(7)
    for event in events:
        if event["at"] <= t_s < event["at"] + (event.get("repair_after") or 1e9):
            if "agent_down" in event:
                graph.remove_edges_from(list(graph.edges(event["agent_down"]["bus"])))
            elif "link_down" in event:
                line = event["link_down"]["line"]
                graph.remove_edges_from([(line, (line + 1) % 7)])
    return list(nx.connected_components(graph))


def check_storm(method, seed):
    events, links, net = random_storm(seed)
    limits = {"vm_min_pu": 0.96}
    results = run(method, events, links, net, duration=STEP_S * STEPS, limits=limits, seed=seed)
    assert len(results.times) == STEPS
    check_rules(results)
    assert results.violations.query("round == 0 and not tolerated").empty
    if blackout(STEP_S) in events:
        roll_calls = results.decisions.query("origin == 'roll-call'")
        known_at = roll_calls.time + pd.to_timedelta(roll_calls.delay_s, unit="s")
        for step in range(1, STEPS):
            end = results.times[step] + pd.Timedelta(seconds=STEP_S)
            if ((roll_calls.time < end) & (known_at >= end)).any():
                continue  # the agents have yet to find out
            # A plan that arrives during a step may follow a repair within that step.
            moments_s = [STEP_S * (step + part / 100) for part in range(101)]
            groups = [group for t_s in moments_s for group in reachable(events, t_s)]
            for island in islands(results, step):
                assert any(set(island) <= group for group in groups), (step, island)


@each_of(*METHODS, "dispatch")
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in range(1, 4))]
)
def test_no_hang_and_no_unsafe_plan(method, seed):
    check_storm(method, seed)
