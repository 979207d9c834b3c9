"""Central partitioning of a distribution grid into radial islands, after Kimble et al. (2017)."""

from mosaik_dcop.methods.partitioning.solver.problem_file import Options, Problem
from mosaik_dcop.methods.partitioning.solver.solving import solve

__all__ = ["Options", "Problem", "solve"]
