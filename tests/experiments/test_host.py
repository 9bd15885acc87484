"""The benchmark of the host's time, through Triton's own compiler and launcher."""

import pytest

from experiments.benchmarks import host

pytest.importorskip("triton")


@pytest.mark.slow
def test_kernels_are_launched_on_a_driver_with_no_gpu():
    dense, pooling = host.cuda_rows(["under autocast", "QAvgPool2d"])
    assert (dense.work, pooling.work) == ("QLinear under autocast, CUDA", "QAvgPool2d, CUDA")
    assert not dense.note.endswith(", 0 launches")
    assert pooling.note.endswith(", 0 launches")
