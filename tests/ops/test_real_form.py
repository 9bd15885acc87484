import pytest
import torch

from qtorch._core.table import PRODUCTS
from qtorch._ops.real_form import _by_gathering
from tests import oracles as ref
from tests.oracles import close, randn


@pytest.mark.parametrize("product", PRODUCTS, ids=str)
def test_the_form_that_a_gpu_gathers_acts_as_the_product(product, device):
    a, b = randn(3, 4), randn(3, 5, 4).transpose(0, 1)
    factors = [ref.conj(q) if flag else q for q, flag in zip((a, b), product, strict=False)]
    expected = ref.mul(*factors[:: -1 if product.b_first else 1]).sum(1)
    close(torch.mv(_by_gathering(b.to(device), product).cpu(), a.flatten()), expected.flatten())
