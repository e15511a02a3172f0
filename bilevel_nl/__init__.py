"""A solver for bilevel programs and MPECs. The names here and in `bilevel_nl.pyomo` are public; the rest is not."""

__version__ = "0.1.0"

from ._errors import InputError
from ._frontends.api import solve
from ._result import Iteration, Result, Verification

__all__ = ["InputError", "Iteration", "Result", "Verification", "__version__", "solve"]
