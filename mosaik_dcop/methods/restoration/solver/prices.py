"""The multipliers λ on cut lines: where they start, and how they move (section 3.2)."""

from collections.abc import Mapping

from mosaik_dcop.methods.restoration.solver.agent import RegionAgent
from mosaik_dcop.methods.restoration.solver.forest import Forest, grow, sweep_down, sweep_up
from mosaik_dcop.methods.restoration.solver.network import Region
from mosaik_dcop.methods.restoration.solver.subproblem import RegionResponse
from mosaik_dcop.methods.restoration.solver.totals import Classes, Totals


async def polyak_step(
    agent: RegionAgent, prices: Mapping[int, float], response: RegionResponse, gap: float
) -> dict[int, float]:
    """Raise the price of a cut arc where more is asked than offered, and lower it otherwise."""
    region = agent.region
    theirs = await agent.swap("flow", response.flows)
    shortage = {}
    for arc in region.peers:
        excess = response.flows.get(arc, 0.0) - theirs.get(arc, 0.0)
        shortage[arc] = excess if region.arcs[arc].tail is None else -excess
    # Halve the sum, since the regions at both ends count each cut arc.
    (squared_norm,) = await agent.total(sum(each**2 for each in shortage.values()) / 2)
    step = gap / squared_norm if squared_norm > 1e-18 else 0.0  # Eq. 18
    return {arc: max(0.0, prices[arc] + step * shortage[arc]) for arc in prices}  # Eq. 17


async def clear_market(
    agent: RegionAgent, classes: Classes, totals: Totals
) -> tuple[dict[int, float], dict[int, float]]:
    """Starting prices for the cut arcs: near-optimal for the relaxation that allows meshed flow.

    The classes are served in order, each by a maximum flow on top of the earlier ones. A vertex
    takes the price of the class during which spare supply ceases to reach it. Also returns the
    flow on each arc.
    """
    region = agent.region
    flow = _MeshedFlow(region, negligible=1e-9 * totals.mean_demand)
    forest = await flow.spare_paths(agent)
    unreachable = 2 * float(classes.prices.max(initial=0))
    price_at = {vertex: unreachable for vertex in region.vertices if vertex not in forest.children}
    for rank, price in enumerate(classes.prices.tolist()):
        for number in (load for load, its_rank in classes.of_load.items() if its_rank == rank):
            flow.unmet[region.loads[number].vertex] += region.drawn(region.loads[number])
        while await flow.augment(agent, forest):
            forest = await flow.spare_paths(agent)
            for vertex in region.vertices:
                if vertex not in forest.children:
                    price_at.setdefault(vertex, price)
    near = {
        either_way: price_at.get(vertex, 0.0)
        for vertex, arcs in region.arcs_from.items()
        for arc in arcs
        if arc in region.peers
        for either_way in (arc, arc ^ 1)
    }
    far = await agent.swap("price", near)
    return {arc: (near[arc] + far[arc]) / 2 for arc in near}, flow.on_arc


class _MeshedFlow:
    """One region's part of a flow that grows along trees of spare capacity."""

    def __init__(self, region: Region, negligible: float) -> None:
        self._region, self._negligible = region, negligible
        self._spare_supply = dict(region.supply)
        self.on_arc = dict.fromkeys(region.arcs, 0.0)
        self.unmet = dict.fromkeys(region.vertices, 0.0)

    async def spare_paths(self, agent: RegionAgent) -> Forest:
        roots = [vertex for vertex, spare in self._spare_supply.items() if spare > self._negligible]
        usable = {arc: 1.0 for arc in self.on_arc if self._spare(arc) > self._negligible}
        return await grow(agent, roots, usable)

    async def augment(self, agent: RegionAgent, forest: Forest) -> bool:
        """Send all that fits along the forest. True if some vertex on it still wants more."""
        asked: dict[int, list[float]] = {}

        def ask(vertex: int, children: list[float]) -> float:
            asked[vertex] = children
            arc = forest.parent.get(vertex)
            spare = self._spare_supply[vertex] if arc is None else self._spare(arc)
            return max(0.0, min(spare, self.unmet[vertex] + sum(children)))

        def grant(vertex: int, power: float | None) -> list[float]:
            if power is None:
                power = min(self._spare_supply[vertex], self.unmet[vertex] + sum(asked[vertex]))
                self._spare_supply[vertex] -= power
            elif forest.parent[vertex] in self._region.peers:
                self._send(forest.parent[vertex], power)
            used = min(power, self.unmet[vertex])
            self.unmet[vertex] -= used
            power -= used
            grants = []
            for arc, wanted in zip(forest.children[vertex], asked[vertex], strict=True):
                grants.append(min(power, wanted))
                self._send(arc, grants[-1])
                power -= grants[-1]
            return grants

        await sweep_up(agent, forest, "ask", ask)
        await sweep_down(agent, forest, "grant", grant)
        wanting = any(self.unmet[vertex] > self._negligible for vertex in forest.children)
        return await agent.agree(wanting, max)

    def _spare(self, arc: int) -> float:
        return self._region.arcs[arc].capacity - self.on_arc[arc]

    def _send(self, arc: int, power: float) -> None:
        self.on_arc[arc] += power
        self.on_arc[arc ^ 1] -= power
