"""The ten text lines that open every .nl file."""

from dataclasses import dataclass

from bilevel_nl._core import limits

HEADER_LINES = 10  # in the text and the binary forms alike
BINARY_FORMS = ("b", "z", "h")  # the file's first letter; that of the text form is g

_VBTOL_FOLLOWS = 3  # the value of the second option that says so
_LONGEST_COUNT = 19  # digits, as in a 64-bit integer
_BYTE_ORDERS = "=<>"  # as `struct` writes them, by line 6's kind of arithmetic: native, little-endian or big-endian

# For each line after the first, how many whole numbers it must have, and how many are read.
_COUNTS_ON_LINE = {
    2: (3, 6),  # variables, rows, objectives, ranges, equalities, logical rows
    3: (2, 6),  # nonlinear rows and objectives, and kinds of complementarity
    4: (2, 2),  # network rows
    5: (2, 3),  # variables that are nonlinear in rows, in objectives, and in both
    6: (2, 4),  # network variables, imported functions, the kind of arithmetic, flags
    7: (2, 5),  # linear binaries, other linear integers, and nonlinear integers in both, in rows and in objectives
    8: (2, 2),  # entries of the Jacobian and of the gradients
    9: (2, 2),  # the longest names
    10: (3, 5),  # defined variables, by where they are used
}


@dataclass(frozen=True)
class Header:
    form: str
    options: list[int]
    vbtol: float | None
    variables: int
    rows: int
    objectives: int
    logical_rows: int
    defined_variables: int
    functions: int
    byte_order: str
    integers: list[int]
    jacobian_entries: int
    gradient_entries: int


def has_vbtol(options: list[int]) -> bool:
    """Whether these options are followed by a tolerance, in the .nl file and in the .sol file."""
    return len(options) > 1 and options[1] == _VBTOL_FOLLOWS


def parse_header(lines: list[str], file_size: int) -> Header:
    """Raises ValueError with a message that starts with the line."""
    first = lines[0].partition("#")[0].strip()
    form = first[:1].lower()
    if form not in ("g", *BINARY_FORMS):
        raise ValueError("line 1: this is not a .nl file, which starts with g or b")
    if len(lines) < HEADER_LINES:
        raise ValueError(f"line {len(lines)}: the file ends in its header")
    options, vbtol = _options(first[1:])
    on_line = {number: _counts(lines[number - 1], number) for number in _COUNTS_ON_LINE}

    variables, rows, objectives, _, _, logical_rows = on_line[2]
    largest = max(variables, rows, objectives, logical_rows)
    if largest > limits.ITEMS:
        raise ValueError(f"line 2: {largest} items is more than the limit of {limits.ITEMS}")
    if largest > file_size:
        raise ValueError(f"line 2: {largest} items cannot fit in {file_size} bytes")
    _, functions, arithmetic, _ = on_line[6]
    if arithmetic >= len(_BYTE_ORDERS):
        raise ValueError("line 6: the numbers are not in IEEE format")
    jacobian_entries, gradient_entries = on_line[8]
    return Header(
        form=form,
        options=options,
        vbtol=vbtol,
        variables=variables,
        rows=rows,
        objectives=objectives,
        logical_rows=logical_rows,
        defined_variables=sum(on_line[10]),
        functions=functions,
        byte_order=_BYTE_ORDERS[arithmetic],
        integers=_integer_columns(variables, nonlinear=on_line[5], discrete=on_line[7]),
        jacobian_entries=jacobian_entries,
        gradient_entries=gradient_entries,
    )


def _options(text: str) -> tuple[list[int], float | None]:
    """From the first line after its letter: a count, that many options, and perhaps vbtol."""
    try:
        count, *words = text.split() or ["0"]
        options = [int(words[k]) for k in range(int(count))]
        vbtol = float(words[len(options)]) if has_vbtol(options) else None
    except (ValueError, IndexError):
        raise ValueError("line 1: expected a count of options and then their values") from None
    return options, vbtol


def _counts(line: str, number: int) -> list[int]:
    """Those that a file may leave out are zero."""
    least, most = _COUNTS_ON_LINE[number]
    counts = []
    for word in line.partition("#")[0].split()[:most]:
        if not (word.isascii() and word.isdigit() and len(word) <= _LONGEST_COUNT):
            break
        counts.append(int(word))
    if len(counts) < least:
        raise ValueError(f"line {number}: expected at least {least} counts")
    return counts + [0] * (most - len(counts))


def _integer_columns(n: int, nonlinear: list[int], discrete: list[int]) -> list[int]:
    """Only position marks an integer: each class of columns ends with its integer ones.

    The classes are those that are nonlinear in both rows and objectives, in rows only, in objectives only, and in none.
    """
    in_rows, in_objectives, in_both = nonlinear
    binaries, linear_integers, *nonlinear_integers = discrete
    counts = [*nonlinear_integers, binaries + linear_integers]
    ends = [in_both, in_rows, max(in_rows, in_objectives), n]
    sizes = [max(end - start, 0) for start, end in zip([0, *ends], ends)]
    if max(ends) > n or any(count > size for count, size in zip(counts, sizes)):
        raise ValueError("lines 5 and 7: the counts of nonlinear and integer variables do not fit the variables")
    return [column for count, end in zip(counts, ends) for column in range(end - count, end)]
