"""The cache of compiled kernels is never stale, and never in the way."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import qtorch

pytestmark = pytest.mark.slow

# Prints the real part of i·i, and whether the kernel came from the cache.
SCRIPT = """
import sys, torch
from qtorch._kernels.cpu.hamilton import _multiply, multiply
if len(sys.argv) > 1:  # no file may grow past this size, as on a full disk
    import resource
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
i = torch.tensor([0.0, 1, 0, 0])
real = int(multiply(i, i)[0])
((*_, compiled),) = _multiply._variants.values()
print(real, "cached" if compiled.cache_hits else "compiled")
"""


@pytest.fixture
def square_of_i(tmp_path):
    source, ignored = Path(qtorch.__file__).parent, shutil.ignore_patterns("__pycache__")
    for package in ("_core", "_kernels"):  # the rest would only take time to import
        shutil.copytree(source / package, tmp_path / "qtorch" / package, ignore=ignored)
    (tmp_path / "qtorch/__init__.py").touch()
    settings = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "OMP_NUM_THREADS": "1"}

    def run(*arguments):
        command = [sys.executable, "-B", "-c", SCRIPT, *arguments]
        output = subprocess.check_output(command, cwd=tmp_path, env=os.environ | settings)
        return output.decode().strip()

    return run


@pytest.mark.skipif(os.name != "posix", reason="limits the size of files")
def test_the_cache_follows_a_helpers_source_and_survives_a_full_disk(square_of_i, tmp_path):
    assert square_of_i("0") == "-1 compiled"
    assert square_of_i() == "-1 compiled"
    assert square_of_i() == "-1 cached"
    helpers = tmp_path / "qtorch/_kernels/cpu/quaternions.py"
    helpers.write_text(helpers.read_text().replace("q[0] - p[1] * q[1]", "q[0] + p[1] * q[1]"))
    # There is room for the new index, but not for the new code.
    (index,) = tmp_path.glob("cache/**/*.nbi")
    stale = index.read_bytes()
    assert square_of_i(str(len(stale) + 200)) == "1 compiled"
    assert index.read_bytes() != stale
    assert square_of_i() == "1 compiled"
    index.write_bytes(stale[:40])
    assert square_of_i() == "1 compiled"
    assert square_of_i() == "1 cached"
