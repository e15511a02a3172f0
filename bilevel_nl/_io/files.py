"""Reading and writing files as people keep them."""

import codecs
import contextlib
import os
import zlib
from pathlib import Path
from typing import TYPE_CHECKING

from bilevel_nl._core import limits
from bilevel_nl._core.errors import InputError

if TYPE_CHECKING:
    from _typeshed import SupportsRead

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path) -> bytes:
    """The file's content, expanded if it is gzipped."""
    try:
        with open(path, "rb") as file:
            content = _read_to_limit(file)
        if content[:2] == b"\x1f\x8b":
            import gzip

            with gzip.open(path) as expanded:
                content = _read_to_limit(expanded)
    except FileNotFoundError:
        raise InputError(f"cannot find {path}; check the name and the folder") from None
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    if len(content) > limits.FILE_BYTES:
        raise InputError(f"{path} holds more than the limit of {limits.FILE_BYTES >> 20} MiB; is it a model file?")
    return content


def _read_to_limit(file: "SupportsRead[bytes]") -> bytes:
    chunks: list[bytes] = []
    while len(chunks) <= limits.FILE_BYTES >> 24 and (chunk := file.read(1 << 24)):
        chunks.append(chunk)
    return b"".join(chunks)


def decode(content: bytes) -> str:
    """Text with LF line ends, from UTF-8, UTF-16, UTF-32 or, failing those, Latin-1."""
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and content[:2].count(0) == 1:  # UTF-16 without a mark
        encoding = "utf-16-le" if content[0] else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # Byte by byte, so that one stray byte does not garble the rest of a UTF-8 file.
        escaped = content.removeprefix(codecs.BOM_UTF8).decode("utf-8", "surrogateescape")
        text = escaped.translate({0xDC00 + byte: byte for byte in range(0x80, 0x100)})
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a") if "\r" in text else text.rstrip("\x1a")


def read_text(path: Path) -> str:
    return decode(read_bytes(path))


def is_model_file(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith((".mod", ".dat", ".run", ".ampl", ".inc"))


def is_mps_file(path: Path) -> bool:
    return path.name.lower().removesuffix(".gz").endswith(".mps")


def mps_stem(path: Path) -> str:
    return path.name[: len(path.name.lower().removesuffix(".gz").removesuffix(".mps"))]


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


class WriteError(InputError):
    """An output file that cannot be written."""


def write_error(path: Path, error: OSError) -> WriteError:
    return WriteError(f"cannot write {path}: {error.strerror}; use a folder that exists, is writable and has room")
