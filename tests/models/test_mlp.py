import pytest
import torch
from torch.nn import functional as F

from qtorch.models import QMLP
from tests import oracles as ref
from tests.models import references
from tests.models.helpers import both_twins, fit, shaken
from tests.oracles import close, randn


@pytest.mark.parametrize("activation", ["gelu", "relu", "silu", "tanh"])
@pytest.mark.parametrize(("widths", "leading"), [([], ()), ([3, 2], (2, 5))])
def test_equals_its_definition_and_the_twin_with_its_real_form(activation, widths, leading):
    model, x = shaken(QMLP(2, 3, widths, activation=activation)), randn(*leading, 2, 4)
    twin = QMLP(2, 3, widths, activation=activation, quaternion=False).double()
    state = model.state_dict().items()
    twin.load_state_dict({k: ref.real_form(v) if v.ndim == 3 else v.flatten() for k, v in state})
    close([model(x), twin(x)], [references.mlp(model, x, getattr(F, activation))] * 2)


@both_twins
def test_learns_the_square_of_a_quaternion(quaternion):
    model, x = QMLP(1, 1, [16], quaternion=quaternion), torch.randn(400, 1, 4)
    y = ref.mul(x, x)
    fit(model, lambda: F.mse_loss(model(x[:300]), y[:300]), 200)
    assert F.mse_loss(model(x[300:]), y[300:]) < 0.1 * y.var(0).mean()
