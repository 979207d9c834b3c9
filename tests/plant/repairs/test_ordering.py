"""The search for an order, against all orders; and the estimate, against a central MILP."""

import itertools

import networkx as nx
import numpy as np
import pytest

import mosaik_dcop
from mosaik_dcop.plant.repairs.ordering import Backlog, best_order
from tests.plant.nets import fault


def loss(order, work, crews, short):
    free, ends = [0] * crews, {}
    for job in order:
        free[free.index(min(free))] = ends[job] = min(free) + work[job]
    return sum(short[sum(1 << k for k in ends if ends[k] > t)] for t in range(max(free)))


@pytest.mark.parametrize("seed", range(8))
def test_the_order_is_the_best_of_all(seed):
    random, jobs, crews = np.random.default_rng(seed), 7, 1 + seed % 3
    edges = [(int(random.integers(k)), k) for k in range(1, 12)] + [(5, 11), (3, 9)]
    broken, work = random.permutation(11)[:jobs], random.integers(1, 6, jobs).tolist()
    worth, short = random.choice([1, 1, 3, 10], 12), []
    for present in range(1 << jobs):
        out = {broken[k] for k in range(jobs) if present >> k & 1}
        grid = nx.Graph([(0, 0), *(edge for k, edge in enumerate(edges) if k not in out)])
        short.append(worth.sum() - worth[list(nx.node_connected_component(grid, 0))].sum())
    backlog = Backlog(0, 1, work, [0] * crews, [0] * crews, [])
    found = best_order(backlog, lambda present: -short[present])
    least = min(loss(each, work, crews, short) for each in itertools.permutations(range(jobs)))
    assert loss(found, work, crews, short) == least


def test_many_jobs_stay_within_the_budget_of_estimates():
    asked = []

    def served_mw(present):
        asked.append(present)
        return -present.bit_count()

    work = np.random.default_rng(0).permutation(np.arange(1, 81)).tolist()
    order = best_order(Backlog(0, 1, work, [0], [0], []), served_mw, most_estimates=1000)
    assert [work[job] for job in order] == sorted(work)  # Smith's rule
    assert len(asked) < 1200


@pytest.mark.parametrize("seed", range(4))
def test_the_estimate_is_near_what_the_central_plan_serves(seed, monkeypatch):
    random, estimates = np.random.default_rng(seed), []
    lines = random.choice(32, 3, replace=False).tolist()

    def first_come(backlog, served_mw, *_):
        estimates.append(served_mw(0b111))
        return [0, 1, 2]

    monkeypatch.setattr("mosaik_dcop.plant.repairs.crews.best_order", first_come)
    results = mosaik_dcop.run(
        {
            "grid": "pandapower:case33bw",
            "duration": "15min",
            "sources": [{"bus": int(random.integers(33)), "p_max_mw": 0.6}],
            "crews": [{"name": "a"}],
            "events": [fault(line=line) | {"repair_takes": "1h"} for line in lines],
            "controller": {"method": "partitioning"},
        }
    )
    assert estimates[0] == pytest.approx(results.steps.served_mw[0], rel=0.06)
