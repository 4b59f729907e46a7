"""``./dev bench [NAME ...]``."""

import argparse
import importlib
import subprocess
import sys
from pathlib import Path

import matplotlib

import packconv
from reports.common import machine
from reports.manual import reports_in_manual, write_tables
from reports.runs import joined_lines

NAMES = [
    *("peers", "packings", "schemes", "backend", "rates", "delays", "images", "find", "uses"),
    *("network", "jobs", "streams", "matching", "arrays", "quiet", "apps", "paper"),
]

parser = argparse.ArgumentParser(
    prog="./dev bench", description="Time packconv on an idle machine."
)
parser.add_argument("names", nargs="*", metavar="NAME", help=f"a report: {', '.join(NAMES)}")
parser.add_argument("--data", type=Path, help="the folder of recordings and features")
parser.add_argument("--figures", type=Path, default=Path("docs/figures"), help="where plots go")
parser.add_argument(
    "--runs", type=int, default=1, help="run in so many processes in turn, and print the medians"
)
parser.add_argument(
    "--write", action="store_true", help="put the tables in the manual; with no NAME, all of them"
)
arguments = parser.parse_args()
names = arguments.names or (reports_in_manual() if arguments.write else [])
if not names or set(names) - set(NAMES):
    parser.error(f"name a report, from: {', '.join(NAMES)}")
if arguments.data and not arguments.data.is_dir():
    parser.error(f"--data: {arguments.data} is not a folder")
if arguments.write and not arguments.data:
    parser.error("--write needs --data, since the manual has rows for the recordings")
if arguments.runs < 1:
    parser.error("--runs must be at least 1")

for name in names:
    if arguments.runs > 1 or arguments.write:
        once = [sys.executable, "-m", "reports", name, f"--figures={arguments.figures}"]
        once += [f"--data={arguments.data}"] if arguments.data else []
        outputs = [subprocess.check_output(once, text=True) for _ in range(arguments.runs)]
        text = "\n".join(joined_lines(outputs)) + "\n"
        print(text, flush=True)
        if arguments.write:
            write_tables(name, text, machine())
    else:
        matplotlib.use("Agg")
        print(machine())
        packconv.show_config()
        importlib.import_module(f"reports.{name}").report(arguments)
