import itertools

import pytest
import torch

from qtorch import linalg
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
@pytest.mark.parametrize("shape", [(16, 700, 600), (300, 400, 500)])
def test_float32_error_is_within_twice_the_direct_products(algorithm, shape):
    m, k, n = shape
    a, b = torch.randn(m, k, 4), torch.randn(k, n, 4)
    exact = ref.matmul(a.double(), b.double())
    direct = ref.from_real_form(ref.real_form(a) @ ref.real_form(b))
    assert (linalg.matmul(a, b, algorithm=algorithm) - exact).norm() < 2 * (direct - exact).norm()


def test_refusals():
    with pytest.raises(ValueError, match="as many rows as a has columns, 3, got 2"):
        linalg.matmul(randn(2, 3, 4), randn(2, 3, 4))
    with pytest.raises(TypeError, match=r"float64, got torch\.float32"):
        linalg.matmul(randn(2, 2, 4), torch.randn(2, 2, 4))
