"""The parts behind `bilevel_nl.pyomo`."""
