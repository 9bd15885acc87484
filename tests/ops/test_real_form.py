import pytest
import torch

from qtorch._core.table import PRODUCTS
from qtorch._kernels.gate import without_kernels
from qtorch._ops.real_form import real_form, unrecorded_fold
from tests import oracles as ref
from tests.oracles import close, randn


@pytest.mark.parametrize("product", PRODUCTS, ids=str)
def test_a_gpus_pointwise_form_acts_as_the_product_and_folds_as_its_adjoint(product, gpu):
    a, b = randn(3, 4), randn(3, 5, 4).transpose(0, 1)
    factors = [ref.conj(q) if flag else q for q, flag in zip((a, b), product, strict=False)]
    expected = ref.mul(*factors[:: -1 if product.b_first else 1]).sum(1)
    g = randn(20, 12)
    with without_kernels():
        form, folded = (
            real_form(b.to(gpu), product).cpu(),
            unrecorded_fold(g.to(gpu), product).cpu(),
        )
    close(torch.mv(form, a.flatten()), expected.flatten())
    close((folded * b).sum(), (g * form).sum())
