"""The KKT form scaled again at a point where the follower is nearly flat.

No scaling made in advance suits an exponential utility everywhere. Where a stationarity row and its multipliers
have all become tiny, a solver takes the row for met whatever y is, and a multiplier for zero.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Multipliers
from bilevel_nl._model.mpec import Mpec
from bilevel_nl._model.scaling.factors import power_of_two

from .kkt import KktForm

_FLAT = 1e-4


@dataclass(frozen=True)
class Rescaled:
    """A point of `mpec` times `units` is one of the original form."""

    mpec: Mpec
    units: Vector
    factors: Vector  # of the rows

    def multipliers_in(self, original: Multipliers) -> Multipliers:
        return Multipliers(original.rows / self.factors, original.bounds * self.units)

    def multipliers_out(self, own: Multipliers) -> Multipliers:
        return Multipliers(own.rows * self.factors, own.bounds / self.units)


def rescaled_at(kkt: KktForm, mpec: Mpec, w: Vector) -> Rescaled | None:
    """`mpec` is the KKT form, with any cuts. None if nothing is flat at w."""
    n, rows = kkt.bilevel.n, kkt.stationarity
    if not mpec.rows.curved[rows].any():
        return None
    slopes = abs(mpec.rows.jacobian(w).canonical())
    sizes = np.r_[np.maximum(np.abs(w[:n]), 1), np.abs(w[n:])]
    terms = mpec.rows.term_sizes(w) + slopes @ sizes
    flat = rows[mpec.rows.curved[rows] & (terms[rows] > 1e-100) & (terms[rows] < _FLAT)]
    if not len(flat):
        return None
    factors, units = np.ones(len(mpec.rows)), np.ones(len(w))
    factors[flat] = power_of_two(terms[flat], 1.0, 1.0)
    weights = slopes.scale_rows(factors).take_rows(flat).T.row_norms()
    multipliers = np.arange(n, len(kkt.mpec.lower))
    units[multipliers] = power_of_two(np.maximum(weights[multipliers], 1), 1.0, 1.0)
    scaled = replace(mpec, rows=mpec.rows.in_units(units).scaled(factors))  # all their limits are zero or infinite
    return Rescaled(scaled, units, factors)
