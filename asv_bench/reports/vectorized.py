"""Asks GCC which of the packing loops that are marked ``# vectorized`` it did vectorize."""

import json
import re
import shlex
import subprocess
from argparse import Namespace
from pathlib import Path

from packconv._native import _machine
from reports.common import table

_PYX = Path(__file__).parents[2] / "packconv" / "_native" / "_packing.pyx"


def _vectorized_copies(entry: dict[str, str]) -> dict[int, int]:
    """For each line of the .pyx file, how many of the C loops made from it were vectorized."""
    command = shlex.split(entry["command"])
    command = [*command[: command.index("-MD")], "-fopt-info-vec-optimized", "-c", entry["file"]]
    notes = subprocess.run(
        [*command, "-o", "/dev/null"], cwd=entry["directory"], capture_output=True, text=True
    ).stderr
    done = {int(line) for line in re.findall(r":(\d+):\d+: optimized: loop vectorized", notes)}
    copies: dict[int, int] = {}
    origin = 0
    for number, line in enumerate(
        Path(entry["directory"], entry["file"]).read_text().split("\n"), 1
    ):
        if found := re.search(r'_packing\.pyx":(\d+)', line):
            origin = int(found[1])
        copies[origin] = copies.get(origin, 0) + (number in done)
    return copies


def report(arguments: Namespace) -> None:
    commands = Path(_machine.__file__).parents[2] / "compile_commands.json"
    builds = {
        found[1]: _vectorized_copies(entry)
        for entry in json.loads(commands.read_text())
        if (found := re.search(r"_packing_(\w+)\..*\.c$", entry["file"]))
    }
    lines = _PYX.read_text().split("\n")
    rows = [
        [number, *(copies.get(number, 0) for copies in builds.values())]
        for number, line in enumerate(lines, 1)
        if line.endswith("# vectorized")
    ]
    table("Vectorized copies of each loop (one for each mix of types)", ["line", *builds], rows)
