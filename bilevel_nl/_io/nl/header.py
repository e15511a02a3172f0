"""The ten text lines that open every .nl file."""

from dataclasses import dataclass

from bilevel_nl._core import limits

# How many whole numbers lines 2 to 10 must have, and how many we read.
_FIELDS = ((3, 6), (2, 6), (2, 2), (2, 3), (2, 4), (2, 5), (2, 2), (2, 2), (3, 5))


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


def parse_header(lines: list[str], file_size: int) -> Header:
    """Raises ValueError with a message that starts with the line."""
    first = lines[0].partition("#")[0].strip()
    if first[:1].lower() not in ("g", "b", "z", "h"):
        raise ValueError("line 1: this is not a .nl file, which starts with g or b")
    if len(lines) < 10:
        raise ValueError(f"line {len(lines)}: the file ends in its header")
    try:
        count, *words = first[1:].split() or ["0"]
        options = [int(words[k]) for k in range(int(count))]
        vbtol = float(words[len(options)]) if options[1:2] == [3] else None
    except (ValueError, IndexError):
        raise ValueError("line 1: expected a count of options and then their values") from None
    sizes, _, _, nonlinear, machine, discrete, entries, _, defined = (
        _numbers(lines[k + 1], k + 2, *counts) for k, counts in enumerate(_FIELDS)
    )
    n, m, objectives, _, _, logical_rows = sizes
    largest = max(n, m, objectives, logical_rows)
    if largest > limits.ITEMS:
        raise ValueError(f"line 2: {largest} items is more than the limit of {limits.ITEMS}")
    if largest > file_size:
        raise ValueError(f"line 2: {largest} items cannot fit in {file_size} bytes")
    if machine[2] > 2:
        raise ValueError("line 6: the numbers are not in IEEE format")
    return Header(
        form=first[0].lower(),
        options=options,
        vbtol=vbtol,
        variables=n,
        rows=m,
        objectives=objectives,
        logical_rows=logical_rows,
        defined_variables=sum(defined),
        functions=machine[1],
        byte_order="=<>"[machine[2]],
        integers=_integer_columns(n, nonlinear, discrete),
        jacobian_entries=entries[0],
        gradient_entries=entries[1],
    )


def _numbers(line: str, number: int, least: int, most: int) -> list[int]:
    found = []
    for word in line.partition("#")[0].split()[:most]:
        if not (word.isascii() and word.isdigit() and len(word) < 20):
            break
        found.append(int(word))
    if len(found) < least:
        raise ValueError(f"line {number}: expected at least {least} counts")
    return found + [0] * (most - len(found))


def _integer_columns(n: int, nonlinear: list[int], discrete: list[int]) -> list[int]:
    """Only position marks an integer: each class of columns ends with its integer ones."""
    in_rows, in_objectives, in_both = nonlinear
    binary, linear_integer, *nonlinear_integers = discrete
    counts = [*nonlinear_integers, binary + linear_integer]
    ends = [in_both, in_rows, max(in_rows, in_objectives), n]
    if max(ends) > n or any(count > max(end - start, 0) for count, start, end in zip(counts, [0, *ends], ends)):
        raise ValueError("lines 5 and 7: the counts of nonlinear and integer variables do not fit the variables")
    return [column for count, end in zip(counts, ends) for column in range(end - count, end)]
