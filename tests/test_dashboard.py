"""What ``asv publish`` makes of made-up results, with the project's settings."""

import json
import math
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("asv")
pytestmark = pytest.mark.skipif(not shutil.which("git"), reason="needs git")

SETTINGS = Path(__file__).resolve().parents[1] / "asv_bench"
COMMITS, STEP = 12, 6
NAMES = ["time_slowed", "time_steady", "time_failed", "time_skipped", "time_never_run"]


def write(path, **content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content))


def runs(number):
    """The runners are upgraded at the commit `STEP`, where one benchmark slows down."""
    late = number >= STEP
    machine = {"machine": "runner", "arch": "x86_64", "cpu": "Fast", "python": "3.12"}
    machine |= {"os": f"Linux 6.{late:d}", "ram": f"1637{late:d}", "num_cpu": str(2 + 2 * late)}
    yield machine, {"time_slowed": 1 + late, "time_steady": 1}
    if late:  # mixed with the other's, these times would look like a regression
        yield machine | {"cpu": "Slow"}, {"time_steady": 5}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root = tmp_path_factory.mktemp("project")
    bench, results = root / "asv_bench", root / "asv_bench/.asv/results"

    def git(*words):
        command = "git", "-c", "user.name=a", "-c", "user.email=", *words
        return subprocess.check_output(command, cwd=root, text=True, input="").strip()

    git("init", "-q", "-b", "main")
    tree, commits = git("mktree"), []
    for number in range(COMMITS):
        commits.append(git("commit-tree", tree, "-m", "a", *(f"-p{x}" for x in commits[-1:])))
        for machine, times in runs(number):
            times |= {"time_failed": None, "time_skipped": math.nan}
            write(results / "runner/machine.json", version=1, **machine)
            write(
                results / f"runner/{commits[-1][:8]}-{machine['cpu']}.json",
                **{"version": 2, "commit_hash": commits[-1], "date": 1000 * number},
                **{"params": machine, "python": "3.12", "requirements": {}, "env_name": "env"},
                result_columns=["result", "params", "version", "started_at"],
                results={name: [[time], [["8"]], "1", 1000] for name, time in times.items()},
            )
    git("update-ref", "refs/heads/main", commits[-1])
    common = {"params": [["8"]], "param_names": ["N"], "unit": "seconds", "version": "1"}
    write(results / "benchmarks.json", version=2, **{x: common | {"name": x} for x in NAMES})

    settings = json.loads((SETTINGS / "asv.conf.json").read_text())
    write(bench / "asv.conf.json", **settings | {"project_url": "https://example.org/a/b/"})
    for plugin in SETTINGS.glob("*.py"):
        shutil.copy(plugin, bench)
    subprocess.run([sys.executable, "-m", "asv", "publish"], cwd=bench, check=True)
    pages = "index", "regressions"
    return commits, *(json.loads((bench / f".asv/html/{x}.json").read_text()) for x in pages)


def test_a_slowdown_is_listed_though_the_memory_changed_with_it(site):
    commits, index, listed = site
    ((name, *_, jumps),) = listed["regressions"]
    ((_, revision, before, after),) = jumps
    assert (name, before, after) == ("time_slowed(8)", 1, 2)
    assert index["revision_to_hash"][str(revision)] == commits[STEP]


def test_each_model_of_processor_has_one_series(site):
    assert sorted(series["processor"] for series in site[1]["graph_param_list"]) == ["Fast", "Slow"]


def test_only_benchmarks_that_gave_a_result_are_shown(site):
    assert set(site[1]["benchmarks"]) == {"time_slowed", "time_steady"}


def test_commits_link_to_the_repository(site):
    assert site[1]["show_commit_url"] == "https://example.org/a/b/commit/"
