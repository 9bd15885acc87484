"""The equivariant layers turn with their input, and so do the ordinary ones that may join them."""

import copy
from functools import partial

import pytest
import torch

from qtorch import nn
from qtorch.models import EquivariantClassifier
from qtorch.nn import equivariant as eq
from tests.optional import given, settings, st
from tests.oracles import randn, relative_error, turned

CHANNELS = 4

#: By name, what builds a layer of ``CHANNELS`` channels for ``(batch, channels, L, 4)``.
KEEPING = {
    "Linear": lambda: OnChannels(eq.Linear(CHANNELS, 3)),
    "Conv1d": partial(eq.Conv1d, CHANNELS, 3, 3, 2, 1),
    "Conv1d circular": partial(eq.Conv1d, CHANNELS, 2, 2, 1, "same", 3, 2, True, "circular"),
    "Product": partial(eq.Product, CHANNELS),
    "Gate": partial(eq.Gate, CHANNELS),
    "Norm": partial(eq.Norm, CHANNELS),
    "sum and cat": lambda: Skipping(eq.Gate(CHANNELS)),
    "QAvgPool1d": partial(nn.QAvgPool1d, 3, 2, 1),
    "QAdaptiveAvgPool1d": partial(nn.QAdaptiveAvgPool1d, 3),
    "QMaxPool1d": partial(nn.QMaxPool1d, 3, 2, 1),
    "QAdaptiveMaxPool1d": partial(nn.QAdaptiveMaxPool1d, 3),
    "QUpsample": partial(nn.QUpsample, scale_factor=2, mode="linear"),
    "QFlatten": nn.QFlatten,
    "QDropout": partial(nn.QDropout, 0.3),
    "QDropout1d": partial(nn.QDropout1d, 0.3),
    "QModReLU": partial(nn.QModReLU, CHANNELS),
    "QRMSNorm": lambda: OnChannels(nn.QRMSNorm(CHANNELS)),
    "QZeroPad1d": partial(nn.QZeroPad1d, (2, 1)),
    "QReflectionPad1d": partial(nn.QReflectionPad1d, 2),
}
INVARIANT = {
    "Invariants": partial(eq.Invariants, CHANNELS),
    "QModulus": nn.QModulus,
    "EquivariantClassifier": partial(EquivariantClassifier, CHANNELS, 3, [3, 2], dropout=0.2),
}
BREAKING = {
    "QLinear": lambda: OnChannels(nn.QLinear(CHANNELS, 3, bias=False)),
    "QConv1d": partial(nn.QConv1d, CHANNELS, 3, 3, bias=False),
    "QBatchNorm1d": partial(nn.QBatchNorm1d, CHANNELS),
    "QLayerNorm": lambda: OnChannels(nn.QLayerNorm(CHANNELS)),
    "ReLU": torch.nn.ReLU,
    "Dropout": torch.nn.Dropout,
    "the real twin": partial(EquivariantClassifier, CHANNELS, 3, [3], quaternion=False),
}


class OnChannels(torch.nn.Sequential):
    def forward(self, x):
        return super().forward(x.movedim(1, -2)).movedim(-2, 1)


class Skipping(torch.nn.Sequential):
    def forward(self, x):
        return torch.cat([x, x + super().forward(x)], 1)


def perturbed(module):
    """In float64, with no parameter or statistic at its first value."""
    for tensor in module.double().state_dict().values():
        if tensor.is_floating_point():
            tensor.add_(0.5 * torch.rand_like(tensor))
    return module


def defect(module, x, change):
    """How far f(change(x)) is from change(f(x)), or for real outputs from f(x)."""
    outputs = []
    for sample in (x, change(x)):
        torch.manual_seed(0)  # the same dropout
        twin = copy.deepcopy(module)
        # The second pass reads the statistics that the first has left.
        outputs.append(torch.stack([twin(sample), twin.eval()(sample)], 1))
    is_real = isinstance(module, (eq.Invariants, nn.QModulus, EquivariantClassifier))
    return relative_error(outputs[1], outputs[0] if is_real else change(outputs[0]))


def turning(batch):
    """Turns each sample in its own way."""
    mu = randn(batch, 4)
    return lambda q: turned(q, mu.view(batch, *[1] * (q.ndim - 2), 4))


@pytest.mark.parametrize("name", KEEPING | INVARIANT)
@settings(max_examples=8)
@given(
    seed=st.integers(0, 2**31),
    batch=st.integers(2, 4),
    length=st.integers(5, 12),
    scale=st.sampled_from([1e-2, 1.0, 1e2]),
)
def test_turns_with_its_input(name, seed, batch, length, scale):
    torch.manual_seed(seed)
    module = perturbed((KEEPING | INVARIANT)[name]())
    x, turn = scale * (randn(batch, CHANNELS, length, 4) + randn(4)), turning(batch)
    for training in (True, False):
        assert defect(module.train(training), x, turn) < 1e-13


@pytest.mark.parametrize("name", BREAKING)
def test_the_check_fails_for_layers_that_do_not(name):
    assert defect(perturbed(BREAKING[name]()), randn(3, CHANNELS, 9, 4), turning(3)) > 0.01


@pytest.mark.parametrize("training", [True, False])
def test_only_a_product_tells_a_motion_from_its_mirror_image(training):
    model = perturbed(EquivariantClassifier(2, 3, [4, 4])).train(training)
    x = randn(3, 2, 20, 4)

    def mirror(q):
        return q * torch.tensor([1, -1, 1, 1])

    assert defect(model, x, mirror) > 1e-3
    for block in model.blocks:
        assert isinstance(block.pop(1), eq.Product)
    assert defect(model, x, mirror) < 1e-13


def test_the_classifier_learns_handedness_at_orientations_that_it_never_saw():
    def helices(count):
        labels = torch.arange(count) % 2
        angle = torch.arange(12) * 0.5 + 6.3 * torch.rand(count, 1)
        parts = 0 * angle, angle.cos(), angle.sin(), (2.0 * labels[:, None] - 1).expand_as(angle)
        return torch.stack(parts, -1)[:, None] + 0.1 * torch.randn(count, 1, 12, 4), labels

    model, (x, labels) = EquivariantClassifier(1, 2, [4, 4]), helices(32)
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    for _ in range(50):
        optimizer.zero_grad()
        torch.nn.functional.cross_entropy(model(x), labels).backward()
        optimizer.step()
    x, labels = helices(100)
    assert (model.eval()(turning(100)(x.double()).float()).argmax(1) == labels).sum() >= 95


def test_the_classifier_stays_in_proportion_on_strong_or_constant_readings():
    model, x = EquivariantClassifier(2, 3), torch.randn(8, 2, 50, 4)
    for _ in range(30):
        model(torch.randn_like(x))
    model.eval()
    assert model(1e6 * x).abs().max() < 2e3 * model(1e3 * x).abs().max() < 1e8
    x[:, 0] = torch.tensor([0, 0, 0, 9.81])
    assert relative_error(model(turning(8)(x.double()).float()), model(x)) < 1e-5
