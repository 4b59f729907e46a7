"""Every Python example in the README, the docs and the docstrings runs."""

import doctest
import importlib
import importlib.util
import re
from operator import attrgetter
from pathlib import Path

import pytest

import packconv

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("packconv/**/*.py"))
    if ">>>" in path.read_text()
]
PUBLIC = [
    *packconv.__all__,
    *("apps.covers.similarity", "apps.mpeg7.describe", "apps.mpeg7.Description"),
]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda p: p.name)
def test_examples_run(page, tmp_path, monkeypatch):
    """The examples carry their own assertions."""
    pytest.importorskip("dask")
    pytest.importorskip("matplotlib")
    monkeypatch.chdir(tmp_path)
    code = "\n".join(examples(page))
    assert "assert " in code
    if "import obspy" in code:
        pytest.importorskip("obspy", reason="./dev downstream installs it")
    # These have no wheels for the newest Python, or for the free-threaded one.
    missing = [name for name in ("h5py", "astropy") if not importlib.util.find_spec(name)]
    code = "\n".join(block for block in examples(page) if not any(x in block for x in missing))
    exec(compile(code, str(page), "exec"), {})


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    module = importlib.import_module(name)
    public = [value for key, value in vars(module).items() if not key.startswith("_")]
    runner, finder = doctest.DocTestRunner(), doctest.DocTestFinder(recurse=False)
    for value in filter(callable, public):
        if getattr(value, "__module__", "").startswith("packconv"):
            for test in finder.find(value, globs={}):
                runner.run(test)
    assert (runner.failures, runner.tries > 0) == (0, True)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_is_in_the_reference_with_an_example(name):
    """Building the site then checks that its docstring describes every parameter."""
    reference = (ROOT / "docs/reference.md").read_text()
    assert re.search(rf"auto\w+:: (packconv\.)?{name}$", reference, re.M)
    assert ">>> " in attrgetter(name)(packconv).__doc__


def test_no_page_has_a_name_that_sphinx_overwrites():
    assert not {page.stem for page in PAGES} & {"search", "genindex", "py-modindex"}


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            heads = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in heads]
