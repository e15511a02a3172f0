"""The command line, which follows the AMPL solver library's conventions and so cannot use argparse."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path

from bilevel_nl._core.errors import InputError
from bilevel_nl._core.options import DEFINITIONS, option_name, parse_settings, suggestion
from bilevel_nl._io.files import is_model_file, is_mps_file

USAGE = """\
usage: bilevel_nl STUB[.nl] [-AMPL] [name=value ...]
       bilevel_nl MODEL.mod [DATA.dat ...] [--write OUT.nl] [name=value ...]
       bilevel_nl FILE.mps [FILE.aux] [--write OUT.nl] [name=value ...]
       bilevel_nl FOLDER [--jobs N] [--csv FILE] [name=value ...]

  -AMPL, -s            write STUB.sol
  -e                   do not echo the options
  -v, -=, -?           show the version, the options, or this help
  --include-file       print the include file that AMPL models need
  --report FILE.html   write a page about the run
  --write OUT.nl       only translate the model, to .nl, .row and .col

for a FOLDER of .nl or .mps files, or of .mod files with or without a table:
  --jobs N             solve N problems at once
  --only REGEX         only the problems whose names match
  --methods A,B        run each problem with each method
  --reference FILE     a table of names and best values (default: the folder's own)
  --memory GB          the limit for each problem (default 4); timelimit defaults to 60
  --csv FILE           write the results; the same command resumes an interrupted run
  --scheduler ADDRESS  run on a Dask cluster"""

_SHOW = {"-v": "version", "--version": "version", "-=": "options", "--include-file": "include"}
_SHOW |= dict.fromkeys(("-?", "-h", "--help"), "help")
COLLECTION_FLAGS = ("--jobs", "--only", "--methods", "--reference", "--memory", "--csv", "--scheduler")
_FLAGS = ("--write", "--report", *COLLECTION_FLAGS)


@dataclass
class Command:
    show: str = ""
    files: list[Path] = field(default_factory=list)
    settings: dict[str, str] = field(default_factory=dict)
    queries: list[str] = field(default_factory=list)  # from name=?
    flags: dict[str, str] = field(default_factory=dict)
    ampl: bool = False
    write_sol: bool = False
    echo: bool = True
    fault: InputError | None = None  # in the options; raised once an old .sol is out of the way

    @property
    def is_collection(self) -> bool:
        return not self.ampl and os.path.isdir(self.files[0]) and not os.path.isfile(f"{self.files[0]}.nl")

    @property
    def is_model(self) -> bool:
        """Whether it is in a form that we translate, and that may come in several files."""
        return is_model_file(self.files[0]) or is_mps_file(self.files[0])


def parse_command(arguments: list[str], environment: str) -> Command:
    command, words, switches = Command(), list[str](), True
    waiting = arguments[::-1]
    while waiting:
        word = waiting.pop()
        if word.startswith("-AMPL"):
            command.ampl = command.write_sol = True
        elif switches and word.startswith("-") and not word[1:2].isdigit():
            if word in _SHOW:
                return Command(show=_SHOW[word])
            switches = word != "--"
            _switch(command, word, waiting)
        elif not command.files or (not words and command.is_model and _is_file(word)):
            command.files.append(Path(word))
        else:
            words.append(word)
    if not command.files:
        raise InputError(f"no problem was given\n{USAGE}")
    try:
        for name, value in (*parse_settings(environment), *_assignments(words)):
            if value == "?":
                command.queries.append(name)
            else:
                command.settings[name] = value
    except InputError as error:
        command.fault = error
    return command


def _is_file(word: str) -> bool:
    return os.path.isfile(word) or ("=" not in word and "." in word)


def _switch(command: Command, word: str, waiting: list[str]) -> None:
    flag, equals, value = word.partition("=")
    if flag in _FLAGS:
        if not (equals or waiting):
            raise InputError(f"{flag} needs a value; see `bilevel_nl --help`")
        command.flags[flag] = value if equals else waiting.pop()
    elif word == "-s":
        command.write_sol = True
    elif word == "-e":
        command.echo = False
    elif flag.lstrip("-") in DEFINITIONS:
        raise InputError(f"unknown switch {flag}; options take no dashes: {flag.lstrip('-')}=VALUE")
    elif word != "--":
        raise InputError(
            f"unknown switch {flag}{suggestion(flag, [*_FLAGS, *_SHOW, '-AMPL'])} See `bilevel_nl --help`."
        )


def _assignments(words: list[str]) -> list[tuple[str, str]]:
    """Pyomo passes `name=a value` as one argument with no quotes, and JuMP passes the quotes too."""
    quoted = []
    for word in words:
        name, _, value = word.partition("=")
        if name.strip() and value.strip() and "=" not in value and value.strip()[0] not in "'\"":
            word = f'{option_name(name.strip())}="{value.replace(chr(34), 2 * chr(34))}"'
        quoted.append(word)
    return parse_settings(" ".join(quoted))
