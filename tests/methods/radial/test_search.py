"""The search on trees, against every plan of a small grid, and as agents with private data."""

import copy
import functools
import itertools
from dataclasses import replace

import networkx as nx
import numpy as np
import pandapower as pp
import pytest
from pandapower.networks import case33bw

from mosaik_dcop.agents import Links
from mosaik_dcop.controller.method import Situation
from mosaik_dcop.controller.registry import method_class
from mosaik_dcop.methods.radial import rounds
from mosaik_dcop.methods.settings import ControllerSettings
from tests.methods.privacy import decide, whose_inputs_differ
from tests.plant.nets import fault, feeder, plant_at_start

BOTH = pytest.mark.parametrize("method", ["islanding", "restoration"])
_case33bw = functools.cache(case33bw)


def proposals(plant, method, links=None):
    """Each proposal of one decision, with the grid's verdict."""
    settings, everywhere = ControllerSettings(method=method), np.ones(len(plant.model.buses), bool)
    situation = Situation(plant.model, plant.observe(), everywhere, links or Links(), 0.0)
    offers, made = method_class(method)(plant.model, settings).propose(situation), []
    try:
        while len(made) < settings.max_rounds:
            proposal = offers.send(made[-1][1] if made else None)
            made.append((proposal, proposal.plan and plant.observe(proposal.plan)))
    except StopIteration:
        pass
    return made


def best_by_enumeration(net, priorities, floor_pu):
    """Every tree over the lines but the first, and every set of loads, by a plain AC sweep."""
    lines, mva = net.line.iloc[1:], (net.load.p_mw + 1j * net.load.q_mvar).to_numpy()
    served = np.array(list(itertools.product([0, 1], repeat=len(mva))))
    drawn, best = np.c_[np.zeros(len(served)), served * mva], 0.0
    for rows in itertools.combinations(lines.itertuples(), len(net.bus) - 1):
        tree = nx.Graph([(row.from_bus, row.to_bus, {"row": row}) for row in rows])
        if len(tree) < len(net.bus) or not nx.is_tree(tree):
            continue
        edges, v = list(nx.bfs_edges(tree, 0)), np.ones(drawn.shape, complex)
        for _ in range(30):
            current = np.conj(drawn / v)
            for above, bus in reversed(edges):
                current[:, above] += current[:, bus]
            for above, bus in edges:
                row = tree[above][bus]["row"]
                z_pu = row.length_km * complex(row.r_ohm_per_km, row.x_ohm_per_km) / 20**2
                v[:, bus] = v[:, above] - z_pu * current[:, bus]
        holds = (abs(v) >= floor_pu).all(axis=1)
        for above, bus in edges:
            holds &= abs(current[:, bus]) <= tree[above][bus]["row"].max_i_ka * 20 * 3**0.5
        best = max(best, (served[holds] @ (priorities * mva.real)).max())
    return best


@pytest.mark.parametrize("seed", range(6))
def test_the_plan_is_near_the_best_of_all_trees_and_loads_and_below_the_bound(seed):
    draw = np.random.default_rng(seed)
    net = feeder(draw.uniform(0.3, 1.5, 7), tie=True)
    pp.create_line_from_parameters(net, 0, 3, 1.0, 0.4, 0.3, 0.0, 0.4, in_service=False)
    net.line["length_km"] = np.r_[[0.2], draw.uniform(1, 8, 8)]
    net.line.loc[[7, 8], "max_i_ka"] = draw.uniform(0.04, 0.085, 2)
    priorities = draw.integers(1, 4, 7)
    loads = [{"load": k, "priority": int(each)} for k, each in enumerate(priorities)]
    plant = plant_at_start(net, events=[fault(line=0)], loads=loads, limits={"vm_min_pu": 0.93})
    made = proposals(plant, ("islanding", "restoration")[seed % 2])
    ours = max(proposal.objective for proposal, seen in made if seen and seen.accepted)
    best = best_by_enumeration(net, priorities, plant.observe().limits.vm_min_pu)
    assert 0.97 * best <= ours <= best + 1e-9 <= made[0][0].bound + 1e-6
    assert best < priorities @ net.load.p_mw


def test_the_bound_counts_every_line_that_leads_to_a_load():
    """Ties of 1 and 2 MVA can feed bus 2, at up to 1.05 pu. Only one of them may close."""
    net = feeder([0.5, 4], tie=True)
    other = pp.create_bus(net, 20.0)
    pp.create_load(net, other, 0.5)
    pp.create_lines_from_parameters(net, [0, other], [other, 2], 1.0, 0.4, 0.3, 0.0, 0.4)
    net.line.loc[4, "in_service"] = False
    net.line.loc[[2, 4], "max_i_ka"] = np.array([1, 2]) / (20 * 3**0.5)
    loads = [{"load": 1, "critical": 0.1}]
    plant = plant_at_start(net, loads=loads, events=[fault(line=1)], limits={"vm_max_pu": 1.05})
    proposal, seen = proposals(plant, "islanding")[0]
    assert proposal.bound == pytest.approx(1 + 3 * 1.05)
    assert seen.accepted
    assert proposal.objective == pytest.approx(1 + 2 / abs(1 + 0.2j), rel=0.015)


def storm_plant():
    sources = [{"name": f"dg {bus}", "bus": bus, "p_max_mw": 0.7} for bus in (12, 23, 30)]
    net, loads = copy.deepcopy(_case33bw()), [{"load": 20, "priority": 3}]
    events = [fault(ext_grid=0), fault(line=7)]
    return plant_at_start(
        net, sources=sources, loads=loads, events=events, limits={"vm_min_pu": 0.91}
    )


@pytest.mark.slow
@pytest.mark.parametrize(("method", "most_s"), [("islanding", 8), ("restoration", 12)])
def test_a_decision_on_33_buses_takes_a_few_sweeps_of_link_time(method, most_s):
    plant = storm_plant()
    model = plant.model
    ends = zip(model.branches.from_bus, model.branches.to_bus, strict=True)
    pairs = tuple((model.buses.label(a), model.buses.label(b)) for a, b in ends)
    made = proposals(plant, method, Links(latency_s=0.02, pairs=pairs))
    assert any(seen and seen.accepted for _, seen in made)
    assert 1 < sum(proposal.traffic.elapsed_s for proposal, _ in made) <= most_s


def ring_plant(demand=1.0, rating=1.0, priority=1.0):
    """The model errs on these loads, so the agents have something to learn from their meters."""
    net = feeder([1, demand, 1, 0.5], tie=True)
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 100.0
    source = {"name": "dg", "bus": 0, "p_max_mw": 3.1 * rating, "vm_pu": 1.04}
    loads = [{"load": 2, "priority": 2 * priority}]
    return plant_at_start(net, sources=[source], loads=loads, events=[fault(ext_grid=0)])


@BOTH
@pytest.mark.parametrize(
    ("change", "owner"), [("demand", "bus 2"), ("priority", "bus 3"), ("rating", "bus 0")]
)
def test_one_agents_private_data_reaches_the_others_only_by_messages(method, change, owner):
    inputs, verdicts = decide(ring_plant(), {"method": method})
    others, _ = decide(ring_plant(**{change: 1.001}), {"method": method}, verdicts)
    assert len(inputs) == len(others) >= 3
    assert whose_inputs_differ(inputs, others) == {owner}


@BOTH
def test_one_agents_meter_reaches_the_others_only_by_messages(method):
    inputs, (first, *later) = decide(ring_plant(), {"method": method})
    vm_pu = first.flow.vm_pu - 0.001 * (np.arange(5) == 1)
    misread = replace(first, flow=replace(first.flow, vm_pu=vm_pu))
    others, _ = decide(ring_plant(), {"method": method}, [misread, *later])
    assert whose_inputs_differ(inputs, others) == {"bus 1"}


def test_the_privacy_test_finds_a_total_that_is_handed_to_all(monkeypatch):
    split = rounds.split

    def leaky(network):
        total_mw = sum(demand.mva.real for demand in network.demands)
        return {k: replace(own, inner_sag_pu=1e-9 * total_mw) for k, own in split(network).items()}

    monkeypatch.setattr(rounds, "split", leaky)
    inputs, verdicts = decide(ring_plant(), {"method": "islanding"})
    others, _ = decide(ring_plant(demand=1.001), {"method": "islanding"}, verdicts)
    assert len(whose_inputs_differ(inputs, others)) > 1
