"""Who owns each variable, row and objective, read from the suffixes `level`, `follower` and `pair`."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._errors import InputError
from bilevel_nl._io.problem import AT_LOWER, AT_UPPER, FOLLOWER, OBJECTIVE, ROW, VAR, Problem
from bilevel_nl._model.algebra.sparse import Indices, Mask

LEADER = 0  # as an owner; the followers are 1, 2, ... in the order of `Partition.followers`

_TAG_LIMIT = 2**31  # the suffixes follower and pair must fit a 32-bit integer, as AMPL's integer suffixes do
_NAMES_IN_A_LISTING = 3  # enough to recognise a family of rows by, while a message stays short

_SOS_SUFFIXES = ("sos", "sosref", "sosno", "ref")
_NOUN = {VAR: "variable", ROW: "row", OBJECTIVE: "objective"}


@dataclass
class Share:
    """One follower's part of the file."""

    label: str
    variables: list[int] = field(default_factory=list)
    rows: list[int] = field(default_factory=list)
    objectives: list[int] = field(default_factory=list)  # one, or none for a variational inequality
    mapping: list[int] = field(default_factory=list)  # of a variational inequality: a row for each variable


class Owners(NamedTuple):
    """LEADER, or a follower's number, for each of the file's variables and rows. A mapping's rows have LEADER."""

    variables: Indices
    rows: Indices


@dataclass
class Partition:
    objective: int | None  # the leader's
    followers: list[Share]
    warnings: list[str]

    def numbered_followers(self) -> Iterator[tuple[int, Share]]:
        return enumerate(self.followers, LEADER + 1)

    def owners(self, problem: Problem) -> Owners:
        """As the shares stand now: `settle_ownership` may move rows to the leader."""
        variables = np.full(len(problem.lower), LEADER, dtype=np.intp)
        rows = np.full(len(problem.rows), LEADER, dtype=np.intp)
        for number, share in self.numbered_followers():
            variables[share.variables] = number
            rows[share.rows] = number
        return Owners(variables, rows)

    def imposed_rows(self, problem: Problem) -> Mask:
        """Which of the file's rows are constraints. The others only spell a variational inequality's mapping."""
        imposed = np.ones(len(problem.rows), dtype=bool)
        for share in self.followers:
            imposed[share.mapping] = False
        return imposed


def listing(problem: Problem, kind: int, items: list[int]) -> str:
    """The names of the first few items, and how many more there are."""
    names = ", ".join(problem.name(kind, item) for item in items[:_NAMES_IN_A_LISTING])
    others = len(items) - _NAMES_IN_A_LISTING
    return f"{names} and {others} more" if others > 0 else names


def bad_model(reason: str) -> Halt:
    return Halt(Code.BAD_MODEL, reason)


def partition(problem: Problem, objno: int) -> Partition:
    """`objno` counts the leader's objectives from 1, and 0 asks for none."""
    _check_supported(problem)
    _check_complements(problem)
    shares = _read_shares(problem)
    for share in shares:
        _check_share(problem, share)
        _read_mapping(problem, share)

    of_followers = {objective for share in shares for objective in share.objectives}
    of_leader = [k for k in range(len(problem.objectives)) if k not in of_followers]
    if objno > max(len(of_leader), 1):
        raise InputError(f"objno={objno}, but the leader has {len(of_leader)} objective(s); count from 1")
    objective = of_leader[objno - 1] if of_leader and objno else None

    warnings = []
    if len(of_leader) > 1 and objective is not None:
        used = problem.name(OBJECTIVE, objective)
        unused = listing(problem, OBJECTIVE, [k for k in of_leader if k != objective])
        if shares:
            cure = "objno chooses another"
        else:
            cure = "to mark a follower, give its variables, rows and objective level 2"
        warnings.append(f"solving for objective {used} and ignoring {unused}; {cure}")
    if shares and not of_leader:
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
                raise bad_model(
                    f"row {problem.name(ROW, row)} complements the {side} bound of {problem.name(VAR, column)}, "
                    "which has none; give the variable that bound"
                )


# The followers' shares


def _read_shares(problem: Problem) -> list[Share]:
    """In the order of the suffix follower, whose values need not be consecutive."""
    shares: dict[int, Share] = {}
    for kind in (VAR, ROW, OBJECTIVE):
        _check_suffixes(problem, kind)
        follower_of = problem.suffix(kind, "follower")
        at_level_two = [item for item, level in problem.suffix(kind, "level").items() if level == 2]
        for item in sorted(at_level_two):
            tag = int(follower_of.get(item, 1))
            if tag not in shares:
                shares[tag] = Share(problem.labels.get((FOLLOWER, tag), f"follower {tag}"))
            if kind == VAR:
                shares[tag].variables.append(item)
            elif kind == ROW:
                shares[tag].rows.append(item)
            else:
                shares[tag].objectives.append(item)

    # A lone follower keeps its number in messages only where the modeller wrote one other than 1.
    if len(shares) == 1 and (1 in shares or problem.labels):
        (only,) = shares.values()
        only.label = "the follower"
    return [shares[tag] for tag in sorted(shares)]


def _check_suffixes(problem: Problem, kind: int) -> None:
    noun = _NOUN[kind]
    levels = problem.suffix(kind, "level")
    for item, level in levels.items():
        if level not in (1, 2):
            raise bad_model(f"{noun} {problem.name(kind, item)} has level {level:g}; use 2 for the follower, or else 1")
    for suffix in ("follower", "pair"):
        for item, tag in problem.suffix(kind, suffix).items():
            if levels.get(item) != 2:
                raise bad_model(f"{noun} {problem.name(kind, item)} has suffix {suffix} but not level 2; set its level")
            if tag != int(tag) or not 0 < tag < _TAG_LIMIT:
                raise bad_model(f"{noun} {problem.name(kind, item)} has {suffix} {tag:g}; use 1, 2, 3 and so on")


def _check_share(problem: Problem, share: Share) -> None:
    if not share.variables:
        kind, items = (OBJECTIVE, share.objectives) if share.objectives else (ROW, share.rows)
        raise bad_model(
            f"{share.label} has {_NOUN[kind]} {listing(problem, kind, items)} but no variables; "
            "give its variables level 2, and do not fix them"
        )
    if complementarity_rows := [row for row in share.rows if row in problem.complements]:
        raise Halt(
            Code.UNSUPPORTED,
            f"complementarity row {listing(problem, ROW, complementarity_rows)} has level 2; leave it to the leader, "
            "or state the follower's equilibrium with the suffix pair",
        )
    if len(share.objectives) > 1:
        raise bad_model(
            f"{share.label} has several objectives ({listing(problem, OBJECTIVE, share.objectives)}); "
            "keep one, or tell the players apart with the suffix follower, which counts from 1"
        )


# Variational inequalities: the suffix pair matches each variable with the row that is its component of the mapping


def _read_mapping(problem: Problem, share: Share) -> None:
    """Move those rows from `share.rows` to `share.mapping`. A follower has either an objective or a mapping."""
    variable_by_tag = _by_pair_tag(problem, VAR, share.variables)
    row_by_tag = _by_pair_tag(problem, ROW, share.rows)
    has_tags = bool(variable_by_tag or row_by_tag)
    if share.objectives and has_tags:
        raise bad_model(
            f"{share.label} has both objective {listing(problem, OBJECTIVE, share.objectives)} and the suffix pair; "
            "a variational inequality has no objective, so drop one of the two"
        )
    if share.objectives:
        return
    if not has_tags:
        raise bad_model(
            f"{share.label} has variables ({listing(problem, VAR, share.variables)}) but no objective; give its "
            "objective level 2 and keep it active (in AMPL, use a plain `solve;` and no `objective` command)"
        )
    _check_partners(problem, share, VAR, variable_by_tag, row_by_tag)
    _check_partners(problem, share, ROW, row_by_tag, variable_by_tag)

    row_of = {variable: row_by_tag[tag] for tag, variable in variable_by_tag.items()}
    if untagged := [variable for variable in share.variables if variable not in row_of]:
        raise bad_model(f"variable {listing(problem, VAR, untagged)} has no pair; tag it and its row of the mapping")
    share.mapping = [row_of[variable] for variable in share.variables]
    share.rows = sorted(set(share.rows) - set(share.mapping))
    for row in share.mapping:
        if math.isfinite(problem.row_lower[row]) == math.isfinite(problem.row_upper[row]):
            raise bad_model(f"row {problem.name(ROW, row)} has a pair, so write it as one inequality: mapping >= 0")


def _by_pair_tag(problem: Problem, kind: int, items: list[int]) -> dict[float, int]:
    tags = problem.suffix(kind, "pair")
    item_by_tag: dict[float, int] = {}
    for item in items:
        if item not in tags:
            continue
        tag = tags[item]
        if tag in item_by_tag:
            names = listing(problem, kind, [item_by_tag[tag], item])
            raise bad_model(f"{_NOUN[kind]}s {names} both have pair {tag:g}; give each its own number")
        item_by_tag[tag] = item
    return item_by_tag


def _check_partners(
    problem: Problem, share: Share, kind: int, item_by_tag: dict[float, int], partner_by_tag: dict[float, int]
) -> None:
    unmatched = item_by_tag.keys() - partner_by_tag.keys()
    if not unmatched:
        return
    tag = min(unmatched)
    partner = _NOUN[ROW if kind == VAR else VAR]
    raise bad_model(
        f"{_NOUN[kind]} {problem.name(kind, item_by_tag[tag])} has pair {tag:g}, but no {partner} of {share.label} "
        f"does; give the same number to its {partner}"
    )
