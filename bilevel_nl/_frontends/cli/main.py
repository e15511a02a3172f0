"""The entry point. Pyomo gives `-v` five seconds, so nothing heavy is imported until a problem is to be solved."""

from __future__ import annotations

import os
import sys
from typing import NoReturn

from bilevel_nl import __version__
from bilevel_nl._core.options import describe_options
from bilevel_nl._core.process import leave, single_threaded_blas
from bilevel_nl._errors import InputError
from bilevel_nl._io.files import WriteError

from .arguments import USAGE, Command, parse_command
from .exit_status import ExitStatus, fail


def run() -> NoReturn:
    single_threaded_blas()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    leave(main(sys.argv[1:]))


def main(arguments: list[str]) -> int:
    """Returns the exit status. Every error becomes one message, and no traceback."""
    try:
        environment = os.environ.get("bilevel_nl_options", "")  # noqa: SIM112
        return _dispatch(parse_command(arguments, environment))
    except WriteError as error:
        return fail(str(error), ExitStatus.CANNOT_WRITE)
    except InputError as error:
        return fail(str(error))
    except MemoryError:
        return fail("out of memory; free some, or use a smaller problem")
    except KeyboardInterrupt:
        return fail("interrupted", ExitStatus.INTERRUPTED)
    except BrokenPipeError:
        return ExitStatus.ERROR
    except OSError as error:
        place = f": {error.filename}" if error.filename else ""
        return fail(f"{error.strerror or error}{place}")
    except Exception as error:
        if os.environ.get("BILEVEL_NL_TRACEBACK"):
            raise
        return fail(
            f"internal error ({type(error).__name__}: {error}). "
            "Please report it, with the output of a run that has BILEVEL_NL_TRACEBACK=1 set."
        )


def _dispatch(command: Command) -> ExitStatus:
    if command.show:
        _show(command.show)
        return ExitStatus.SUCCESS
    if command.is_collection:
        from .collection import run_collection

        return run_collection(command)
    from .single import run_single

    return run_single(command)


def _show(topic: str) -> None:
    if topic == "version":
        print(f"bilevel_nl {__version__}")
    elif topic == "help":
        print(USAGE)
    elif topic == "options":
        for name, values, meaning in describe_options():
            line = f"{name:<25}{meaning}"
            print(f"{line} [{values}]" if values else line)
    elif topic == "include":
        from bilevel_nl._io.ampl import INCLUDE_FILE

        print(INCLUDE_FILE.read_text(encoding="utf-8"), end="")
