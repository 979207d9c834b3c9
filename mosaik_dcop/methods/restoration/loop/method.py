"""`controller.method: restoration`: the regions agree on feeder trees, and on their loads by TBDP.

The paper's model has active power alone. Here TBDP also knows reactive power, voltage and losses,
and the regions move open points where that serves more. `d2adp` takes its first trees from the
paper's multipliers, and `d2adp-plus` from the present switches, which saves most of the time.
"""

from collections.abc import Generator
from typing import Any

from mosaik_dcop.controller.method import Method, Proposal, Situation
from mosaik_dcop.methods.phases.rounds import fitted_to_phases
from mosaik_dcop.methods.radial.rounds import NodeTeam
from mosaik_dcop.methods.radial.search import SearchOptions
from mosaik_dcop.methods.restoration.loop.regions import agent_sites, regions_of
from mosaik_dcop.methods.restoration.loop.translation import chosen_trees, supply_network
from mosaik_dcop.methods.restoration.solver import Options
from mosaik_dcop.methods.restoration.solver.restore import restore
from mosaik_dcop.protocol import GridModel, Observation


class Restoration(Method):
    def __init__(self, model: GridModel, settings: Any) -> None:
        super().__init__(model, settings)
        own = settings.restoration
        self.distributed = own.algorithm != "central"
        self._regions = regions_of(model, own.regions)
        self._options = Options(algorithm=own.algorithm, iterations=own.iterations, gap=own.gap)
        # Beside dispatch, which starts standby units anyway, they may back up the external grid.
        pools_units = settings.method == "combined"
        self._search = SearchOptions(min(own.exchanges, own.iterations), pools_units, gap=own.gap)

    def propose(self, situation: Situation) -> Generator[Proposal, Observation, None]:
        return fitted_to_phases(situation, self._propose(situation), self.distributed)

    def _propose(self, situation: Situation) -> Generator[Proposal, Observation, None]:
        network, links = situation.network, situation.links
        # Stuck switches and meshes can join the zones of two regions. The first keeps them.
        region_of_zone = {node.zone: self._regions[node.bus] for node in reversed(network.nodes)}
        regions = [region_of_zone[node.zone] if self.distributed else "" for node in network.nodes]
        sites = agent_sites(network, regions)
        start = earlier = None
        if self._options.algorithm != "d2adp-plus":
            trees = restore(supply_network(network, regions), self._options, links, sites)
            start = chosen_trees(network, trees)
            earlier = Proposal(None, traffic=trees.traffic, note=" ".join(trees.notes))
        hosts = {node.name: sites[each] for node, each in zip(network.nodes, regions, strict=True)}
        yield from NodeTeam(network, self._search, links, hosts, start).proposals(earlier)
