"""What a caller may set for an NLP solve, and the options of Ipopt and of CasADi's SQP method that follow from it."""

from dataclasses import dataclass
from typing import Any

DIVERGED = 1e12  # a feasible iterate this large, in a problem scaled to order one, is taken to mean an unbounded one

# The defaults
_NLP_TOLERANCE = 1e-9  # on the KKT error; a thousandth of what the final check allows
_NLP_ITERATIONS = 500  # a solve that converges at all usually needs far fewer
_NLP_BOUND_PUSH = 1e-2  # Ipopt's own default

# Whatever the tolerance, Ipopt is asked for rows no more exact than this, which the rounding of large terms may forbid.
_IPOPT_LEAST_VIOLATION = 1e-9

# Ipopt also stops after some iterations in a row at an "acceptable" point. That ends a degenerate solve, which would
# otherwise creep on to its limit. The looser tolerances are multiples of the one asked for, with floors that are
# still within the final check's.
_IPOPT_ACCEPTABLE_ITERATIONS = 8
_IPOPT_ACCEPTABLE_ERROR_FACTOR = 100
_IPOPT_LEAST_ACCEPTABLE_ERROR = 1e-7
_IPOPT_ACCEPTABLE_VIOLATION_FACTOR = 10
_IPOPT_LEAST_ACCEPTABLE_VIOLATION = 1e-8
_IPOPT_LAST_DIGIT_TOLERANCE = 1e-14  # a caller that asks for this or less wants every digit, so the error has no floor

# The barrier parameter must be able to fall well below the tolerance, since complementarity is of its size.
_IPOPT_BARRIER_FLOOR = 1e-11  # Ipopt's own default
_IPOPT_TOLERANCE_OVER_BARRIER = 100

_IPOPT_FIXED_OPTIONS = {
    "print_level": 0,
    "sb": "yes",  # no banner
    "option_file_name": "",  # an ipopt.opt in the user's folder is not meant for us
    "bound_relax_factor": 0.0,  # a function may be undefined just outside the bounds
    "min_refinement_steps": 0,  # a linear solve is refined only if its residual calls for it
    "mumps_pivot_order": 0,  # approximate minimum degree
    "mumps_mem_percent": 100,  # of spare workspace; Ipopt raises it when that is too little
}

_SQP_LEAST_DUAL_ERROR = 1e-8  # its multipliers come from a regularised QP, and so are less exact than its point
_SQP_LINE_SEARCH_STEPS = 30  # enough to shorten a step by orders of magnitude
_SQP_DAQP_OPTIONS = {
    "primal_tol": 1e-10,  # below the default tolerance, which the steps must reach
    "eps_prox": 1e-4,  # the weight of a proximal term, which lets the Hessian be singular
    "eta_prox": 1e-12,  # the proximal iterations end at a step this small
}


@dataclass(frozen=True)
class Settings:
    solver: str = "ipopt"  # or else the SQP method
    tolerance: float = _NLP_TOLERANCE
    iterations: int = _NLP_ITERATIONS
    push: float = _NLP_BOUND_PUSH  # how far inside its bounds the start is moved
    barrier: float | None = None  # the first barrier parameter; None lets Ipopt adapt it at each step
    warm: bool = False  # whether the multipliers given are used
    stops_at_allowance: bool = False  # whether it gives up at the clock's allowance
    diverged: float = DIVERGED  # the size of an iterate at which the problem is called unbounded


COLD = Settings()


def ipopt_options(settings: Settings) -> dict[str, Any]:
    tolerance = settings.tolerance
    least_acceptable_error = _IPOPT_LEAST_ACCEPTABLE_ERROR if tolerance > _IPOPT_LAST_DIGIT_TOLERANCE else 0
    acceptable_error = max(_IPOPT_ACCEPTABLE_ERROR_FACTOR * tolerance, least_acceptable_error)
    acceptable_violation = max(_IPOPT_ACCEPTABLE_VIOLATION_FACTOR * tolerance, _IPOPT_LEAST_ACCEPTABLE_VIOLATION)
    options: dict[str, Any] = {
        **_IPOPT_FIXED_OPTIONS,
        "tol": tolerance,
        "constr_viol_tol": max(tolerance, _IPOPT_LEAST_VIOLATION),
        "acceptable_tol": acceptable_error,
        "acceptable_constr_viol_tol": acceptable_violation,
        "acceptable_iter": _IPOPT_ACCEPTABLE_ITERATIONS,
        "max_iter": settings.iterations,
        "diverging_iterates_tol": settings.diverged,
        "bound_push": settings.push,
        "bound_frac": settings.push,
        "mu_min": min(_IPOPT_BARRIER_FLOOR, tolerance / _IPOPT_TOLERANCE_OVER_BARRIER),
    }
    if settings.barrier is None:
        options["mu_strategy"] = "adaptive"
    else:
        options["mu_init"] = settings.barrier
    if settings.warm:
        options["warm_start_init_point"] = "yes"
        for name in ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push"):
            options[f"warm_start_{name}"] = settings.push
    return options


def sqp_options(settings: Settings) -> dict[str, Any]:
    """Uno's SQP is in CasADi's wheel too, but it aborted the process on degenerate tangent problems."""
    return {
        "qpsol": "daqp",
        "qpsol_options": {"error_on_fail": False, "daqp": _SQP_DAQP_OPTIONS},
        "convexify_strategy": "regularize",
        "tol_pr": settings.tolerance,
        "tol_du": max(settings.tolerance, _SQP_LEAST_DUAL_ERROR),
        "max_iter": settings.iterations,
        "max_iter_ls": _SQP_LINE_SEARCH_STEPS,
        "print_header": False,
        "print_iteration": False,
        "print_status": False,
    }
