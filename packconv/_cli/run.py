"""Run a Python script, unchanged, with its convolutions on packconv."""

import argparse
import os
import signal
import subprocess
import sys
from collections.abc import Sequence

from packconv._cli.console import complain
from packconv._patch.process import patched_environment, print_report

EPILOG = """\
This starts Python on the script, which gets everything after its name. NumPy and SciPy get
packconv's deep patch when they load, in this process and in the Python processes that it starts.

examples:
  packconv run --snr-db 60 analyse.py night1.edf --plot
  packconv run --report -m pytest
"""

# What Python sets LC_CTYPE to when it finds the C locale.
_COERCED_LOCALES = ("C.UTF-8", "C.utf8", "UTF-8")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--report", action="store_true", help="at exit, list the calls that packconv took and left"
    )
    parser.add_argument(
        "-m", dest="module", action="store_true", help="SCRIPT names a module, as in python -m"
    )
    parser.add_argument("command", nargs=argparse.REMAINDER, metavar="SCRIPT [ARGS]")


def spaced(arguments: Sequence[str]) -> list[str]:
    """Return a command line with ``run -mtool`` as ``run -m tool``. Python takes both."""
    words = list(arguments)
    for at, word in enumerate(words[1:] if words[:1] == ["run"] else [], 1):
        if word.startswith("-m") and word != "-m":
            return [*words[:at], "-m", word[2:], *words[at + 1 :]]
        if not (word.startswith("--") and word != "--") and words[at - 1] != "--snr-db":
            break
    return words


def _interpreter_options() -> list[str]:
    """Those in ``python -u -m packconv``. A launcher's own are not meant for the script."""
    given = sys.orig_argv[1 : len(sys.orig_argv) - len(sys.argv) + 1]
    if given[-2:-1] and given[-1] == "packconv":
        given = [*given[:-2], given[-2] + given[-1]]
    if not given or not given[-1].startswith("-") or not given[-1].endswith("mpackconv"):
        return []
    *options, joined = given
    return [*options, *{joined.removesuffix("mpackconv")} - {"-"}]


def _environment_as_it_was() -> dict[str, str]:
    """Undo what Python did to its environment as it started, so that the next does the same."""
    environment = dict(os.environ)
    if sys.flags.utf8_mode and environment.get("LC_CTYPE") in _COERCED_LOCALES:
        environment["LC_CTYPE"] = "C"
    return environment


def _run_and_wait(command: list[str], environment: dict[str, str], report: bool) -> int:
    """For Windows, where a process cannot become another."""
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is the script's to handle
    status = subprocess.call(command, env=environment)
    if report:
        print_report(environment)
    return status


def run(arguments: argparse.Namespace) -> int:
    """Become Python. Only then do the script's start, exit and shutdown stay as they are."""
    command = arguments.command[arguments.command[:1] == ["--"] :]
    if not command:
        complain("give a script to run, as in: packconv run analyse.py")
        return 2
    options = _interpreter_options()
    if options and (sys.flags.ignore_environment or sys.flags.no_site):
        complain("Python cannot be patched under -E, -I or -S; leave those options out")
        return 2
    before = ["-m"] if arguments.module else ["--"] * (command[0] != "-" and command[0][:1] == "-")
    command = [sys.executable, *options, *before, *command]
    environment = patched_environment(_environment_as_it_was(), arguments.snr_db, arguments.report)
    if os.name == "nt":
        return _run_and_wait(command, environment, arguments.report)
    os.execve(sys.executable, command, environment)
