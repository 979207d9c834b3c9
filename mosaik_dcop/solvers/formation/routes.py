"""The ways in which each generator can reach each node.

On a radial feeder there is one route per generator and node, and its parent is the paper's θₖ(i).
A loop gives some nodes a second route, and the MILP then picks at most one.
"""

from collections import defaultdict, deque
from typing import NamedTuple

from mosaik_dcop.errors import TooLargeError
from mosaik_dcop.solvers.formation.feeder import Feeder, Switch

MAX_DETOURS = 20_000


class Route(NamedTuple):
    generator: int
    node: str
    parent: int | None
    """The route that this one extends by `line`."""
    line: int | None


def find_routes(feeder: Feeder, part: frozenset[str]) -> list[Route]:
    """Every path in `part` from a generator that meets no other one; parents come first."""
    onward = defaultdict(list)
    for index, line in enumerate(feeder.lines):
        if line.switch != Switch.OPEN:
            onward[line.ends[0]].append((index, line.ends[1]))
            onward[line.ends[1]].append((index, line.ends[0]))
    roots = {each.node: k for k, each in enumerate(feeder.generators) if each.node in part}
    bit = {node: 1 << position for position, node in enumerate(feeder.nodes)}
    taken = sum(bit[node] for node in roots)
    queue = deque((Route(k, node, None, None), taken) for node, k in roots.items())
    routes: list[Route] = []
    while queue:
        route, visited = queue.popleft()
        for index, node in onward[route.node]:
            if not visited & bit[node]:
                queue.append(
                    (Route(route.generator, node, len(routes), index), visited | bit[node])
                )
        routes.append(route)
        if len(routes) > len(roots) * len(part) + MAX_DETOURS:
            raise TooLargeError(
                f"formation is for radial feeders with a few loops, and the lines around node "
                f"'{route.node}' give over {MAX_DETOURS:,} further routes. "
                f'Mark some ties as "switch": "open".'
            )
    return routes
