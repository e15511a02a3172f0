"""AMPL .mod and .dat files to the plain data of a .nl file."""

from pathlib import Path

INCLUDE_FILE = Path(__file__).with_name("bilevel_nl.inc")
