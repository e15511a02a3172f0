"""The single-level forms of a problem that several solvers share. Each is built when it is first read.

The variables of each begin with z = (x, y), so the way back is to keep those.

    high_point   minimise F over the rows and bounds of both levels. It is a relaxation.
    kkt          The same, with the followers' KKT conditions. kkt.py says when that is exact.
    convex       `kkt` in matrices, with a convex objective that equals F at each of its feasible points.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

from bilevel_nl._model.bilevel import Prices
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._model.structure.problem import Structure

from .kkt import KktForm


class Forms:
    def __init__(self, structure: Structure) -> None:
        self._structure = structure

    @cached_property
    def kkt(self) -> KktForm:
        return KktForm(self._structure.bilevel)

    @cached_property
    def high_point(self) -> KktForm:
        """The high-point relaxation: the rows of both levels, with the leader choosing y."""
        bilevel = self._structure.bilevel
        in_rows = [player for player in bilevel.players if player.norms is not None and player.norms.is_in_row.any()]
        return KktForm(replace(bilevel, players=[], prices=Prices.none()), without_conditions=in_rows)

    @property
    def kkt_is_convex(self) -> bool:
        """Whether the KKT form is an LP or a convex QP but for its pairs, with no help from strong duality."""
        return self.kkt.mpec.as_lpec is not None

    @cached_property
    def convex(self) -> Lpec | None:
        """The KKT form in matrices, if it is convex but for its pairs, or if strong duality makes it so."""
        from .dual_revenue import without_revenue
        from .paid_prices import without_prices
        from .written_kkt import without_products

        structure = self._structure
        kkt = self.kkt
        if self.kkt_is_convex:
            return kkt.mpec.as_lpec
        if structure.has_complementarity:
            return without_products(kkt.mpec)
        if not structure.uses_duals:
            return without_prices(kkt, structure.paid_prices)
        program = without_revenue(kkt, structure.dual_prices)
        if program is None:
            return without_products(kkt.mpec)
        return program
