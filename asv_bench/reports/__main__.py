"""``./dev bench NAME``."""

import argparse
import importlib
from pathlib import Path

import matplotlib

import packconv
from reports.common import processor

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
arguments = parser.parse_args()
if arguments.data and not arguments.data.is_dir():
    parser.error(f"--data: {arguments.data} is not a folder")
matplotlib.use("Agg")
print(processor())
packconv.show_config()
importlib.import_module(f"reports.{arguments.name}").report(arguments)
