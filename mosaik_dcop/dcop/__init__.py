"""Distributed constraint optimisation; knows nothing about power."""
