import itertools

import pytest
import torch

from qtorch import linalg
from qtorch.nn import functional
from tests import oracles as ref
from tests.oracles import close, randn

ALGORITHMS = ["auto", "eight", "expand_a", "expand_b"]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_every_small_shape_with_the_gradients_of_plain_autograd(algorithm):
    batches = itertools.cycle([((), ()), ((2,), ()), ((), (3,)), ((2, 1), (3,)), ((0,), (1,))])
    for (m, k, n), (left, right) in zip(
        itertools.product([0, 1, 3, 4], repeat=3), batches, strict=False
    ):
        a, b = randn(*left, m, k, 4).requires_grad_(), randn(*right, k, n, 4).requires_grad_()
        ours, theirs = linalg.matmul(a, b, algorithm=algorithm), ref.matmul(a, b)
        close(ours, theirs)
        close(*(torch.autograd.grad(y.sin().sum(), (a, b)) for y in (ours, theirs)))


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_backward_is_four_times_the_conjugate_ghr_gradient(algorithm):
    a, b = randn(2, 3, 4).requires_grad_(), randn(3, 2, 4)
    product = linalg.matmul(a, b, algorithm=algorithm)
    assert isinstance(product.grad_fn, torch.autograd.function.BackwardCFunction)
    product.relu_().sum().backward()
    close(
        a.grad, 4 * ref.ghr(lambda a: ref.matmul(a, b).relu().sum(), a, "1", True, real_output=True)
    )


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("shape", [(16, 700, 600), (300, 400, 500), (100, 256, 90)])
def test_float32_error_is_within_twice_the_direct_products(algorithm, shape):
    m, k, n = shape
    a, b = torch.randn(m, k, 4), torch.randn(k, n, 4)
    exact = ref.matmul(a.double(), b.double())
    left, right = ref.real_form(a), ref.real_form(b)
    direct = [left @ right]
    if torch.backends.mkldnn.is_available():  # which we may call, and which sums less accurately
        operands = left.to_mkldnn(), right.T.contiguous().to_mkldnn()
        direct.append(torch.nn.functional.linear(*operands).to_dense())
    usual = max((ref.from_real_form(product) - exact).norm() for product in direct)
    assert (linalg.matmul(a, b, algorithm=algorithm) - exact).norm() < 2 * usual


def test_refusals():
    with pytest.raises(ValueError, match="as many rows as a has columns, 3, got 2"):
        linalg.matmul(randn(2, 3, 4), randn(2, 3, 4))
    with pytest.raises(TypeError, match=r"float64, got torch\.float32"):
        linalg.matmul(randn(2, 2, 4), torch.randn(2, 2, 4))


def by_matmul(x, **options):
    return linalg.matmul(ref.eye(len(x)).to(x), x, **options)


def by_dense_layer(x, **options):
    return functional.linear(x, ref.eye(len(x)).to(x), **options)


def by_convolution(x, **options):
    return functional.conv1d(x[None], ref.eye(len(x)).to(x)[:, :, None], **options)[0]


@pytest.mark.parametrize(
    ("identity", "direct"),
    [
        (by_matmul, "expand_a"),
        (by_matmul, "expand_b"),
        (by_dense_layer, "expand_weight"),
        (by_convolution, "expand_weight"),
    ],
)
def test_errors_are_relative_to_the_modulus_and_the_manuals_remedies_work(identity, direct):
    units = torch.tensor([1e6, 1, 1, 1])
    x = torch.randn(256, 256, 4) * units

    def error_of_the_small_parts(y):
        return ref.relative_error(y[..., 1:], x[..., 1:])

    eight = identity(x, algorithm="eight")
    assert ((eight - x).norm(dim=-1) <= 4 * torch.finfo().eps * x.norm(dim=-1)).all()
    assert 0.01 < error_of_the_small_parts(eight) < 0.1
    assert error_of_the_small_parts(identity(x, algorithm=direct)) < 1e-6
    assert error_of_the_small_parts(identity(x.double(), algorithm="eight")) < 1e-6
    assert error_of_the_small_parts(identity(x / units, algorithm="eight") * units) < 1e-6
