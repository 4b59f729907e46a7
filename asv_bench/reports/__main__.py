"""``./dev bench NAME``."""

import argparse
import importlib
import subprocess
import sys
from pathlib import Path

import matplotlib

import packconv
from reports.common import processor
from reports.runs import joined_lines

parser = argparse.ArgumentParser(
    prog="./dev bench", description="Time packconv on an idle machine."
)
parser.add_argument(
    "name",
    choices=[
        "peers",
        "arrays",
        "backend",
        "rates",
        "delays",
        "images",
        "compilers",
        "uses",
        "packings",
        "schemes",
        "quiet",
        "overlap",
        "find",
        "paper",
        "apps",
    ],
)
parser.add_argument("--data", type=Path, help="the folder of recordings and features")
parser.add_argument("--figures", type=Path, default=Path("docs/figures"), help="where plots go")
parser.add_argument(
    "--runs", type=int, default=1, help="run in so many processes in turn, and print the medians"
)
arguments = parser.parse_args()
if arguments.data and not arguments.data.is_dir():
    parser.error(f"--data: {arguments.data} is not a folder")
if arguments.runs < 1:
    parser.error("--runs must be at least 1")
if arguments.runs > 1:
    once = [sys.executable, "-m", "reports", *sys.argv[1:], "--runs=1"]
    outputs = [subprocess.check_output(once, text=True) for _ in range(arguments.runs)]
    print(*joined_lines(outputs), sep="\n")
else:
    matplotlib.use("Agg")
    print(processor())
    packconv.show_config()
    importlib.import_module(f"reports.{arguments.name}").report(arguments)
