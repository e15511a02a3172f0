"""The KKT form scaled again at a point where the follower is nearly flat.

No scaling made in advance suits an exponential utility everywhere. Where a stationarity row and its multipliers
have all become tiny, a solver takes the row for met whatever y is, and a multiplier for zero.

The rows r(w) become factors * r(units * v). Both are powers of two, and differ from one only for flat rows and their
multipliers. The limits and bounds of those are zero or infinite, so none changes, and the rewriting is exact.
The way back is w = units * v, and `Rescaled.multipliers_out`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Mpec
from bilevel_nl._model.scaling.factors import power_of_two

from .kkt import KktForm

# A row is scaled up if the size of its terms lies between these.
_FLAT_ROW_TERMS = 1e-4  # below this, a solver's absolute tolerance leaves the row few correct digits
_VANISHED_ROW_TERMS = 1e-100  # below this, the factor could make the row overflow at a point nearby


@dataclass(frozen=True)
class Rescaled:
    """A point of `mpec` times `units` is one of the original form."""

    mpec: Mpec
    units: Vector
    factors: Vector  # of the rows

    def multipliers_in(self, original: Multipliers) -> Multipliers:
        return Multipliers(original.rows / self.factors, original.bounds * self.units)

    def multipliers_out(self, rescaled: Multipliers) -> Multipliers:
        return Multipliers(rescaled.rows * self.factors, rescaled.bounds / self.units)


def rescaled_at(kkt: KktForm, mpec: Mpec, w: Vector) -> Rescaled | None:
    """`mpec` is the KKT form, with any cuts. None if no nonlinear stationarity row is flat at w."""
    n = kkt.bilevel.n
    curved = kkt.stationarity[mpec.rows.curved[kkt.stationarity]]
    if not len(curved):
        return None

    # A row's size counts its terms, and how far it moves when z changes by about one and a multiplier by itself.
    slopes = abs(mpec.rows.jacobian(w).canonical())
    steps = np.r_[np.maximum(np.abs(w[:n]), 1), np.abs(w[n:])]
    sizes = mpec.rows.term_sizes(w) + slopes @ steps
    flat = curved[(sizes[curved] > _VANISHED_ROW_TERMS) & (sizes[curved] < _FLAT_ROW_TERMS)]
    if not len(flat):
        return None
    factors = np.ones(len(mpec.rows))
    factors[flat] = power_of_two(sizes[flat], least=1.0, most=1.0)

    # A multiplier that now has a large coefficient gets a unit that brings it back to about one.
    coefficients = slopes.scale_rows(factors).take_rows(flat).T.row_norms()
    multipliers = np.arange(n, len(kkt.mpec.lower))
    units = np.ones(len(w))
    units[multipliers] = power_of_two(np.maximum(coefficients[multipliers], 1), least=1.0, most=1.0)
    return Rescaled(replace(mpec, rows=mpec.rows.in_units(units).scaled(factors)), units, factors)
