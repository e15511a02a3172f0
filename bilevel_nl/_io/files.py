"""Finding, reading and writing files as people keep them: gzipped, in any common encoding, in any letter case."""

import codecs
import contextlib
import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from bilevel_nl._core import limits
from bilevel_nl._errors import InputError

if TYPE_CHECKING:
    from _typeshed import SupportsRead

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_GZIP_START = b"\x1f\x8b"
_DOS_END_OF_FILE = "\x1a"
# Python's "surrogateescape" turns a byte b that is not UTF-8 into the character 0xDC00 + b. In Latin-1 it is b itself.
_ESCAPED_TO_LATIN_1 = {0xDC00 + byte: byte for byte in range(0x80, 0x100)}

_MEBIBYTE = 2**20  # bytes
_READ_CHUNK_BYTES = 16 * _MEBIBYTE  # a file over the limit is read no further than this past it


class WriteError(InputError):
    """An output file that cannot be written."""


# Reading


def read_bytes(path: Path) -> bytes:
    """The file's content, expanded if it is gzipped."""
    try:
        with open(path, "rb") as file:
            content = _read_to_limit(file)
        if content.startswith(_GZIP_START):
            import gzip

            with gzip.open(path) as expanded:
                content = _read_to_limit(expanded)
    except FileNotFoundError:
        raise InputError(f"cannot find {path}; check the name and the folder") from None
    except (OSError, EOFError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {cause}") from None
    if len(content) > limits.FILE_BYTES:
        limit = limits.FILE_BYTES // _MEBIBYTE
        raise InputError(f"{path} holds more than the limit of {limit} MiB; is it a model file?")
    return content


def _read_to_limit(file: "SupportsRead[bytes]") -> bytes:
    """The whole content, or enough of it to show that it is over the limit."""
    chunks = []
    for _ in range(limits.FILE_BYTES // _READ_CHUNK_BYTES + 1):
        chunk = file.read(_READ_CHUNK_BYTES)
        if not chunk:
            break
        chunks.append(chunk)
    return b"".join(chunks)


def _encoding_of(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    if content[:2].count(0) == 1:  # an ASCII character in UTF-16, with no mark
        return "utf-16-le" if content[0] else "utf-16-be"
    return "utf-8-sig"


def decode(content: bytes) -> str:
    """Text with LF line ends, from UTF-8, UTF-16, UTF-32 or, failing those, Latin-1."""
    try:
        text = content.decode(_encoding_of(content))
    except UnicodeDecodeError:
        # Byte by byte, so that one stray byte does not garble the rest of a UTF-8 file.
        escaped = content.removeprefix(codecs.BOM_UTF8).decode("utf-8", "surrogateescape")
        text = escaped.translate(_ESCAPED_TO_LATIN_1)
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip(_DOS_END_OF_FILE)


def read_text(path: Path) -> str:
    return decode(read_bytes(path))


# Finding


def stem_before(path: Path, endings: Iterable[str]) -> str:
    """The file's name without .gz, and without the first of these endings that it then has, in any letter case."""
    name = path.name.lower().removesuffix(".gz")
    ending = next(filter(name.endswith, endings), "")
    return path.name[: len(name) - len(ending)]


def find(path: Path) -> Path | None:
    """The file itself, or the one file beside it whose name differs only in letter case."""
    try:
        if path.is_file():
            return path
        matches = sorted(other for other in path.parent.iterdir() if other.name.casefold() == path.name.casefold())
    except (OSError, ValueError):
        return None
    matches = [match for match in matches if match.is_file()]
    if len(matches) > 1:
        raise InputError(f"{path} could mean {matches[0].name} or {matches[1].name}; spell it as on the disk")
    return matches[0] if matches else None


def find_beside(path: Path, stem: str, endings: Iterable[str]) -> Path | None:
    """The first file in the folder of `path` whose name is the stem with one of these endings."""
    for ending in endings:
        if match := find(path.with_name(stem + ending)):
            return match
    return None


# Writing


def _scratch_beside(path: Path) -> Path:
    return path.parent / f".{path.name}.{os.getpid()}.tmp"


def write_atomically(path: Path, text: str) -> None:
    """Leave either the whole new file or the old state, never part of one."""
    scratch = _scratch_beside(path)
    try:
        scratch.write_text(text, encoding="utf-8", errors="replace", newline="")
        os.replace(scratch, path)
    except OSError as error:
        with contextlib.suppress(OSError):
            scratch.unlink()
        raise write_error(path, error) from None


def check_writable(path: Path) -> None:
    """Find out before a long run, not after it."""
    scratch = _scratch_beside(path)
    if path.is_dir():
        raise WriteError(f"cannot write {path}, which is a folder; give a file name")
    try:
        scratch.touch()
        scratch.unlink()
    except OSError as error:
        raise write_error(path, error) from None


def write_error(path: Path, error: OSError) -> WriteError:
    return WriteError(f"cannot write {path}: {error.strerror}; use a folder that exists, is writable and has room")
