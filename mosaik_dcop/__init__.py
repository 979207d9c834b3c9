"""Agents that island, restore and dispatch a pandapower grid inside mosaik."""
