"""Set-up for the tests and the doctests."""

import gc
import os
from importlib import import_module
from pathlib import Path

import pytest
import torch

import qtorch
from qtorch._kernels.plans import forget_plans
from qtorch._kernels.trust import has_triton
from qtorch.data import _download
from tests.optional import INSTALLED, MISSING, lacked_by
from tests.stand_in_gpu import as_on_a_gpu

# The imports and the collected tests are many objects, which the collector need not keep visiting.
gc.set_threshold(50_000)

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
collect_ignore = ["tests/stand_in_mac.py"]  # a script, which torch 2.9 cannot import
collect_ignore += [] if has_triton() else ["qtorch/_kernels/cuda", "tests/cuda"]

if not INSTALLED:  # the tests' commands need the checkout too
    _paths = str(Path(__file__).parent), os.environ.get("PYTHONPATH")
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, _paths))

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers share the cores, and so do their commands
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = os.environ["TORCHINDUCTOR_COMPILE_THREADS"] = "1"


@pytest.fixture(autouse=True)
def _seeded(doctest_namespace):
    doctest_namespace.update(torch=torch, qtorch=qtorch)
    torch.manual_seed(0)


@pytest.fixture(autouse=True)
def _without_earlier_plans():
    """A plan holds choices that an earlier test may have patched."""
    forget_plans()


@pytest.fixture(autouse=True)
def _downloads_only_from_loopback(monkeypatch):
    def guarded(public, download=_download._download):
        if not public.url.startswith("http://127.0.0.1:"):
            pytest.fail(f"a test must give {public.title} a path, or it would be downloaded")
        return download(public)

    monkeypatch.setattr(_download, "_download", guarded)


@pytest.fixture(autouse=True)
def _trainer_commands_raise_without_jsonargparse(monkeypatch):
    """They would print advice and return 1, which no report could tell from a failure."""
    if "jsonargparse" in MISSING:
        monkeypatch.setattr("qtorch.cli.find_spec", import_module)


def pytest_collection_finish():
    gc.freeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a GPU")


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    if torch.cuda.is_available():
        for item in items:
            if "gpu" in getattr(item, "fixturenames", ()):
                item.add_marker(pytest.mark.cuda)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A test that failed for want of an optional package was skipped."""
    report = yield
    if report.failed and call.excinfo and (name := lacked_by(call.excinfo.value)):
        report.outcome = "skipped"
        report.longrepr = str(item.path), (item.location[1] or 0) + 1, f"Skipped: needs {name}"
    return report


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
