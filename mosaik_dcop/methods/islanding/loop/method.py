"""Islanding in the control loop, after Gupta et al. 2013: one agent at each node, and DPOP."""

from collections.abc import Generator

from mosaik_dcop.controller.method import Method, Proposal, Situation
from mosaik_dcop.methods.phases.rounds import fitted_to_phases
from mosaik_dcop.methods.radial.rounds import NodeTeam
from mosaik_dcop.methods.radial.search import SearchOptions
from mosaik_dcop.protocol import Observation


class Islanding(Method):
    def propose(self, situation: Situation) -> Generator[Proposal, Observation, None]:
        own = self.settings.islanding
        options = SearchOptions(own.exchanges, pools_units=True, power_levels=own.power_levels)
        team = NodeTeam(situation.network, options, situation.links)
        return fitted_to_phases(situation, team.proposals())
