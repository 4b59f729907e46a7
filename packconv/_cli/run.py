"""Run a Python script, unchanged, with its convolutions on packconv."""

import argparse
import runpy
import sys
from pathlib import Path

from packconv._api.patch import patch_scipy
from packconv._api.replacing import PROCESS_KEYWORDS
from packconv._cli.console import complain

EPILOG = """\
The script runs inside packconv.patch_scipy(deep=True), and gets everything after its name.
Its exit status is the command's.

example:
  packconv run --snr-db 60 analyse.py night1.edf --plot
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("command", nargs=argparse.REMAINDER, metavar="SCRIPT [ARGS]")


def _show_as_python_would(error: BaseException) -> None:
    """Without the frames of this module and of runpy."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals.get("__name__") in (__name__, "runpy"):
        frames = frames.tb_next
    sys.excepthook(type(error), error.with_traceback(frames), frames)


def run(arguments: argparse.Namespace) -> int:
    command = arguments.command[arguments.command[:1] == ["--"] :]
    if not command:
        complain("give a script to run, as in: packconv run analyse.py")
        return 2
    script = Path(command[0])
    if not (script.is_file() or (script / "__main__.py").is_file()):
        complain(f"{script}: no such script; give the path of a Python file")
        return 2
    before = sys.argv, sys.path[:]
    sys.argv = command
    if not sys.flags.safe_path:  # in place of this command's own folder
        sys.path[:1] = [str(script.resolve().parent)] if script.is_file() else []
    PROCESS_KEYWORDS.update(snr_db=arguments.snr_db)
    try:
        with patch_scipy(deep=True, snr_db=arguments.snr_db):
            runpy.run_path(str(script.absolute()), run_name="__main__")
    except Exception as error:
        _show_as_python_would(error)
        return 1
    finally:
        PROCESS_KEYWORDS.clear()
        sys.argv, sys.path[:] = before
    return 0
