"""``packconv run``."""

import pytest
from support import python

SCRIPT = """import pickle, sys, threading
import numpy as np
from scipy.signal import lfilter
import neighbour
from packconv._api.replacing import COMPUTED

class Own:
    pass

def filtered():
    x = np.random.default_rng(0).standard_normal(400_000)
    error = lfilter(x[:500], 1, x)[9000] - x[:500] @ x[9000:8500:-1]
    print(abs(error) > 1e-9, COMPUTED.total())

if __name__ == "__main__":
    print(sys.argv[1:], type(pickle.loads(pickle.dumps(Own()))).__name__)
    filtered()
    thread = threading.Thread(target=filtered)
    thread.start()
    thread.join()
    sys.exit(7)
"""


def run(*arguments, cwd):
    return python("-m", "packconv", "run", *arguments, cwd=cwd)


@pytest.mark.parametrize("flags", [[], ["--snr-db", "40"]])
def test_a_script_runs_inside_the_deep_patch(tmp_path, flags):
    (tmp_path / "my code").mkdir()
    (tmp_path / "my code/neighbour.py").touch()
    (tmp_path / "my code/script.py").write_text(SCRIPT)
    done = run(*flags, "my code/script.py", "--snr-db", "x", "--", "-h", cwd=tmp_path)
    rough = bool(flags)
    assert done.stdout.splitlines() == [
        "['--snr-db', 'x', '--', '-h'] Own",
        f"{rough} 1",
        f"{rough} 2",
    ]
    assert (done.returncode, done.stderr) == (7, "")


@pytest.mark.parametrize(
    "text", ["open('missing')", "import missing", "def (", "raise SystemExit('no')"]
)
def test_errors_look_as_they_do_under_python(tmp_path, text):
    (tmp_path / "script.py").write_text(text)
    ours, theirs = run("script.py", cwd=tmp_path), python("script.py", cwd=tmp_path)
    assert (ours.returncode, ours.stderr) == (theirs.returncode, theirs.stderr)


@pytest.mark.parametrize("arguments", [[], ["missing.py"]])
def test_no_script(tmp_path, arguments):
    done = run(*arguments, cwd=tmp_path)
    assert (done.returncode, done.stderr.count("\n"), "give" in done.stderr) == (2, 1, True)
