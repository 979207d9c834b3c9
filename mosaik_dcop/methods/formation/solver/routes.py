"""The routes by which each generator can reach each node.

On a radial feeder there is one route per generator and node, and its parent is the paper's θₖ(i).
A loop gives some nodes a second route, and the MILP then picks at most one.
"""

from collections import defaultdict, deque
from typing import NamedTuple

from mosaik_dcop.errors import TooLargeError
from mosaik_dcop.methods.formation.solver.feeder import Feeder, Switch

_MOST_EXTRA_ROUTES = 20_000


class Route(NamedTuple):
    generator: int
    node: str
    parent: int | None = None
    """The route that this one extends by `line`."""
    line: int = -1


def find_routes(feeder: Feeder, part: frozenset[str]) -> list[Route]:
    """The paths from the generators in `part`; parents come first."""
    onward = defaultdict(list)
    bit = {bus.name: 1 << position for position, bus in enumerate(feeder.buses)}
    for index, line in enumerate(feeder.lines):
        for start, end in (line.ends, line.ends[::-1]) if line.switch != Switch.OPEN else ():
            onward[start].append((index, end))
    roots = {k: each for k, each in enumerate(feeder.generators) if each.node in part}
    taken = sum({bit[each.node] for each in roots.values() if not each.may_yield})
    queue = deque((Route(k, each.node), taken | bit[each.node]) for k, each in roots.items())
    routes: list[Route] = []
    while queue:
        route, visited = queue.popleft()
        for index, node in onward[route.node]:
            if not visited & bit[node]:
                queue.append(
                    (Route(route.generator, node, len(routes), index), visited | bit[node])
                )
        routes.append(route)
        if len(routes) > len(roots) * len(part) + _MOST_EXTRA_ROUTES:
            raise TooLargeError(
                f"formation is for radial feeders with a few loops, and the lines around node "
                f"'{route.node}' give over {_MOST_EXTRA_ROUTES:,} further routes. "
                f'Mark some ties as "switch": "open".'
            )
    return routes
