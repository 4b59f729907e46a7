"""``packconv run`` is ``python``, but for speed."""

import multiprocessing
import os
import re
import shutil
import subprocess
import sys
import tempfile
import zipfile

import pytest
from support import python

pytestmark = pytest.mark.slow

HEAVY = """import numpy as np
def heavy():
    x = np.random.default_rng(0).standard_normal(400_000)
    return bool(abs(np.convolve(x, x[:500])[9000] - x[:500] @ x[9000:8500:-1]) > 1e-9)
"""

SCRIPTS = {
    "an unclosed file": "f = open('u.txt', 'w'); f.write('hello')\ndef any(): pass",
    "jobs that nobody waits for": """import concurrent.futures, time
def job(i):
    time.sleep(0.01)
    open(f"job{i}", "w").close()
if __name__ == "__main__":
    pool = concurrent.futures.ProcessPoolExecutor(2)
    for i in range(20):
        pool.submit(job, i)
""",
    "work after the last line": """import atexit, pickle, sys, threading, time
class Own: pass
def late(wait):
    time.sleep(wait)
    import neighbour
    print(neighbour.__name__, sys.argv, type(pickle.loads(pickle.dumps(Own()))))
atexit.register(late, 0)
threading.Thread(target=late, args=[0.3]).start()
""",
    "settings before the imports": """import os
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", SCIPY_ARRAY_API="1")
import numpy, scipy.signal, threadpoolctl
print({pool["num_threads"] for pool in threadpoolctl.threadpool_info()})
try:
    scipy.signal.convolve(numpy.ma.ones(3), [1])
except TypeError as error:
    print(error)
""",
    "its surroundings": """import os, sys
print(sorted(sys.modules), sorted(globals()), __file__, __spec__, __package__)
print(sys.argv, sys.orig_argv[1:], sys.path, sys.flags, sys.stdout.errors, sys.stdin.read())
print({k: v for k, v in os.environ.items() if k != "PYTHONPATH"}, sys._getframe().f_back)
""",
    "only what it imports": """import sys, numpy
print("scipy" in sys.modules, type(numpy.__loader__), numpy.__spec__.loader is numpy.__loader__)
import scipy.ndimage
print("scipy.signal" in sys.modules)
""",
    "a missing file": "open('missing')",
    "a missing module": "import missing",
    "bad syntax": "def (",
    "an exit with a message": "raise SystemExit('no')",
    "an exit status": "import sys; sys.exit(7)",
    "an interrupt": "raise KeyboardInterrupt",
    "a signal": "import os, signal; print(1, flush=True); os.kill(os.getpid(), signal.SIGTERM)",
    "a hook for errors": "import sys; sys.excepthook = lambda *e: print(e[2].tb_lineno); 1 / 0",
    "a finalizer": "class A:\n    def __del__(self): print('gone')\na = A()",
    "a warning": "import numpy as np, scipy.signal as s; s.convolve([np.nan], [1], method='fft')",
}


def observed(folder, command, files, **environment):
    """The status, the output and the files of a command, in a folder that is made anew."""
    shutil.rmtree(folder, ignore_errors=True)
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    done = subprocess.run(
        [sys.executable, *command],
        cwd=folder,
        env={**os.environ, "PYTHONDONTWRITEBYTECODE": "1", **environment},
        input="typed",
        capture_output=True,
        text=True,
        timeout=600,
        check=False,
    )
    left = {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}
    return done.returncode, done.stdout, done.stderr, left


def assert_like_python(tmp_path, arguments, files, options=(), **environment):
    ours, theirs = (
        observed(tmp_path / "work", [*options, *before, *arguments], files, **environment)
        for before in (["-m", "packconv", "run"], [])
    )
    assert ours == theirs
    return theirs


@pytest.mark.parametrize("name", SCRIPTS)
def test_scripts(tmp_path, name):
    files = {"my code/script.py": SCRIPTS[name], "my code/neighbour.py": ""}
    status, out, err, left = assert_like_python(
        tmp_path, ["my code/script.py", "--snr-db", "x", "--", "-h"], files
    )
    assert status or out or err or len(left) > len(files)


@pytest.mark.parametrize(
    "arguments",
    [
        ["-m", "tool.show", "-m", "--report"],
        ["-mtool", "-mx"],
        ["tool", "-ma"],
        ["tool.zip"],
        ["-"],
    ],
    ids=" ".join,
)
def test_modules_folders_archives_and_standard_input(tmp_path, arguments):
    show = "import sys; print(sys.argv, sys.path[0], __name__, __package__, __spec__.name)"
    with zipfile.ZipFile(tmp_path / "tool.zip", "w") as archive:
        archive.writestr("__main__.py", show)
    files = {"tool/__init__.py": "", "tool/__main__.py": show, "tool/show.py": show}
    files["tool.zip"] = (tmp_path / "tool.zip").read_bytes()
    _, out, err, _ = assert_like_python(tmp_path, arguments, files)
    assert "__main__" in out or "typed" in err


@pytest.mark.parametrize("arguments", [["missing.py"], ["-m", "missing"]], ids=" ".join)
def test_nothing_to_run(tmp_path, arguments):
    assert assert_like_python(tmp_path, arguments, {"other.py": ""})[0]


@pytest.mark.parametrize("options", [["-u", "-W", "error", "-X", "dev"], ["-OP"]], ids=" ".join)
def test_pythons_options_are_passed_on(tmp_path, options):
    files = {"a.py": "import sys; print(sys.flags, sys.warnoptions, sys.path, sys.orig_argv[1:])"}
    assert_like_python(tmp_path, ["a.py"], files, options)


def test_the_c_locale(tmp_path):
    files = {"a.py": SCRIPTS["its surroundings"]}
    assert_like_python(tmp_path, ["a.py"], files, LANG="C", LC_ALL="", LC_CTYPE="C")


def test_the_users_own_sitecustomize_still_runs(tmp_path):
    files = {
        "mine/sitecustomize.py": "import sys; sys.mine = True",
        "a.py": "import sitecustomize, sys; print(sitecustomize.__file__, sys.mine, sys.path)",
    }
    assert assert_like_python(tmp_path, ["a.py"], files, PYTHONPATH="mine")[0] == 0


def run(tmp_path, script, *flags):
    """The output, and the report's calls by who computed them."""
    (tmp_path / "heavy.py").write_text(HEAVY)
    (tmp_path / "script.py").write_text(script)
    arguments = "-m", "packconv", "run", "--report", *flags, "script.py"
    with tempfile.TemporaryDirectory() as temporary:  # a socket's path must be short
        done = python(*arguments, cwd=tmp_path, TMPDIR=temporary)
        assert done.returncode == 0, done.stderr
        assert not [name for name in os.listdir(temporary) if name.startswith("packconv")]
    assert done.stderr.count("computed by") <= 1
    lines = re.findall(r"^(\S+) +(packconv|original) +(\d+)", done.stderr, re.M)
    return done.stdout.split(), {(name, by): int(calls) for name, by, calls in lines}


@pytest.mark.parametrize("flags", [[], ["--snr-db", "40"]], ids=str)
@pytest.mark.parametrize("first", ["", "import packconv"])
def test_every_thread_is_patched_to_the_end(tmp_path, flags, first):
    script = f"""{first}
import atexit, threading
from heavy import heavy, np
from scipy.signal import savgol_filter
savgol_filter(np.arange(1e5), 101, 3), np.correlate([1], [1])
threading.Thread(target=lambda: print(heavy())).start()
atexit.register(lambda: print(heavy()))
"""
    out, report = run(tmp_path, script, *flags)
    assert out == [str(bool(flags))] * 2
    assert report == {
        ("numpy.convolve", "packconv"): 2,
        ("numpy.correlate", "original"): 1,
        ("scipy.ndimage.correlate1d", "packconv"): 1,
    }


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_a_pools_workers_are_patched_and_counted(tmp_path, method):
    script = f"""import multiprocessing
from heavy import heavy
if __name__ == "__main__":
    heavy()
    with multiprocessing.get_context({method!r}).Pool(2) as pool:
        print(*pool.starmap(heavy, [()] * 4))
"""
    want = ["True"] * 4, {("numpy.convolve", "packconv"): 5}
    assert run(tmp_path, script, "--snr-db", "40") == want


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_the_small_calls_of_killed_workers_are_counted(tmp_path, method):
    script = f"""import multiprocessing, numpy as np
def job(count):
    for _ in range(count):
        np.convolve([1, 2], [3, 4])
if __name__ == "__main__":
    with multiprocessing.get_context({method!r}).Pool(2) as pool:
        pool.map(job, [700] * 4)
"""
    assert run(tmp_path, script) == ([], {("numpy.convolve", "original"): 2800})


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the tally is a named file")
def test_a_killed_script_leaves_no_file(tmp_path):
    (tmp_path / "script.py").write_text("import numpy, signal; signal.raise_signal(15)")
    done = python("-m", "packconv", "run", "--report", "script.py", cwd=tmp_path, TMPDIR=".")
    assert (done.returncode, os.listdir(tmp_path)) == (-15, ["script.py"])


def test_a_report_where_no_file_can_be_written(tmp_path):
    (tmp_path / "script.py").write_text("import numpy; print(numpy.convolve([2], [3]))")
    code = """import os, resource, packconv._cli
limits, execve = resource.getrlimit(resource.RLIMIT_FSIZE), os.execve
resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
# An editable install must write as it is imported, so the script itself gets no limit.
os.execve = lambda *given: resource.setrlimit(resource.RLIMIT_FSIZE, limits) or execve(*given)
packconv._cli.main(["run", "--report", "script.py"])"""
    done = python("-c", code, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (0, "[6]\n"), done.stderr
    assert re.search(r"numpy.convolve +original +1 .*\n.*\nOther processes are not", done.stderr)


def test_a_descriptor_that_the_script_reuses_is_left_alone(tmp_path):
    script = """import os
with open("mine", "wb") as mine:
    mine.write(bytes(2**20))
    for number in range(10, 200):
        os.dup2(mine.fileno(), number)
from heavy import heavy
heavy()
"""
    assert run(tmp_path, script) == ([], {("numpy.convolve", "packconv"): 1})
    assert not any((tmp_path / "mine").read_bytes())


def test_other_children_are_patched_and_counted(tmp_path):
    script = """import os, shlex, subprocess, sys
command = [sys.executable, "-c", "import heavy; print(heavy.heavy())"]
subprocess.run(command, env=dict(os.environ, MORE="1"))
os.system(shlex.join(command))
subprocess.run([sys.executable, "-m", "packconv", "run", "-m", "heavy"])
"""
    assert run(tmp_path, script, "--snr-db", "40") == (
        ["True"] * 2,
        {("numpy.convolve", "packconv"): 2},
    )


def test_a_child_without_packconv_runs_as_it_would(tmp_path):
    script = """import os, subprocess, sys, venv
venv.create("bare")
os.mkdir("bare/numpy")
open("bare/numpy/__init__.py", "w").close()
code = "import numpy; print(numpy.__name__)"
subprocess.run(["bin/python", "-c", code], cwd="bare", stderr=subprocess.STDOUT)
"""
    assert run(tmp_path, script) == (["numpy"], {})


def test_a_patch_inside_the_script_leaves_the_commands_in_place(tmp_path):
    script = """import packconv
from heavy import heavy
with packconv.patch_scipy(deep=True):
    print(heavy())
print(heavy())
"""
    want = ["False", "True"], {("numpy.convolve", "packconv"): 2}
    assert run(tmp_path, script, "--snr-db", "40") == want


@pytest.mark.parametrize(
    ("arguments", "word"), [("-m packconv run", "give"), ("-Em packconv run a.py", "-E")]
)
def test_refusals(tmp_path, arguments, word):
    done = python(*arguments.split(), cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n"), word in done.stderr) == (2, 1, True)
