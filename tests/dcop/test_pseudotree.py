import networkx as nx
from hypothesis import given, settings
from hypothesis import strategies as st

from mosaik_dcop.agents import Links, run_agents
from mosaik_dcop.dcop.pseudotree import pseudo_tree


async def build(node, leads):
    return await pseudo_tree(node, leads=leads)


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.integers(1, 20), st.integers(0, 40), st.integers(0, 1000))
def test_every_link_joins_an_agent_to_an_ancestor_whatever_the_timing(size, edges, seed):
    graph = nx.relabel_nodes(nx.gnm_random_graph(size, edges, seed), str)
    places = run_agents(build, dict.fromkeys(graph), graph.adj).results
    rough = Links(latency_s=0.01, jitter_s=0.1, loss=0.3, seed=seed)
    assert run_agents(build, dict.fromkeys(graph), graph.adj, rough).results == places
    tree = nx.DiGraph((name, child) for name in graph for child in places[name].children)
    tree.add_nodes_from(graph)
    assert sum(place.is_root for place in places.values()) == nx.number_connected_components(graph)
    for name, place in places.items():
        above, below = nx.ancestors(tree, name), nx.descendants(tree, name)
        assert set(graph[name]) <= above | below
        assert place.depth == len(above)
        assert list(tree.predecessors(name)) == ([] if place.is_root else [place.parent])
        assert set(place.pseudo_parents) == set(graph[name]) & above - {place.parent}
        assert set(place.pseudo_children) == set(graph[name]) & below - set(place.children)


def test_a_known_root_needs_two_messages_a_link():
    graph = nx.relabel_nodes(nx.complete_graph(5), str)
    outcome = run_agents(build, {name: name == "3" for name in graph}, graph.adj)
    assert outcome.results["3"].is_root
    assert outcome.results["4"].pseudo_parents == ("3", "0", "1")
    assert outcome.traffic.messages == 2 * graph.number_of_edges()
