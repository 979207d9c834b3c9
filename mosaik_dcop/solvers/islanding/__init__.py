"""Islanding by DPOP, after Gupta et al. 2013."""

from mosaik_dcop.dcop.settings import Settings as Options
from mosaik_dcop.solvers.islanding.problem import Problem
from mosaik_dcop.solvers.islanding.solver import solve

__all__ = ["Options", "Problem", "solve"]
