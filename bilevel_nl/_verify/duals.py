"""The duals and reduced costs of an answer, for the variables and rows of the file."""

from __future__ import annotations

from dataclasses import replace

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.errors import Clash
from bilevel_nl._follower.followers import Followers
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.model import Model
from bilevel_nl._model.presolve.chain import Presolved, presolved
from bilevel_nl._reformulations.forms import Forms

from .incumbent import Answer
from .stationarity import certify


def duals_of(answer: Answer, model: Model, forms: Forms) -> Vector | None:
    """There are none without a KKT point, or with an integer follower. The leader's are zero without a certificate."""
    if answer.w is None or model.original.structure.has_integer_follower:
        return None
    of_leader = answer.certificate.multipliers if answer.certificate else None
    return model.original_duals(answer.z, forms.kkt.multipliers(answer.w, of_leader))


def duals_with_linking(answer: Answer, model: Model, clock: Clock, seed: int) -> Vector | None:
    """The duals, if presolve has removed a variable of the leader that a follower sees. Else None.

    Its reduced cost, or the dual of the row that defines it, includes how the follower would respond to it. The way
    back cannot know that. So the test of stationarity is run again, on a model that still has those variables.
    """
    if not isinstance(model, Presolved) or not model.has_removed_linking:
        return None
    if answer.certificate is None or answer.certificate.multipliers is None:
        return None
    try:
        linked = presolved(model.original, model.rules._replace(keep_linking=True), clock)
    except Clash:  # the point meets some row only within the tolerance
        return None
    z = linked.reduce(model.restore(answer.z))
    response = Followers(linked.structure, clock, seed).at_verified_point(z)
    if response.multipliers is None:
        return None
    forms = Forms(linked.structure)
    w = forms.kkt.lift(z, response.multipliers)
    certificate = certify(forms.kkt, forms.kkt.mpec, w, clock)
    return duals_of(replace(answer, z=z, w=w, certificate=certificate), linked, forms)
