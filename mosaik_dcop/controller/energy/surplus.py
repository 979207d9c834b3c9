"""With no plan over time: charge an island's stores before any infeed is curtailed."""

import numpy as np

from mosaik_dcop.controller.briefing.calm import served_share
from mosaik_dcop.controller.energy.markets import Markets
from mosaik_dcop.controller.energy.pools import on_grid, outlook_of
from mosaik_dcop.controller.energy.schedule import EnergySchedule
from mosaik_dcop.controller.energy.sites import firm_loads
from mosaik_dcop.controller.rounds import Dialogue, Rounds, Trial
from mosaik_dcop.protocol import GridModel, Mode, Observation, source_buses


class SurplusCharging:
    def __init__(self, model: GridModel, markets: Markets) -> None:
        assert model.stores is not None
        self._model, self._markets, self._recharges = model, markets, model.stores.recharges
        self._source_bus = source_buses(model)

    def is_due(self, seen: Observation) -> bool:
        return bool(self._has_surplus(seen).any())

    def plan(self, rounds: Rounds, start: Trial) -> Dialogue[Trial]:
        seen, model, markets = start.seen, self._model, self._markets
        inside = self._has_surplus(seen)
        if not (inside.any() and start.holds):
            return start
        may_charge = self._recharges & seen.conditions.source_available
        runs = ((seen.plan.source_mode != Mode.OFF) | may_charge) & inside[self._source_bus]
        outlook = outlook_of(model, seen, model.step_s / 3600, runs)
        stakes = firm_loads(model, served_share(model, seen), markets.reserve)

        def balance(measured: Observation, *headroom: float) -> EnergySchedule:
            return markets.clear(rounds, outlook, measured, stakes, np.ones_like(inside), *headroom)

        balance(seen)
        tried = yield from markets.follow(rounds, start, seen.plan, balance)
        return tried if tried and tried.holds else start

    def _has_surplus(self, seen: Observation) -> np.ndarray:
        """Per bus, whether its island has a store that charges, or could take curtailed infeed."""
        island, plan, now = seen.flow.bus_island, seen.plan, seen.conditions
        is_curtailed = (plan.infeed_share < 1) & (now.infeed_mva.real > 0)
        of_source = island[self._source_bus]
        has_room = self._recharges & now.source_available & (now.source_p_min_mw < -1e-6)
        may_charge = has_room & np.isin(of_source, island[self._model.infeeds.bus[is_curtailed]])
        is_set_to_charge = (
            self._recharges & (plan.source_mode == Mode.FOLLOWING) & (plan.source_p_mw < 0)
        )
        wanted = np.isin(island, of_source[may_charge | is_set_to_charge])
        return wanted & (island >= 0) & ~on_grid(self._model, seen)
