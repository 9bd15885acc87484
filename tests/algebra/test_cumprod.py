"""Running products against a loop. Their derivatives at zeros are in tests/contract."""

import math

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import qtorch
from tests import oracles as ref
from tests.contract.paths import paths_taken
from tests.oracles import Q, T, close, randn


def by_numpy(q, dim):
    return T(np.multiply.accumulate(Q(q), dim))


def by_loop(q):
    return torch.stack([ref.mul(*q[: n + 1]) for n in range(len(q))])


def units(*shape):
    return torch.nn.functional.normalize(randn(*shape, 4), dim=-1)


def with_gradient(function, q):
    y = function(q := q.detach().requires_grad_())
    return y, *torch.autograd.grad(y.sin().sum(), q)


def test_every_short_length_and_dimension(device):
    for length in range(1, 35):
        q = 1.1 * units(2, length, 3)
        for dim in (0, 1, -1):
            close(qtorch.cumprod(q.to(device), dim), by_numpy(q, dim % 3))


@pytest.mark.parametrize("shape", [(0, 4), (1, 4), (0, 3, 4), (5, 0, 4)])
def test_nothing_to_multiply_gives_a_differentiable_copy(shape):
    q = randn(*shape).requires_grad_()
    y = qtorch.cumprod(q, 0)
    close([y, *torch.autograd.grad(y.mul_(2).sum(), q)], [2 * q, torch.full_like(q, 2)], 0)


def test_the_kernel_gives_the_same_values_and_gradients():
    q = units(7, 4096)
    with paths_taken() as taken:
        found = with_gradient(lambda q: qtorch.cumprod(q, 0), q)
    assert taken == {"kernel multiply"}
    close(found, with_gradient(by_loop, q))


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_half_types_are_rounded_once(dtype):
    q = units(500).to(dtype)
    close(qtorch.cumprod(q, 0).double(), by_numpy(q, 0), 0.51 * torch.finfo(dtype).eps)


def test_integrates_a_gyroscope():
    steps, attitude = 0.05 * randn(100, 3), Rotation.identity()
    for step in steps.numpy():
        attitude = attitude * Rotation.from_rotvec(step)
    close(qtorch.cumprod(qtorch.from_rotvec(steps), 0)[-1], attitude.as_quat(scalar_first=True))


def test_a_nan_spoils_only_what_follows():
    q = units(13)
    q[6] = math.nan
    close(qtorch.cumprod(q, 0)[:6], by_numpy(q[:6], 0))


class Running(torch.nn.Module):
    def forward(self, q):
        return qtorch.cumprod(q, 1)


def expected(q):
    return with_gradient(lambda q: by_loop(q.transpose(0, 1)).transpose(0, 1), q)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_one_compiled_graph_serves_every_length(backend):
    torch.compiler.reset()
    compiled = torch.compile(Running(), fullgraph=True, dynamic=True, backend=backend)
    with_gradient(compiled, units(3, 5))
    with torch.compiler.set_stance("fail_on_recompile"):
        for q in (units(2, 2), units(5, 16), units(3, 37)):
            close(with_gradient(compiled, q), expected(q))


@pytest.mark.slow
@pytest.mark.parametrize(("longest", "strict"), [(None, False), (37, False), (37, True)])
def test_one_exported_graph_serves_every_length(longest, strict):
    free = ({0: torch.export.Dim("batch"), 1: torch.export.Dim("length", max=longest)},)
    program = torch.export.export(Running(), (units(3, 5),), dynamic_shapes=free, strict=strict)
    assert "qtorch" not in {getattr(n.target, "namespace", "") for n in program.graph.nodes}
    for q in (units(2, 1), units(5, 16), units(3, 37)):
        close(with_gradient(program.module(), q), expected(q))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
def test_a_trace_serves_every_length():
    q = units(2, 37)
    close(torch.jit.trace(Running(), units(3, 5))(q), by_numpy(q, 1))


@pytest.mark.slow
def test_the_operator():
    torch.library.opcheck(torch.ops.qtorch.cumprod, (units(5, 2).requires_grad_(),))
    assert torch.autograd.gradgradcheck(torch.ops.qtorch.cumprod, units(5).requires_grad_())


def test_dim_does_not_count_the_trailing_four():
    with pytest.raises(IndexError, match=r"dim must be in \[-1, 0\], got 1"):
        qtorch.cumprod(torch.ones(3, 4), 1)
