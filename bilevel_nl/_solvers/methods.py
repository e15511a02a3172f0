"""Where each value of `method` is. Each module has `solve(run)`, and is imported only when it is asked for."""

import importlib

from bilevel_nl._solvers.run.run import Run

MODULES = {
    "auto": "plans.auto.table",
    "bb": "exact.bb",
    "bc": "plans.integer_follower",
    "bipa": "local.trust_region.bipa",
    "bltrust": "local.trust_region.bltrust",
    "ir": "local.ir.algorithm",
    "mlb": "exact.mlb",
    "relax": "local.relax",
    "vertex": "local.vertex.walk",
}
_PESSIMISTIC = "plans.pessimistic.guarantee"


def solve(run: Run) -> None:
    module = _PESSIMISTIC if run.is_pessimistic else MODULES[run.options.method]
    importlib.import_module(f".{module}", __package__).solve(run)
