"""The kernels have other tiles and roundings without AVX-512, so test those on any x86."""

import os
import subprocess
import sys

import pytest

from qtorch._core.processor import PROCESSOR
from tests.manual import ROOT


@pytest.mark.slow
@pytest.mark.skipif(not PROCESSOR.avx512, reason="the other tests already run without AVX-512")
def test_the_kernels_compiled_for_avx2(tmp_path):
    target = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
    # Only the tiles and the vectors read the processor's features.
    dense = "tests/kernels/test_dense.py::test_"
    tests = f"{dense}matrix_products", f"{dense}convolutions", "tests/kernels/test_vectors.py"
    subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *tests],
        cwd=ROOT,
        env={**os.environ, **target, "NUMBA_CACHE_DIR": str(tmp_path)},
        check=True,
    )
