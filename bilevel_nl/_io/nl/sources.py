"""The items of a .nl file after its header, from text or from binary."""

import math
import struct
from abc import ABC, abstractmethod
from typing import Any


class ItemSource(ABC):
    """Raises ValueError where the file is damaged; `place` then says where."""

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
    def number(self, letter: str = "n") -> float: ...

    @abstractmethod
    def word(self) -> str: ...

    @abstractmethod
    def literal(self) -> str: ...

    def opcode(self) -> int:
        return self.integer()

    def real(self, letter: str = "n") -> float:
        value = self.number(letter)
        if math.isnan(value):
            raise ValueError("a number is NaN")
        return value

    def item(self) -> tuple[str, Any]:
        """One token of an expression, with its opcode, index, value or text."""
        letter = self.key()
        if letter == "o":
            return letter, self.opcode()
        if letter in ("v", "f"):
            return letter, self.integer()
        if letter in ("n", "s", "l"):
            return "n", self.real(letter)
        if letter == "h":
            return letter, self.literal()
        raise ValueError(f"expected an expression, found {letter!r}" if letter else "the file ends in an expression")

    def table(self, count: int, size: int, real: bool = True) -> tuple[list[int], list[float]]:
        """`count` records of an index below `size` and a finite value."""
        indices, values = [], []
        for _ in range(count):
            self.record()
            index, value = self.integer(), self.number("n" if real else "l")
            if not 0 <= index < size:
                raise ValueError(f"index {index} is outside 0..{size - 1}")
            if not math.isfinite(value):
                raise ValueError(f"expected a finite number, found {value}")
            indices.append(index)
            values.append(value)
        return indices, values


class TextSource(ItemSource):
    def __init__(self, lines: list[str], first: int) -> None:
        self._lines, self._next = lines, first
        self._fields: list[str] = []
        self._items: dict[str, tuple[str, Any]] = {}

    def place(self) -> str:
        return f"line {self._next}"

    def _line(self) -> str:
        while self._next < len(self._lines):
            self._next += 1
            if line := self._lines[self._next - 1].partition("#")[0].strip():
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
            raise ValueError(f"expected a whole number, found {field[:20]!r}") from None

    def number(self, letter: str = "n") -> float:
        field = self._field()
        try:
            return float(field)
        except ValueError:
            raise ValueError(f"expected a number, found {field[:20]!r}") from None

    def word(self) -> str:
        return self._field()

    def literal(self) -> str:
        length, _, text = self._lines[self._next - 1].lstrip()[1:].partition(":")
        while len(text.encode()) < int(length) and self._next < len(self._lines):
            text += "\n" + self._lines[self._next]
            self._next += 1
        return text.encode()[: int(length)].decode(errors="replace")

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
        fields = " ".join(self._lines[self._next : self._next + count]).split()
        try:
            indices, values = list(map(int, fields[::2])), list(map(float, fields[1::2]))
            clean = len(fields) == 2 * count and min(indices) >= 0 and max(indices) < size
        except ValueError:
            clean = False
        if clean and math.isfinite(sum(values)):
            self._next += count
            return indices, values
        return super().table(count, size, real)  # slowly, to skip comments or to find the faulty line


class BinarySource(ItemSource):
    def __init__(self, content: bytes, offset: int, form: str, byte_order: str) -> None:
        self._content, self._offset = content, offset
        codes = {"n": "d", "s": "h", "l": "i", "index": "q" if form == "h" else "i", "o": "i" if form == "b" else "h"}
        self._layouts = {item: struct.Struct(byte_order + code) for item, code in codes.items()}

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
        return self._unpack("o")

    def number(self, letter: str = "n") -> float:
        return float(self._unpack(letter))

    def word(self) -> str:
        return self._take(self._unpack("l")).decode(errors="replace")

    def literal(self) -> str:
        return self.word()
