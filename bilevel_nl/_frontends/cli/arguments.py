"""The command line, which follows the AMPL solver library's conventions and so cannot use argparse."""

from __future__ import annotations

import os
from dataclasses import dataclass, field
from pathlib import Path

from bilevel_nl._core.options import DEFINITIONS, option_name, parse_settings, suggestion
from bilevel_nl._errors import InputError
from bilevel_nl._io.formats import FORMATS, NL, either_of, format_of, translated_formats

_TRANSLATED_USAGE = "\n".join(
    f"       bilevel_nl {row.usage} [--write OUT.nl] [name=value ...]" for row in translated_formats()
)
_PLAIN_FILES = either_of([row.endings[0] for row in FORMATS if not row.is_script])
_SCRIPT_FILES = either_of([row.endings[0] for row in FORMATS if row.is_script])
USAGE = f"""\
usage: bilevel_nl {NL.usage} [-AMPL] [name=value ...]
{_TRANSLATED_USAGE}
       bilevel_nl FOLDER [--jobs N] [--csv FILE] [name=value ...]

  -AMPL, -s            write STUB.sol
  -e                   do not echo the options
  -v, -=, -?           show the version, the options, or this help
  --include-file       print the include file that AMPL models need
  --report FILE.html   write a page about the run
  --write OUT.nl       only translate the model, to .nl, .row and .col

for a FOLDER of {_PLAIN_FILES} files, or of {_SCRIPT_FILES} files with or without a table:
  --jobs N             solve N problems at once
  --only REGEX         only the problems whose names match
  --methods A,B        run each problem with each method
  --reference FILE     a table of names and best values (default: the folder's own)
  --memory GB          the limit for each problem (default 4); timelimit defaults to 60
  --csv FILE           write the results; the same command resumes an interrupted run
  --scheduler ADDRESS  run on a Dask cluster"""

# The switches that only print something, and what they print.
_SHOW = {
    "-v": "version",
    "--version": "version",
    "-=": "options",
    "--include-file": "include",
    "-?": "help",
    "-h": "help",
    "--help": "help",
}
# A flag is a switch that takes a value.
COLLECTION_FLAGS = ("--jobs", "--only", "--methods", "--reference", "--memory", "--csv", "--scheduler")
_FLAGS = ("--write", "--report", *COLLECTION_FLAGS)
_END_OF_SWITCHES = "--"


@dataclass
class Command:
    show: str = ""  # a value of _SHOW; nothing else is then set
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
        """Whether it names a folder, and not the stub of a .nl file beside that folder."""
        if self.ampl:
            return False
        path = self.files[0]
        return os.path.isdir(path) and not os.path.isfile(f"{path}.nl")

    @property
    def is_translated(self) -> bool:
        """Whether the problem is in another format than .nl, and so may come in several files."""
        return format_of(self.files[0]) is not NL


def parse_command(arguments: list[str], environment: str) -> Command:
    """`environment` has options too. Those among the arguments come later, and so prevail."""
    command = Command()
    option_words: list[str] = []
    takes_switches = True
    waiting = arguments[::-1]  # the next word is the last
    while waiting:
        word = waiting.pop()
        if word.startswith("-AMPL"):
            command.ampl = True
            command.write_sol = True
        elif takes_switches and _is_switch(word):
            if word in _SHOW:
                return Command(show=_SHOW[word])
            if word == _END_OF_SWITCHES:
                takes_switches = False
            else:
                _read_switch(command, word, waiting)
        elif not option_words and _is_next_file(command, word):
            command.files.append(Path(word))
        else:
            option_words.append(word)
    if not command.files:
        raise InputError(f"no problem was given\n{USAGE}")
    _read_options(command, environment, option_words)
    return command


def _is_switch(word: str) -> bool:
    """A negative number is an option's value."""
    return word.startswith("-") and not word[1:2].isdigit()


def _is_next_file(command: Command, word: str) -> bool:
    """The first word is a file. Another is one if the format takes several, and it exists or looks like a file."""
    if not command.files:
        return True
    looks_like_file = "." in word and "=" not in word
    return command.is_translated and (os.path.isfile(word) or looks_like_file)


def _read_switch(command: Command, word: str, waiting: list[str]) -> None:
    switch, equals, value = word.partition("=")
    name = switch.lstrip("-")
    if switch in _FLAGS:
        if not equals and not waiting:
            raise InputError(f"{switch} needs a value; see `bilevel_nl --help`")
        command.flags[switch] = value if equals else waiting.pop()
    elif word == "-s":
        command.write_sol = True
    elif word == "-e":
        command.echo = False
    elif name in DEFINITIONS:
        raise InputError(f"unknown switch {switch}; options take no dashes: {name}=VALUE")
    else:
        hint = suggestion(switch, [*_FLAGS, *_SHOW, "-AMPL"])
        raise InputError(f"unknown switch {switch}{hint} See `bilevel_nl --help`.")


def _read_options(command: Command, environment: str, words: list[str]) -> None:
    try:
        assignments = parse_settings(environment)
        assignments += parse_settings(" ".join(map(_with_value_quoted, words)))
    except InputError as error:
        command.fault = error
        return
    for name, value in assignments:
        if value == "?":
            command.queries.append(name)
        else:
            command.settings[name] = value


def _with_value_quoted(word: str) -> str:
    """Pyomo passes `name=a value` as one argument with no quotes, and JuMP passes the quotes too."""
    name, _, value = word.partition("=")
    is_one_assignment = name.strip() and value.strip() and "=" not in value
    is_quoted = value.lstrip().startswith(("'", '"'))
    if not is_one_assignment or is_quoted:
        return word
    escaped = value.replace('"', '""')
    return f'{option_name(name.strip())}="{escaped}"'
