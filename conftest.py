"""Set-up for the tests and the doctests."""

import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import qtorch
from qtorch._kernels.trust import has_triton
from qtorch.data import _download
from tests.stand_in_gpu import as_on_a_gpu

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
collect_ignore = [] if has_triton() else ["qtorch/_kernels/cuda", "tests/cuda"]

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers share the cores, and so do their commands
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    doctest_namespace.update(torch=torch, qtorch=qtorch)
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _downloads_only_from_loopback(monkeypatch):
    def guarded(public, download=_download._download):
        if not public.url.startswith("http://127.0.0.1:"):
            pytest.fail(f"a test must give {public.title} a path, or it would be downloaded")
        return download(public)

    monkeypatch.setattr(_download, "_download", guarded)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


@pytest.fixture
def float32_precision():
    """Sets CUDA's TF32 switches to ``"tf32"`` or ``"ieee"``, until the test ends."""
    switches = torch.backends.cuda.matmul, torch.backends.cudnn.conv, torch.backends.cudnn.rnn
    before = [switch.fp32_precision for switch in switches]

    def choose(matmul, cudnn=None):
        for switch, precision in zip(switches, [matmul, *[cudnn or matmul] * 2], strict=True):
            switch.fp32_precision = precision

    yield choose
    choose(*before[:2])


_GPU = [pytest.param("cuda", marks=pytest.mark.cuda)] if torch.cuda.is_available() else []


@pytest.fixture(params=["cpu", *_GPU])
def device(request):
    return request.param


@pytest.fixture
def gpu():
    """The name of a device that takes the CUDA code path, which may be the CPU in disguise."""
    with as_on_a_gpu() as name:
        yield name


@pytest.fixture
def public_data():
    """The folder of other people's data that QTORCH_TEST_DATA names."""
    if "QTORCH_TEST_DATA" not in os.environ:
        pytest.skip("QTORCH_TEST_DATA is not set")
    return Path(os.environ["QTORCH_TEST_DATA"])
