"""The entry point. Pyomo gives `-v` five seconds, so nothing heavy is imported until a problem is to be solved."""

from __future__ import annotations

import os
import sys
from typing import NoReturn

from bilevel_nl import __version__
from bilevel_nl._core.errors import InputError
from bilevel_nl._core.log import printable
from bilevel_nl._core.options import describe_options
from bilevel_nl._core.process import leave, single_threaded_blas
from bilevel_nl._io.files import WriteError

from .arguments import USAGE, Command, parse_command


def run() -> NoReturn:
    single_threaded_blas()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    leave(main(sys.argv[1:]))


def main(arguments: list[str]) -> int:
    try:
        return _dispatch(parse_command(arguments, os.environ.get("bilevel_nl_options", "")))  # noqa: SIM112
    except InputError as error:
        return _fail(str(error), 2 if isinstance(error, WriteError) else 1)
    except MemoryError:
        return _fail("out of memory; free some, or use a smaller problem")
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except BrokenPipeError:
        return 1
    except OSError as error:
        return _fail(f"{error.strerror or error}{f': {error.filename}' if error.filename else ''}")
    except Exception as error:
        if os.environ.get("BILEVEL_NL_TRACEBACK"):
            raise
        return _fail(
            f"internal error ({type(error).__name__}: {error}). "
            "Please report it, with the output of a run that has BILEVEL_NL_TRACEBACK=1 set."
        )


def _fail(message: str, code: int = 1) -> int:
    print(printable(f"bilevel_nl: {message}"), file=sys.stderr)
    return code


def _dispatch(command: Command) -> int:
    if command.show == "version":
        print(f"bilevel_nl {__version__}")
    elif command.show == "help":
        print(USAGE)
    elif command.show == "options":
        for name, values, meaning in describe_options():
            print(f"{name:<25}{meaning}{f' [{values}]' * bool(values)}")
    elif command.show == "include":
        from bilevel_nl._io.ampl import INCLUDE_FILE

        print(INCLUDE_FILE.read_text(encoding="utf-8"), end="")
    elif command.is_collection:
        from .collection import run_collection

        return run_collection(command)
    else:
        from .single import run_single

        return run_single(command)
    return 0
