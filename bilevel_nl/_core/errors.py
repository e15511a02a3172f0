"""The ways a run can end, other than with a solution."""

from enum import IntEnum


class Code(IntEnum):
    """AMPL's solve_result_num, whose hundreds give the kind of outcome. docs/results.md explains each."""

    GLOBAL = 0
    LOCAL = 1
    FEASIBLE = 100
    INFEASIBLE = 200
    LOCALLY_INFEASIBLE = 201
    UNBOUNDED = 300
    DIVERGING = 301
    TIME_LIMIT = 400
    ITERATION_LIMIT = 401
    INTERRUPTED = 402
    TIME_LIMIT_NO_POINT = 470
    ITERATION_LIMIT_NO_POINT = 471
    INTERRUPTED_NO_POINT = 472
    FAILURE = 500
    UNSUPPORTED = 510
    BAD_MODEL = 520
    METHOD_DOES_NOT_FIT = 530
    OUT_OF_MEMORY = 540


class Halt(Exception):
    """Ends a run with a result code and the reason for it. It cannot claim a proof: only the gate does that."""

    def __init__(self, code: Code, reason: str) -> None:
        assert code not in (Code.GLOBAL, Code.INFEASIBLE, Code.UNBOUNDED)
        super().__init__(code, reason)
        self.code = code
        self.reason = reason


class Clash(Exception):
    """Evidence of infeasibility from the data alone: two limits that cross by more than their rounding."""

    def __init__(self, reason: str) -> None:
        super().__init__(reason)
        self.reason = reason
