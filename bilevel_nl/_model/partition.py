"""Who owns each variable, row and objective, read from the suffixes `level`, `follower` and `pair`."""

import math
from dataclasses import dataclass, field

from bilevel_nl._core.errors import Code, Halt, InputError
from bilevel_nl._io.problem import AT_LOWER, AT_UPPER, FOLLOWER, OBJECTIVE, ROW, VAR, Problem

_SOS_SUFFIXES = ("sos", "sosref", "sosno", "ref")
_NOUN = {VAR: "variable", ROW: "row", OBJECTIVE: "objective"}


@dataclass
class Share:
    """One follower's part of the file."""

    label: str
    variables: list[int] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    objectives: list[int] = field(default_factory=list)
    mapping: list[int] = field(default_factory=list)  # a row for each variable, if there is no objective


@dataclass
class Partition:
    objective: int | None  # the leader's
    followers: list[Share]
    warnings: list[str]


def listing(problem: Problem, kind: int, items: list[int]) -> str:
    more = f" and {len(items) - 3} more" if len(items) > 3 else ""
    return ", ".join(problem.name(kind, item) for item in items[:3]) + more


def _refuse(reason: str) -> Halt:
    return Halt(Code.BAD_MODEL, reason)


def partition(problem: Problem, objno: int) -> Partition:
    _check_supported(problem)
    _check_complements(problem)
    shares = _read_shares(problem)
    for share in shares:
        _check_share(problem, share)
    taken = {objective for share in shares for objective in share.objectives}
    own = [k for k in range(len(problem.objectives)) if k not in taken]
    if objno > max(len(own), 1):
        raise InputError(f"objno={objno}, but the leader has {len(own)} objective(s); count from 1")
    objective = own[objno - 1] if own and objno else None
    warnings = []
    if len(own) > 1 and objective is not None:
        used, unused = (
            problem.name(OBJECTIVE, objective),
            listing(problem, OBJECTIVE, [k for k in own if k != objective]),
        )
        cure = (
            "objno chooses another" if shares else "to mark a follower, give its variables, rows and objective level 2"
        )
        warnings.append(f"solving for objective {used} and ignoring {unused}; {cure}")
    if shares and not own:
        warnings.append("the leader has no objective, so any point at which the follower is optimal is a solution")
    return Partition(objective, shares, warnings)


def _check_supported(problem: Problem) -> None:
    sos = sorted({name for kind, name in problem.suffixes if name in _SOS_SUFFIXES and problem.suffix(kind, name)})
    if problem.imported_functions:
        reason = f"imported function {problem.imported_functions[0]} is not supported; write its formula in the model"
    elif problem.logical_rows:
        reason = f"logical constraint {problem.logical_rows[0]} is not supported; use binary leader variables"
    elif sos:
        reason = (
            f"special ordered sets (suffix {', '.join(sos)}) are not supported; use complementarity or binary "
            "leader variables, and in AMPL set option pl_linearize 0"
        )
    elif not problem.lower:
        reason = "the problem has no variables; check that they are not all fixed or unused"
    else:
        return
    raise Halt(Code.UNSUPPORTED, reason)


def _check_complements(problem: Problem) -> None:
    for row, (column, kind) in problem.complements.items():
        for bit, bound, side in ((AT_LOWER, problem.lower, "lower"), (AT_UPPER, problem.upper, "upper")):
            if kind & bit and math.isinf(bound[column]):
                raise _refuse(
                    f"row {problem.name(ROW, row)} complements the {side} bound of {problem.name(VAR, column)}, "
                    "which has none; give the variable that bound"
                )


def _read_shares(problem: Problem) -> list[Share]:
    shares: dict[int, Share] = {}
    for kind, noun in _NOUN.items():
        level, player, pair = (problem.suffix(kind, name) for name in ("level", "follower", "pair"))
        for item, value in level.items():
            if value not in (1, 2):
                raise _refuse(
                    f"{noun} {problem.name(kind, item)} has level {value:g}; use 2 for the follower, or else 1"
                )
        for name, tags in (("follower", player), ("pair", pair)):
            for item, tag in tags.items():
                if level.get(item) != 2:
                    raise _refuse(f"{noun} {problem.name(kind, item)} has suffix {name} but not level 2; set its level")
                if tag != int(tag) or not 0 < tag < 2**31:
                    raise _refuse(f"{noun} {problem.name(kind, item)} has {name} {tag:g}; use 1, 2, 3 and so on")
        for item in sorted(item for item, value in level.items() if value == 2):
            number = int(player.get(item, 1))
            share = shares.get(number) or shares.setdefault(
                number, Share(problem.labels.get((FOLLOWER, number), f"follower {number}"))
            )
            (share.variables, share.rows, share.objectives)[kind].append(item)
    if len(shares) == 1 and (1 in shares or problem.labels):
        next(iter(shares.values())).label = "the follower"
    return [shares[number] for number in sorted(shares)]


def _check_share(problem: Problem, share: Share) -> None:
    if not share.variables:
        kind, items = (OBJECTIVE, share.objectives) if share.objectives else (ROW, share.rows)
        raise _refuse(
            f"{share.label} has {_NOUN[kind]} {listing(problem, kind, items)} but no variables; "
            "give its variables level 2, and do not fix them"
        )
    if paired := [row for row in share.rows if row in problem.complements]:
        raise Halt(
            Code.UNSUPPORTED,
            f"complementarity row {listing(problem, ROW, paired)} has level 2; leave it to the leader, "
            "or state the follower's equilibrium with the suffix pair",
        )
    if len(share.objectives) > 1:
        raise _refuse(
            f"{share.label} has several objectives ({listing(problem, OBJECTIVE, share.objectives)}); "
            "keep one, or tell the players apart with the suffix follower"
        )
    of_variable, of_row = (_tags(problem, kind, items) for kind, items in ((VAR, share.variables), (ROW, share.rows)))
    if share.objectives and (of_variable or of_row):
        raise _refuse(
            f"{share.label} has both objective {listing(problem, OBJECTIVE, share.objectives)} and the suffix pair; "
            "a variational inequality has no objective, so drop one of the two"
        )
    if not share.objectives:
        _read_mapping(problem, share, of_variable, of_row)


def _tags(problem: Problem, kind: int, items: list[int]) -> dict[float, int]:
    pair = problem.suffix(kind, "pair")
    tagged: dict[float, int] = {}
    for item in items:
        if item in pair and tagged.setdefault(pair[item], item) != item:
            names = listing(problem, kind, [tagged[pair[item]], item])
            raise _refuse(f"{_NOUN[kind]}s {names} both have pair {pair[item]:g}; give each its own number")
    return tagged


def _read_mapping(problem: Problem, share: Share, of_variable: dict[float, int], of_row: dict[float, int]) -> None:
    if not of_variable and not of_row:
        raise _refuse(
            f"{share.label} has variables ({listing(problem, VAR, share.variables)}) but no objective; give its "
            "objective level 2 and keep it active (in AMPL, use a plain `solve;` and no `objective` command)"
        )
    for kind, own, other in ((VAR, of_variable, of_row), (ROW, of_row, of_variable)):
        for tag in sorted(own.keys() - other.keys()):
            partner = _NOUN[ROW if kind == VAR else VAR]
            raise _refuse(
                f"{_NOUN[kind]} {problem.name(kind, own[tag])} has pair {tag:g}, but no {partner} of {share.label} "
                f"does; give the same number to its {partner}"
            )
    row_of = {variable: of_row[tag] for tag, variable in of_variable.items()}
    if untagged := [variable for variable in share.variables if variable not in row_of]:
        raise _refuse(f"variable {listing(problem, VAR, untagged)} has no pair; tag it and its row of the mapping")
    share.mapping = [row_of[variable] for variable in share.variables]
    share.rows = sorted(set(share.rows) - set(share.mapping))
    for row in share.mapping:
        if math.isfinite(problem.row_lower[row]) == math.isfinite(problem.row_upper[row]):
            raise _refuse(f"row {problem.name(ROW, row)} has a pair, so write it as one inequality: mapping >= 0")
