"""The versions that pyproject.toml allows. ``./dev oldest`` and ``./dev newest`` run this file."""

import importlib.metadata
import re
import sys
import tomllib
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PYPROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())


def name_of(requirement):
    return re.match(r"[\w.-]+", requirement)[0].lower()


def lower_bound(requirement):
    if not (bound := re.search(r">= *([\w.]+)", requirement)):
        raise ValueError(f"pyproject.toml gives {requirement!r} no lower bound; add one with >=")
    return bound[1]


def lower_bounds(pyproject=PYPROJECT):
    """By name, of all that a user needs to build packconv, to run it, or for an extra."""
    project, bounds = pyproject["project"], {}
    extras = project["optional-dependencies"].values()
    for group in pyproject["build-system"]["requires"], project["dependencies"], *extras:
        for requirement in group:
            if (name := name_of(requirement)) == project["name"]:
                continue
            if bounds.setdefault(name, lower_bound(requirement)) != lower_bound(requirement):
                raise ValueError(f"pyproject.toml gives {name} two lower bounds; make them equal")
    return bounds


def installed(requirements):
    def version(name):
        try:
            return importlib.metadata.version(name)
        except importlib.metadata.PackageNotFoundError:
            return "is not installed"

    return ", ".join(f"{name} {version(name)}" for name in map(name_of, requirements))


ANSWERS = {
    "pins": lambda: "\n".join(map("==".join, lower_bounds().items())),
    "tools": lambda: installed(PYPROJECT["build-system"]["requires"]),
    "installed": lambda: f"Python {sys.version.split()[0]}, {installed(lower_bounds())}",
}

if __name__ == "__main__":
    print(ANSWERS[sys.argv[1]]())
