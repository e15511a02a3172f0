"""Inexact restoration. algorithm.py has the paper's loop, and the other files its phases."""
