"""Distributed constraint optimisation; knows nothing about power."""

from mosaik_dcop.dcop.model import Model, Result

__all__ = ["Model", "Result"]
