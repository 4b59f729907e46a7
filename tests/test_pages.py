"""The script with which the workflows publish, against a repository in a temporary folder."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest

PAGES = Path(__file__).resolve().parents[1] / ".ci/pages"
pytestmark = pytest.mark.skipif(not shutil.which("git"), reason="needs git")


@pytest.fixture
def run(tmp_path):
    def run(*command):
        return subprocess.check_output(command, cwd=tmp_path / "clone", text=True).split()

    subprocess.run(["git", "init", "-q", "--bare", tmp_path / "origin"], check=True)
    subprocess.run(["git", "clone", "-q", tmp_path / "origin", tmp_path / "clone"], check=True)
    return run


def test_a_folder_is_replaced_and_the_others_are_kept(run, tmp_path):
    clone = tmp_path / "clone"
    (clone / ".gitignore").write_text("*\n")
    run(PAGES, "get", "results", "got")  # there is no branch yet
    for step, name in enumerate(["results", "manual", "manual"]):
        (clone / f"build/{step}/_static").mkdir(parents=True)
        (clone / f"build/{step}/_static/{step}.txt").write_text(name)
        run(PAGES, "put", name, f"build/{step}")
    listed = run("git", "-C", "../origin", "ls-tree", "-r", "--name-only", "gh-pages")
    assert listed == [".nojekyll", "index.html", "manual/_static/2.txt", "results/_static/0.txt"]

    run(PAGES, "get", "dashboard", "got")
    assert not any((clone / "got").iterdir())
    run(PAGES, "get", "results", "got")
    assert (clone / "got/_static/0.txt").read_text() == "results"
    assert run("git", "status", "--short") == []


def test_the_first_page_links_to_what_has_been_published(run, tmp_path):
    (tmp_path / "clone/site").mkdir()
    (tmp_path / "clone/site/index.html").touch()
    for name, links in (
        ("results", []),
        ("manual", ["manual"]),
        ("dashboard", ["dashboard", "manual"]),
    ):
        run(PAGES, "put", name, "site")
        page = run("git", "-C", "../origin", "show", "gh-pages:index.html")
        assert sorted(re.findall(r'href="(\w+)/"', " ".join(page))) == links
