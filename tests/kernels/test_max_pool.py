"""The kernels of max pooling by modulus."""

import math
from functools import partial

import pytest
import torch
from torch.nn import functional as F

from qtorch._kernels import recording
from qtorch.nn import functional as QF
from tests.kernels.training import assert_follows, every_dtype, trained_by
from tests.oracles import close, randn

WINDOWS = [
    ("max_pool1d", (700,), (3, 2, 1)),
    ("max_pool1d", (301,), (4, 5, 2, 3, True)),
    ("max_pool2d", (32, 32), (2,)),
    ("max_pool2d", (21, 18), (3, 2, 1, 1, True)),
    ("max_pool2d", (19, 23), ((3, 2), [1, 3], (1, 0), (2, 3))),
    ("max_pool3d", (7, 9, 8), (2,)),
    ("max_pool3d", (9, 6, 7), ((3, 2, 3), (1, 2, 2), 1, (2, 1, 1), True)),
    ("adaptive_max_pool1d", (300,), (7,)),
    ("adaptive_max_pool2d", (17, 19), ((None, 30),)),
    ("adaptive_max_pool2d", (17, 19), (1,)),
    ("adaptive_max_pool3d", (7, 9, 8), ((3, 4, 5),)),
]


def indices(name, options, x):
    return getattr(F, name)(x.detach().double().norm(dim=-1), *options, return_indices=True)[1]


def oracle(name, options, x):
    picks = indices(name, options, x)
    picked = x.flatten(2, -2).take_along_dim(picks.flatten(2)[..., None], 2)
    return picked.view(*picks.shape, 4)


@every_dtype
@pytest.mark.parametrize(("name", "extent", "options"), WINDOWS)
def test_every_kind_of_window(name, extent, options, dtype):
    def pool(x, **more):
        return getattr(QF, name)(x, *options, **more)

    for batch, channels, threads in [(2, 1, 1), (3, 2, 3), (9, 3, 3), (2, 5, 1), (1, 37, 3)]:
        # Small whole numbers have many ties, and moduli that no rounding can reorder.
        x = torch.randint(-3, 4, (batch, *extent, channels, 4)).to(dtype).movedim(-2, 1)
        results = trained_by("max_pool", pool, x, threads=threads)
        assert_follows(results, partial(oracle, name, options), x)
        assert all(t.movedim(1, -2).is_contiguous() for t in results)
        assert torch.equal(pool(x, return_indices=True)[1], indices(name, options, x))


@every_dtype
def test_extreme_moduli_are_picked_as_in_a_small_call(dtype):
    info = torch.finfo(dtype)
    least, greatest = math.log2(info.tiny * info.eps), math.log2(info.max)
    scales = torch.linspace(least, greatest - 1, 300, dtype=torch.float64).exp2()
    x = (randn(300, 3, 24, 4) * scales.view(-1, 1, 1, 1)).to(dtype)
    for value in (0, torch.inf, -torch.inf, torch.nan):
        x[torch.rand(x.shape) < 0.02] = value
    x[torch.rand(x.shape[:-1]) < 0.2] = 0
    with recording() as ran:
        whole = QF.max_pool1d(x, 3, return_indices=True)
        apart = [QF.max_pool1d(part, 3, return_indices=True) for part in x.split(6)]
    assert ran == {"max_pool": 1}
    expected = [torch.cat(parts) for parts in zip(*apart, strict=True)]
    torch.testing.assert_close(whole, expected, rtol=0, atol=0, equal_nan=True)


@every_dtype
@pytest.mark.parametrize(("name", "extent", "options"), WINDOWS)
def test_moduli_that_differ_only_by_rounding_are_picked_as_by_plain_ops(
    name, extent, options, dtype
):
    def pool(x):
        return getattr(QF, name)(x, *options, return_indices=True)

    rotations = F.normalize(randn(3, 19, *extent, 4), dim=-1)
    permutations = randn(4)[torch.rand(2, 3, *extent, 4).argsort(-1)]
    for x in (rotations.to(dtype), permutations.to(dtype)):
        with recording() as ran:
            results, expected = pool(x), torch.vmap(pool)(x[None])
        assert ran == {"max_pool": 1}
        close(results, [t[0] for t in expected], 0)


def test_layouts_and_an_input_without_a_batch():
    x = randn(5, 12, 14, 4).requires_grad_()
    output, places = QF.max_pool2d(x, 2, return_indices=True)
    assert places.is_contiguous()
    expected = oracle("max_pool2d", (2,), x[None])[0]
    close(output, expected)
    close(*(torch.autograd.grad(y.sum(), x, retain_graph=True) for y in (output, expected)))
    close(*(torch.autograd.grad(y.relu_().sum(), x) for y in (output, expected.clone())))


@pytest.mark.parametrize(
    ("options", "message"),
    [((40,), "too small"), ((2, 2, 2), "pad should be"), ((2, 0), "stride"), (((2, 2, 2),), "two")],
)
def test_torch_refuses_bad_windows(options, message):
    with pytest.raises(RuntimeError, match=message):
        QF.max_pool2d(torch.randn(2, 3, 16, 16, 4), *options)


@pytest.mark.slow
def test_opcheck():
    x, operators = torch.randn(2, 3, 20, 20, 4), torch.ops.qtorch
    for windows in (
        (False, [3, 3], [2, 2], [1, 1], [1, 1], True),
        (True, [3, 2], [1], [0], [1], False),
    ):
        output, places = operators.max_pool(x, *windows)
        torch.library.opcheck(operators.max_pool_gradients, (output, [places], x, *windows))
        torch.library.opcheck(operators.max_pool, (x.clone().requires_grad_(), *windows))


@pytest.mark.parametrize("length", [1, 2, 3])
@pytest.mark.parametrize("dilation", [2, 3, 4])
def test_a_window_of_only_padding_is_refused_by_name(length, dilation):
    x, options = torch.randn(1, 2, length, 4), (2, 1, 1, dilation)
    if length + 2 <= dilation:
        pytest.skip("there is no window")
    moduli = torch.nn.functional.max_pool1d(x.norm(dim=-1), *options)
    if moduli.isinf().any():
        with pytest.raises(ValueError, match="only padding"):
            QF.max_pool1d(x, *options)
    else:
        torch.testing.assert_close(QF.max_pool1d(x, *options).norm(dim=-1), moduli)
