import random

import networkx as nx
import pytest

from mosaik_dcop.agents import Links, run_agents
from mosaik_dcop.agents.roll_call import call_the_roll


def roll_call(seed, patience_s, **quality):
    """On a random network with dead agents and cut links. Also gives what is left of it."""
    draw = random.Random(seed)
    laid = nx.relabel_nodes(nx.gnm_random_graph(14, 18, seed), str)
    left = laid.copy()
    left.remove_edges_from(draw.sample(sorted(laid.edges), 3))
    left.remove_nodes_from(draw.sample(sorted(laid), 2))
    silent = frozenset(laid.to_directed().edges - left.to_directed().edges)
    links = Links(seed=seed, silent=silent, **quality)
    return run_agents(call_the_roll, dict.fromkeys(left, patience_s), laid.adj, links).results, left


def groups_of(known):
    leaders = {each.leader for each in known.values()}
    return {frozenset(k for k in known if known[k].leader == leader) for leader in leaders}


@pytest.mark.parametrize("seed", range(5))
def test_agents_find_their_peers_and_groups_once_the_timeout_has_passed(seed):
    known, left = roll_call(seed, 5, latency_s=0.02, jitter_s=0.02, loss=0.2)
    assert {name: set(each.peers) for name, each in known.items()} == {k: {*left[k]} for k in left}
    assert groups_of(known) == set(map(frozenset, nx.connected_components(left)))
    assert 5 <= max(each.known_at_s for each in known.values()) < 7


def test_both_ends_of_a_link_agree_where_a_greeting_comes_too_late():
    known, left = roll_call(0, 0.03, latency_s=0.02, loss=0.3)
    heard = nx.DiGraph({name: list(each.peers) for name, each in known.items()})
    assert 0 < len(heard.edges) < 2 * len(left.edges)
    assert set(heard.edges) == set(heard.reverse().edges)
    assert groups_of(known) == set(map(frozenset, nx.weakly_connected_components(heard)))
