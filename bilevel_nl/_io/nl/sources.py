"""The items of a .nl file after its header, from text or from binary."""

import math
import struct
from abc import ABC, abstractmethod
from typing import Any

_QUOTED_FIELD_LENGTH = 20  # characters of a faulty field that a message shows: a damaged file may have no spaces


class ItemSource(ABC):
    """A file is a sequence of records, which are its lines in the text form, and a record has fields.

    Raises ValueError where the file is damaged; `place` then says where.
    """

    @abstractmethod
    def place(self) -> str: ...

    @abstractmethod
    def key(self) -> str:
        """Begin a record and return its letter, or "" at the end of the file."""

    @abstractmethod
    def record(self) -> None:
        """Begin a record that has no letter."""

    @abstractmethod
    def integer(self) -> int: ...

    @abstractmethod
    def number(self, letter: str = "n") -> float:
        """In a binary file, the letter is its type: n for a double, s for a short integer and l for a long one."""

    @abstractmethod
    def word(self) -> str:
        """The name of a suffix or of a function."""

    @abstractmethod
    def literal(self) -> str:
        """A string in an expression."""

    def opcode(self) -> int:
        return self.integer()

    def index(self, size: int) -> int:
        """A whole number from 0 to size - 1."""
        index = self.integer()
        if not 0 <= index < size:
            raise ValueError(f"{index} is outside the range 0..{size - 1} that the header allows")
        return index

    def real(self, letter: str = "n") -> float:
        value = self.number(letter)
        if math.isnan(value):
            raise ValueError("a number is NaN")
        return value

    def item(self) -> tuple[str, Any]:
        """One token of an expression: o and an opcode, v or f and an index, n and a value, or h and a string."""
        letter = self.key()
        if letter == "o":
            return letter, self.opcode()
        if letter in ("v", "f"):
            return letter, self.integer()
        if letter in ("n", "s", "l"):
            return "n", self.real(letter)
        if letter == "h":
            return letter, self.literal()
        if not letter:
            raise ValueError("the file ends in an expression")
        raise ValueError(f"expected an expression, found {letter!r}")

    def table(self, count: int, size: int, real: bool = True) -> tuple[list[int], list[float]]:
        """`count` records of an index below `size` and a finite value."""
        indices = []
        values = []
        for _ in range(count):
            self.record()
            index = self.integer()
            value = self.number("n" if real else "l")
            if not 0 <= index < size:
                raise ValueError(f"index {index} is outside 0..{size - 1}")
            if not math.isfinite(value):
                raise ValueError(f"expected a finite number, found {value}")
            indices.append(index)
            values.append(value)
        return indices, values


class TextSource(ItemSource):
    def __init__(self, lines: list[str], first: int) -> None:
        self._lines = lines
        self._next = first  # the index of the next line, and so the number of the present one
        self._fields: list[str] = []  # what is left of the present record, last field first
        self._items: dict[str, tuple[str, Any]] = {}  # by the text of their lines

    def place(self) -> str:
        return f"line {self._next}"

    def _line(self) -> str:
        """The next that is not blank, without its comment."""
        while self._next < len(self._lines):
            line = self._lines[self._next].partition("#")[0].strip()
            self._next += 1
            if line:
                return line
        return ""

    def _field(self) -> str:
        if not self._fields:
            raise ValueError("a number is missing")
        return self._fields.pop()

    def key(self) -> str:
        line = self._line()
        self._fields = line[1:].split()[::-1]
        return line[:1]

    def record(self) -> None:
        self._fields = self._line().split()[::-1]
        if not self._fields:
            raise ValueError("the file ends in a segment")

    def integer(self) -> int:
        field = self._field()
        try:
            return int(field)
        except ValueError:
            raise ValueError(f"expected a whole number, found {field[:_QUOTED_FIELD_LENGTH]!r}") from None

    def number(self, letter: str = "n") -> float:
        field = self._field()
        try:
            return float(field)
        except ValueError:
            raise ValueError(f"expected a number, found {field[:_QUOTED_FIELD_LENGTH]!r}") from None

    def word(self) -> str:
        return self._field()

    def literal(self) -> str:
        """It is written hLENGTH:TEXT, with the length in bytes. The text may hold # and line ends."""
        record = self._lines[self._next - 1].lstrip()
        digits, _, text = record[1:].partition(":")
        length = int(digits)
        while len(text.encode()) < length and self._next < len(self._lines):
            text += "\n" + self._lines[self._next]
            self._next += 1
        return text.encode()[:length].decode(errors="replace")

    def item(self) -> tuple[str, Any]:
        # Most lines of a large file repeat an earlier one.
        line = self._lines[self._next] if self._next < len(self._lines) else ""
        if known := self._items.get(line):
            self._next += 1
            return known
        item = super().item()
        if line[:1] in ("o", "v", "n"):
            self._items[line] = item
        return item

    def table(self, count: int, size: int, real: bool = True) -> tuple[list[int], list[float]]:
        """All the lines at once, if each is just an index in range and a finite value."""
        fields = " ".join(self._lines[self._next : self._next + count]).split()
        try:
            indices = list(map(int, fields[::2]))
            values = list(map(float, fields[1::2]))
            is_plain = len(fields) == 2 * count and min(indices) >= 0 and max(indices) < size
        except ValueError:
            is_plain = False
        if is_plain and math.isfinite(sum(values)):
            self._next += count
            return indices, values
        return super().table(count, size, real)  # slowly, to skip comments or to find the faulty line


class BinarySource(ItemSource):
    def __init__(self, content: bytes, offset: int, form: str, byte_order: str) -> None:
        self._content = content
        self._offset = offset
        struct_codes = {
            "n": "d",
            "s": "h",
            "l": "i",
            "index": "q" if form == "h" else "i",  # the form h has 64-bit indices
            "opcode": "i" if form == "b" else "h",  # the forms z and h have 16-bit opcodes
        }
        self._layouts = {item: struct.Struct(byte_order + code) for item, code in struct_codes.items()}

    def place(self) -> str:
        return f"byte {self._offset}"

    def _take(self, size: int) -> bytes:
        if size < 0 or self._offset + size > len(self._content):
            raise ValueError("the file ends in a segment")
        self._offset += size
        return self._content[self._offset - size : self._offset]

    def _unpack(self, item: str) -> Any:
        layout = self._layouts[item]
        return layout.unpack(self._take(layout.size))[0]

    def key(self) -> str:
        return chr(self._take(1)[0]) if self._offset < len(self._content) else ""

    def record(self) -> None:
        pass

    def integer(self) -> int:
        return self._unpack("index")

    def opcode(self) -> int:
        return self._unpack("opcode")

    def number(self, letter: str = "n") -> float:
        return float(self._unpack(letter))

    def word(self) -> str:
        length = self._unpack("l")
        return self._take(length).decode(errors="replace")

    def literal(self) -> str:
        return self.word()
