"""Random rotations are uniform, and are made as torch makes random tensors."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.spatial.transform import Rotation

import qtorch
from tests.devices import default_device_elsewhere
from tests.oracles import close


def least_p_value(q):
    """Of Kolmogorov-Smirnov tests against the Haar measure, and against matrices drawn from it."""
    rotations = Rotation.from_quat(q.cpu().double().numpy(), scalar_first=True)
    matrices = rotations.as_matrix().reshape(-1, 9)
    others = stats.special_ortho_group.rvs(3, len(q), random_state=0).reshape(-1, 9)
    mixes = np.random.default_rng(0).normal(size=(5, 9))
    tests = [
        stats.kstest(rotations.magnitude(), lambda angle: (angle - np.sin(angle)) / np.pi),
        *(stats.kstest(entry, stats.uniform(-1, 2).cdf) for entry in matrices.T),
        *(stats.ks_2samp(matrices @ mix, others @ mix) for mix in mixes),
    ]
    return min(test.pvalue for test in tests)


def test_is_uniform(device):
    assert least_p_value(qtorch.random_rotation(20_000, device=device)) > 1e-4


def test_the_check_catches_a_normalized_cube():
    assert least_p_value(torch.rand(20_000, 4) - 0.5) < 1e-10


@pytest.mark.parametrize(
    "size", [(), ((),), (3,), (2, 0), ((2, 3),), ([2],), (torch.Size([2, 3]),)]
)
def test_sizes_are_those_of_rand(size):
    assert qtorch.random_rotation(*size).shape == (*torch.rand(*size or [()]).shape, 4)


@pytest.mark.parametrize("dtype", [None, torch.float64, torch.float16, torch.bfloat16], ids=str)
def test_has_modulus_one_in_any_dtype(dtype):
    q = qtorch.random_rotation(100, dtype=dtype)
    assert q.dtype == (dtype or torch.float32)
    close(q.double().norm(dim=-1), torch.ones(100), torch.finfo(q.dtype).eps)


def test_a_generator_or_else_the_seed_fixes_it():
    state = torch.get_rng_state()
    own = [qtorch.random_rotation(3, generator=torch.Generator().manual_seed(s)) for s in (1, 2)]
    assert torch.equal(torch.get_rng_state(), state)
    assert not torch.equal(*own)
    torch.manual_seed(1)
    assert torch.equal(qtorch.random_rotation(3), own[0])


def test_devices():
    with default_device_elsewhere():
        assert qtorch.random_rotation(3).is_meta
        assert qtorch.random_rotation(3, device="cpu").is_cpu


@pytest.mark.slow
def test_compiles_exports_and_vmaps():
    class Draw(torch.nn.Module):
        def forward(self, x):
            return qtorch.random_rotation(x.shape[0], dtype=x.dtype, device=x.device)

    free = ({0: torch.export.Dim("batch")},)
    for run in (
        torch.export.export(Draw(), (torch.ones(3),), dynamic_shapes=free).module(),
        torch.compile(Draw(), fullgraph=True, dynamic=True, backend="aot_eager"),
        torch.func.vmap(lambda _: qtorch.random_rotation(), randomness="different"),
    ):
        assert least_p_value(run(torch.ones(2000))) > 1e-4


def test_refusals():
    with pytest.raises(ValueError, match="size must be at least 0, got -1"):
        qtorch.random_rotation(2, -1)
    with pytest.raises(TypeError, match=r"size must be an integer, got 2\.0"):
        qtorch.random_rotation(2.0)
    with pytest.raises(TypeError, match=r"dtype must be a real floating-point dtype.*int64"):
        qtorch.random_rotation(2, dtype=torch.int64)
