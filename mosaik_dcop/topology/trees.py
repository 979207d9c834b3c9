"""Rooted trees, and sums up and down them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np


@dataclass(frozen=True, eq=False)
class Trees:
    """Arrays run over all nodes of a graph, and hold −1 where a node has no such thing."""

    order: list[int]
    """The nodes that the trees reach, each after its parent."""
    root: np.ndarray
    parent: np.ndarray
    parent_edge: np.ndarray

    @cached_property
    def fed(self) -> list[int]:
        """`order` without the roots."""
        has_parent = (self.parent >= 0).tolist()
        return [node for node in self.order if has_parent[node]]

    def path_up(self, node: int) -> list[int]:
        """The nodes from this one up to its root, without the root."""
        path = []
        while self.parent[node] >= 0:
            path.append(node)
            node = int(self.parent[node])
        return path

    def subtree_sums(self, values: np.ndarray) -> np.ndarray:
        """Per node, its value plus those of all nodes below it: the backward sweep."""
        sums, parent = values.copy(), self.parent.tolist()
        for node in reversed(self.fed):
            sums[parent[node]] += sums[node]
        return sums

    def path_sums(self, values: np.ndarray) -> np.ndarray:
        """Per node, its value plus those of all nodes above it: the forward sweep."""
        sums, parent = values.tolist(), self.parent.tolist()
        for node in self.fed:
            sums[node] += sums[parent[node]]
        return np.array(sums, values.dtype)

    def levels(self) -> list[np.ndarray]:
        """The nodes one edge below the roots, those two edges below, and so on."""
        depth, fed = self.path_sums((self.parent >= 0).astype(int)), np.array(self.fed, int)
        return [fed[depth[fed] == level] for level in range(1, depth.max(initial=0) + 1)]
