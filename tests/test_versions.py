"""What pyproject.toml promises of other packages, and the tools that test it."""

import copy
import re
import subprocess
import sys

import numpy as np
import pytest
import scipy.signal
import versions
from support import assert_same, python
from versions import PYPROJECT, ROOT

import packconv

VERSION = "{}.{}".format(*sys.version_info) + "t" * ("t" in sys.abiflags)


def program(path, text):
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


def test_the_tests_install_all_that_a_user_may_with_the_same_bounds():
    """A test of an extra skips without it, so a bound that no group has would go untested."""
    bounds, groups = versions.lower_bounds(), PYPROJECT["dependency-groups"]
    groups = {name: [x for x in group if isinstance(x, str)] for name, group in groups.items()}
    installed = groups["build"] + groups["free-threaded"] + groups["test"]
    assert set(bounds) <= set(map(versions.name_of, installed))
    for requirement in sum(groups.values(), []):  # noqa: RUF017
        if (name := versions.name_of(requirement)) in bounds:
            assert versions.lower_bound(requirement) == bounds[name], requirement
    assert f"meson_version: '>={bounds['meson']}'" in (ROOT / "meson.build").read_text()


def test_the_oldest_stack_pins_every_bound():
    pins = python(versions.__file__, "pins").stdout.split()
    assert {pin.replace("==", ">=") for pin in pins} >= set(PYPROJECT["project"]["dependencies"])
    assert all(re.fullmatch(r"[\w-]+==[\d.]+", pin) for pin in pins)
    assert {"cython", "av", "dask", "pyfftw"} <= set(map(versions.name_of, pins))


@pytest.mark.parametrize(("added", "words"), [("six", "no lower bound"), ("numpy>=1", "two")])
def test_a_bound_that_cannot_be_pinned_is_refused(added, words):
    changed = copy.deepcopy(PYPROJECT)
    changed["project"]["optional-dependencies"]["plot"].append(added)
    with pytest.raises(ValueError, match=words):
        versions.lower_bounds(changed)


@pytest.fixture
def find_python(tmp_path):
    """With nothing on PATH but what the test puts in `tmp_path`."""

    def find(version, **environment):
        return subprocess.run(
            [ROOT / "tests/platforms/python", version, tmp_path / "fetched"],
            env={"PATH": str(tmp_path), **environment},
            capture_output=True,
            text=True,
            check=False,
        )

    return find


def test_a_python_is_found_by_its_version(find_python, tmp_path):
    assert find_python(VERSION, PYTHON=sys.executable).stdout.strip() == sys.executable
    stub = f'[ "$PYENV_VERSION" = {VERSION} ] && exec "{sys.executable}" "$@"'
    program(tmp_path / f"python{VERSION}", stub)  # pyenv's, for a Python that is not active
    assert find_python(VERSION).stdout.strip() == sys.executable
    program(tmp_path / f"python{VERSION}", "exit 127")
    program(tmp_path / "python3", f'exec "{sys.executable}" "$@"')
    assert find_python(VERSION).stdout.strip() == sys.executable
    for result in find_python("3.0"), find_python("3.0", PYTHON=sys.executable):
        assert (result.returncode, result.stdout) == (1, "")
        assert re.fullmatch(r"dev: .*Python 3\.0.*\n", result.stderr)


@pytest.mark.parametrize("tool", ["micromamba", "uv"])
def test_a_missing_python_is_fetched(find_python, tmp_path, tool):
    fetched = tmp_path / "fetched"
    (fetched / "bin").mkdir(parents=True)
    program(fetched / "bin/python", f'[ -f "{tmp_path}/asked" ] && exec "{sys.executable}" "$@"')
    program(tmp_path / tool, f'echo progress; echo "$@" >"{tmp_path}/asked"')
    assert find_python(VERSION).stdout.strip() == sys.executable
    words = VERSION.removesuffix("t"), str(fetched)
    assert all(word in (tmp_path / "asked").read_text() for word in words)


@pytest.mark.parametrize("samples", [50, 200_000])
def test_scipy_resamples_integers_as_the_patch_does(rng, samples):
    """SciPy before 1.15 gives zeros, and the patch leaves short calls to it."""
    x = rng.integers(-30000, 30000, samples, dtype=np.int16)
    want = scipy.signal.resample_poly(x, 3, 2)
    assert_same(want, scipy.signal.resample_poly(x.astype(float), 3, 2))
    with packconv.patch_scipy(deep=True):
        assert_same(scipy.signal.resample_poly(x, 3, 2), want)


@pytest.mark.parametrize(("platform", "openmp"), [("linux", "enabled"), ("macos", "disabled")])
def test_only_the_wheels_for_linux_have_openmp(platform, openmp):
    options = pytest.importorskip("cibuildwheel.options")
    arguments = options.CommandLineArguments.defaults()
    arguments.package_dir = ROOT
    settings = options.Options(platform, arguments, {}).build_options(None).config_settings
    assert re.findall(r"-Dopenmp=(\w+)", str(settings)) == [openmp]
