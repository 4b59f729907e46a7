"""The ``packconv`` command."""

import argparse
import os
import signal
import sys
from collections.abc import Sequence
from importlib.metadata import version

from packconv._cli import channels, demo, filtering, finding, match, run
from packconv._cli.console import UserError, complain
from packconv._cli.flags import decibels
from packconv._cli.signals import exiting_cleanly


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="packconv",
        description="Fast convolution of audio, and of your scripts' arrays.",
        epilog="example: packconv filter voice.wav hall.wav wet.wav",
    )
    parser.add_argument("--version", action="version", version=version("packconv"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    modules = {
        "demo": demo,
        "filter": filtering,
        "find": finding,
        "channels": channels,
        "match": match,
        "run": run,
    }
    for name, module in modules.items():
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=module.EPILOG,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        if module is not finding:  # its matches are exact
            command.add_argument(
                "--snr-db", type=decibels, metavar="DB", help="go faster, keeping at least this SNR"
            )
        if module is not run:
            command.add_argument("--json", action="store_true", help="print the results as JSON")
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status: 0, or 1 if any input was refused."""
    parsed = _parser().parse_args(run.spaced(sys.argv[1:] if arguments is None else arguments))
    if parsed.run == run.run:  # the script's streams, signals and errors are its own
        return run.run(parsed)
    if sys.stderr is None:  # a file would take its descriptor, and the decoders' warnings
        os.dup2(os.open(os.devnull, os.O_WRONLY), 2)
        sys.stderr = open(2, "w", errors="backslashreplace")  # noqa: SIM115
    if sys.stdout is None:
        complain(f"standard output is closed; to discard it, send it to {os.devnull}")
        return 1
    if hasattr(sys.stdout, "reconfigure"):  # a file's name may not be in the terminal's encoding
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with exiting_cleanly():
            status: int = parsed.run(parsed)
            sys.stdout.flush()
        return status
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (UserError, ImportError, MemoryError, OSError) as error:
        complain(error)
    except KeyboardInterrupt:
        complain("interrupted")
        return 128 + signal.SIGINT
    return 1
