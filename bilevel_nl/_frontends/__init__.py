"""The ways in and out: the Python call, the command, Pyomo, collections and reports."""
