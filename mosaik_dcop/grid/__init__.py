"""The plant: a pandapower net with switching, islands and power flow."""
