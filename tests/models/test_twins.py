"""What the models with a real twin share."""

from functools import partial

import pytest
import torch

from qtorch.models import QMLP, QAutoencoder, QLanguageModel, QResNet
from tests.models.helpers import both_twins

#: How to build each at a multiple of its default widths, and an input.
MODELS = {
    "QMLP": (lambda n, **k: QMLP(3, 2, [16 * n] * 4, **k), partial(torch.randn, 50, 3, 4)),
    "QResNet": (
        lambda n, **k: QResNet(10, 3, [8 * n, 16 * n], **k),
        partial(torch.randn, 2, 3, 5, 4),
    ),
    "QAutoencoder": (
        lambda n, **k: QAutoencoder([8 * n, 16 * n], **k),
        partial(torch.randn, 2, 3, 9, 6),
    ),
    "QLanguageModel": (
        lambda n, **k: QLanguageModel(9, 16 * n, num_layers=2, context=8, **k),
        partial(torch.randint, 9, (2, 8)),
    ),
}
every_model = pytest.mark.parametrize(("build", "draw"), MODELS.values(), ids=MODELS)


def weights(model):
    return sum(parameter.numel() for parameter in model.parameters())


@every_model
def test_the_twin_is_torchs_own_with_four_times_the_weights(build, draw):
    model, twin, x = build(2), build(2, quaternion=False), draw()
    leaves = [module for module in twin.modules() if not list(module.children())]
    assert all(type(module).__module__.startswith("torch.nn") for module in leaves)
    assert 3.7 < weights(twin) / weights(model) <= 4
    assert 0.9 < weights(build(1, quaternion=False)) / weights(model) < 1.15
    assert twin(x).shape == model(x).shape


@every_model
def test_the_twins_start_with_the_same_variances(build, draw):
    ours, theirs = (dict(build(2, quaternion=kind).named_parameters()) for kind in (True, False))
    assert ours.keys() == theirs.keys()
    for name, value in ours.items():
        size, wanted = (t.detach().square().mean().sqrt() for t in (theirs[name], value))
        assert size == pytest.approx(wanted, rel=0.25), name


@both_twins
@every_model
def test_a_reset_from_the_meta_device_equals_a_reset_of_a_new_model(build, draw, quaternion):
    with torch.device("meta"):
        empty = build(1, quaternion=quaternion)
    for tensor in empty.to_empty(device="cpu").state_dict().values():
        tensor.fill_(77)
    models = empty, build(1, quaternion=quaternion)
    for model in models:
        torch.manual_seed(1)
        model.reset_parameters()
    torch.testing.assert_close(*(model.state_dict() for model in models), rtol=0, atol=0)


@both_twins
@pytest.mark.parametrize("name", ["QMLP", "QResNet", "QLanguageModel"])
def test_dropout_acts_in_training_only(name, quaternion):
    build, draw = MODELS[name]
    model, x = build(1, dropout=0.5, quaternion=quaternion), draw()
    assert not torch.equal(model(x), model(x))
    assert torch.equal(model.eval()(x), model(x))


@both_twins
@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (partial(QMLP, 0, 1), ValueError, "in_features must be at least 1"),
        (partial(QMLP, 1, 1, 8), TypeError, "widths must be a sequence"),
        (partial(QMLP, 1, 1, [4, 2.5]), TypeError, r"widths\[1\]"),
        (partial(QMLP, 1, 1, [], activation="swish"), ValueError, "activation.*'swish'"),
        (partial(QMLP, 1, 1, [], dropout=2), ValueError, "dropout"),
        (partial(QResNet, 2, widths=[]), ValueError, "widths must not be empty"),
        (partial(QResNet, 2, blocks=[1, 1]), ValueError, "each of the 3 widths"),
        (partial(QResNet, 2, blocks=-1), ValueError, "blocks must be at least 0"),
        (partial(QAutoencoder, latent_channels=0), ValueError, "latent_channels"),
        (partial(QLanguageModel, 5, 6, 4), ValueError, "d_model must be a multiple of nhead=4"),
        (partial(QLanguageModel, 5, context=0), ValueError, "context"),
    ],
)
def test_bad_settings_are_refused(build, error, message, quaternion):
    with pytest.raises(error, match=message):
        build(quaternion=quaternion)


@both_twins
@pytest.mark.parametrize(
    ("name", "input", "error", "message"),
    [
        ("QMLP", torch.zeros(5, 4, 3), ValueError, r"last dimension of 4.*\(5, 4, 3\)"),
        ("QMLP", torch.zeros(5, 2, 4), ValueError, r"\(\*, 3, 4\), got \(5, 2, 4\)"),
        ("QResNet", torch.zeros(2, 8, 8, 3), ValueError, r"\(batch, 3, H, W\), got \(2, 8, 8, 3\)"),
        ("QResNet", torch.zeros(2, 3, 8, 8).byte(), TypeError, "images.*uint8"),
        ("QAutoencoder", torch.zeros(3, 8, 8), ValueError, r"\(batch, 3, H, W\)"),
        ("QLanguageModel", torch.zeros(2, 3), TypeError, "tokens.*float32"),
        ("QLanguageModel", torch.zeros(3).long(), ValueError, r"\(batch, length\)"),
        ("QLanguageModel", torch.zeros(2, 9).long(), ValueError, "context=8 long, got 9"),
    ],
)
def test_bad_input_is_refused(name, input, error, message, quaternion):
    with pytest.raises(error, match=message):
        MODELS[name][0](1, quaternion=quaternion)(input)
