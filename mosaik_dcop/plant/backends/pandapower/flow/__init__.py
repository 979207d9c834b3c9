"""The AC power flow of a pandapower net."""
