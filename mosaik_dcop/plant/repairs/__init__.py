"""Repair crews, and the central planning of their order."""
