"""Each folder of the package imports only from those below it. ``./dev lint`` runs this too."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PACKAGE = ROOT / "packconv"
#: Lowest first. The loose helpers are below them all, and the public names are those of ``_patch``.
TIERS = [
    *("_backends", "_packing", "_engine", "_arguments", "_coefficients", "_convolve", "_search"),
    *("_iir", "_resample", "_delay", "_patch", "apps", "_cli"),
]
HELPERS = ["_extras", "_pickling", "_scipy", "_table", "_types", "_warn"]
SOURCES = [
    path
    for suffix in ("py", "pyi", "pyx", "pxd", "pxi", "c", "h")
    for path in sorted(PACKAGE.rglob(f"*.{suffix}"))
    if path.parent != PACKAGE or path.stem in HELPERS
]


def height(name):
    name = name.partition(".")[0]
    return -1 if name in HELPERS else TIERS.index(name if name in TIERS else "_patch")


def imported(text):
    """The first name under ``packconv`` in each import, cimport and include."""
    text = re.sub(r"^ *>>>.*", "", text, flags=re.M)
    assert not re.search(r"^\s*from \.", text, re.M), "a relative import hides its folder"
    yield from re.findall(r"^\s*(?:from|c?import) +packconv\.(\w+)", text, re.M)
    yield from re.findall(r"^\s*c?import +(packconv)\b(?!\.)", text, re.M)
    for names in re.findall(r"^\s*from +packconv +c?import +(\([^)]*\)|.*)", text, re.M):
        yield from re.findall(r"(\w+)(?: +as +\w+)?", names)
    yield from re.findall(r"import_module\(f?\"packconv\.(\w+)", text)
    for file in re.findall(r"(?:include|extern from) +\"(.*?)\"", text):
        yield from (path.relative_to(PACKAGE).parts[0] for path in PACKAGE.rglob(Path(file).name))


def test_no_import_points_up():
    upward = [
        f"{path.relative_to(ROOT)} imports {name}"
        for path in SOURCES
        for name in imported(path.read_text())
        if height(name) > height(path.relative_to(PACKAGE).parts[0])
    ]
    assert upward == []


@pytest.mark.parametrize(
    "line",
    [
        "from packconv._engine.plan import Step",
        "    from packconv._engine.step cimport Step",
        "cimport packconv._engine.step as step",
        "import packconv._engine",
        "import packconv",
        "from packconv import convolve",
        "from packconv import (\n    _scipy,\n    _engine as blocks,\n)",
        'import_module(f"packconv._packing.{name}")',
        '#include "lanes.h"',
        'cdef extern from "lanes.h":',
        'include "../_packing/survey.pxi"',
    ],
)
def test_every_spelling_is_seen(line):
    assert max(map(height, imported(line))) > height("_backends")


def test_the_package_and_the_tests_show_the_tiers():
    def folders(parent):
        return {path.parent.name for path in parent.glob("*/*.py")}

    assert folders(PACKAGE) == folders(ROOT / "tests") == set(TIERS)
    assert {path.stem for path in PACKAGE.glob("*.py*")} == {
        "__init__",
        "__main__",
        "_config",
        *HELPERS,
    }


def test_each_include_is_of_the_packing_loops():
    """Elsewhere a file names what it uses, by cimport."""
    assert {path.parent.name for path in PACKAGE.rglob("*.pxi")} == {"_packing"}


def test_each_module_that_uses_arrays_imports_numpy_s_api():
    """Without it, the first call of an inline helper crashes."""
    texts = {path.name: path.read_text() for path in PACKAGE.rglob("*.pyx")}
    users = [name for name in texts if re.search(r"_engine\.(arrays|memory) ", texts[name])]
    assert users
    assert [name for name in users if "cnp.import_array()" not in texts[name]] == []
