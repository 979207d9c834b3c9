"""The scenario keys that describe the grid. Importing these does not import pandapower."""
