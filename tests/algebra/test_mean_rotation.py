"""The chordal mean against SciPy. Its derivatives at repeated eigenvalues are in tests/contract."""

import math

import pytest
import torch
from scipy.spatial.transform import Rotation

import qtorch
from tests import oracles as ref
from tests.oracles import close, randn


def by_scipy(q, weights=None):
    """Of ``(batch, count, 4)``."""
    weights = torch.ones(q.shape[:-1]) if weights is None else weights.expand(q.shape[:-1])
    means = [
        Rotation.from_quat(row.double().numpy(), scalar_first=True).mean(w.double().numpy())
        for row, w in zip(q, weights, strict=True)
    ]
    return torch.from_numpy(Rotation.concatenate(means).as_quat(scalar_first=True, canonical=True))


@pytest.mark.parametrize("count", [1, 2, 3, 200])
def test_equals_scipy_at_any_scales_and_signs(count, device):
    q, weights = randn(30, count, 4), randn(30, count).exp()
    scaled = (q * randn(30, count, 1).sign() * 10 ** (50 * randn(30, count, 1))).to(device)
    close(qtorch.mean_rotation(scaled, -1), by_scipy(q))
    close(qtorch.mean_rotation(scaled, 1, weights.to(device)), by_scipy(q, weights))


def test_weights_of_one_dimension_run_along_dim():
    q, weights = randn(3, 3, 4), torch.tensor([1, 0, 5])
    expected = by_scipy(q.transpose(0, 1), weights)
    for given in (weights, weights[:, None], 3e307 * weights.double(), 1e-310 * weights.double()):
        close(qtorch.mean_rotation(q, 0, given), expected)
    close(qtorch.mean_rotation(q, 1, weights > 0), by_scipy(q[:, ::2]))


def test_zeros_are_left_out():
    q = randn(2, 3, 4)
    close(qtorch.mean_rotation(torch.cat([q, 0 * q], 1), 1), by_scipy(q))


@pytest.mark.parametrize(("dtype", "gap"), [(torch.float32, 1e-4), (torch.float64, 1e-12)])
def test_resolves_a_near_tie(dtype, gap):
    p = randn(20, 1, 4)
    q = torch.cat([p, ref.mul(p, ref.unit("i"))], 1).to(dtype).requires_grad_()
    found = qtorch.mean_rotation(q, 1, torch.tensor([1 + gap, 1], dtype=dtype))
    close(found, by_scipy(p), 4 * torch.finfo(dtype).eps / gap)
    assert torch.autograd.grad(found.sum(), q)[0].isfinite().all()


def test_a_tie_gives_one_of_the_best_rotations():
    p = torch.nn.functional.normalize(randn(20, 1, 4), dim=-1)
    q = torch.cat([p, ref.mul(p, ref.unit("j"))], 1)
    found = qtorch.mean_rotation(q, 1)
    close((q * found[:, None]).sum(-1).square().sum(-1), torch.ones(20))


def test_bad_means_are_nan_and_spoil_no_other():
    q, weights = randn(8, 3, 4), randn(8, 3).exp()
    q[1, 0, 0], q[2, 1, 2], q[3] = math.nan, math.inf, 0
    weights[4, 0], weights[5], weights[6, 1], weights[7, 2] = -1e-3, 0, math.nan, math.inf

    def with_gradients(q, weights):
        found = qtorch.mean_rotation(q.requires_grad_(), 1, weights.requires_grad_())
        return found, *torch.autograd.grad(found.sum(), (q, weights))

    alone, results = with_gradients(q[:1], weights[:1]), with_gradients(q, weights)
    assert results[0][1:].isnan().all()
    close([result[:1] for result in results], alone)


def test_empty_input():
    assert qtorch.mean_rotation(torch.ones(0, 3, 4), 1).shape == (0, 4)
    for weights in (None, torch.ones(0)):
        assert qtorch.mean_rotation(torch.ones(0, 4), 0, weights).isnan().tolist() == [True] * 4


@pytest.mark.slow
def test_one_graph_serves_every_batch_and_count():
    class Mean(torch.nn.Module):
        def forward(self, q, weights):
            return qtorch.mean_rotation(q, 1, weights)

    torch.compiler.reset()
    batch, count = torch.export.dims("batch", "count")
    example, free = (randn(3, 5, 4), randn(5).exp()), ({0: batch, 1: count}, {0: count})
    exported = torch.export.export(Mean(), example, dynamic_shapes=free).module()
    compiled = torch.compile(Mean(), fullgraph=True, dynamic=True, backend="aot_eager")
    compiled(*example)
    inputs = randn(6, 9, 4), randn(9).exp()
    with torch.compiler.set_stance("fail_on_recompile"):
        close([run(*inputs) for run in (exported, compiled)], [by_scipy(*inputs)] * 2)


def test_refusals():
    q = torch.ones(2, 3, 4)
    for weights, error, message in [
        (torch.ones(3), ValueError, r"weights must have shape \(2,\).*got \(3,\)"),
        (torch.ones(2, 3, 1), ValueError, r"weights must have shape.*got \(2, 3, 1\)"),
        (torch.ones(2, 5), ValueError, r"weights and q must broadcast, got \(2, 5\)"),
        (torch.ones(2) * 1j, TypeError, "weights must have a real.*complex64"),
        ([1, 2], TypeError, "weights must be a torch.Tensor, got list"),
    ]:
        with pytest.raises(error, match=message):
            qtorch.mean_rotation(q, 0, weights)
    with pytest.raises(TypeError, match=r"dim must be one integer, got \(0, 1\)"):
        qtorch.mean_rotation(q, (0, 1))
    with pytest.raises(IndexError, match=r"dim must be in \[-2, 1\], got 2"):
        qtorch.mean_rotation(q, 2)
