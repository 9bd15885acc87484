"""AdaptiveFilterModule over epochs, restarts and precisions, and what modules log in half."""

import warnings

import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.plugins import MixedPrecision

from qtorch.filters import QLMS, QRLS
from qtorch.lightning import AdaptiveFilterModule, QuaternionRegressor
from tests.filters.reference import epochs, loop
from tests.lightning.helpers import loader, trainer
from tests.oracles import close, randn, relative_error


def module():
    return AdaptiveFilterModule(QLMS(1, 1, 3, step=0.01).double())


class Resumable:
    """Three batches, which carry on from where a checkpoint left them."""

    def __init__(self, x, d):
        self.batches, self.served = list(zip(x.chunk(3), d.chunk(3), strict=True)), 0

    def __len__(self):
        return 3

    def __iter__(self):
        for index in range(self.served % 3, 3):
            self.served = index + 1
            yield self.batches[index]

    def state_dict(self):
        return {"served": self.served}

    def load_state_dict(self, state):
        self.served = state["served"]


@pytest.mark.filterwarnings("ignore:Using ModelCheckpoint with manual optimization")
@pytest.mark.filterwarnings("ignore:Be aware that when using `ckpt_path`")
def test_each_epoch_starts_without_history_wherever_training_resumes(tmp_path):
    (x, d), whole = randn(2, 12, 1, 4), module()
    expected = epochs(whole.filter, x, d, 3)
    savers = [
        ModelCheckpoint(tmp_path, "{step}", every_n_train_steps=1, save_top_k=-1),
        ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1),
    ]
    trainer(max_epochs=3, callbacks=savers, enable_checkpointing=True).fit(whole, Resumable(x, d))
    close(whole.filter.weight, expected)
    for name in ("step=1", "step=3", "step=4", "step=5", "epoch=0"):
        resumed = module()
        trainer(max_epochs=3).fit(resumed, Resumable(x, d), ckpt_path=tmp_path / f"{name}.ckpt")
        close(resumed.filter.weight, expected)


def test_the_warning_filters_stay_as_they_were_and_no_optimizer_is_missed():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        before = warnings.filters[:]
        trainer().fit(module(), loader(*randn(2, 6, 1, 4)))
        assert warnings.filters == before
    assert not [warning for warning in caught if "optimizer" in str(warning.message)]


@pytest.mark.parametrize(
    "precision", ["64-true", "32-true", "bf16-mixed", "scaled", "bf16-true", "16-true"]
)
def test_a_filter_under_each_precision(precision):
    x, d = (8 * randn(2, 40, 1, 4)).round() / 8  # which no precision rounds
    model = AdaptiveFilterModule(QRLS(1, 1, 2))
    output, weights = loop(model.filter, x, d)
    errors = (d - output).square().sum(-1)
    if precision == "scaled":  # as 16-mixed is on a GPU
        fit = trainer(plugins=MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu")))
    else:
        fit = trainer(precision=precision)
    fit.fit(model, loader(x[:30], d[:30], batch_size=7))
    assert fit.global_step == 5
    assert relative_error(model.filter.weight, weights[29]) < 1e-5
    close(fit.callback_metrics["train_mse"], errors[:30].mean(), 1e-5)
    (logged,) = fit.test(model, loader(x[30:], d[30:], batch_size=7), verbose=False)
    assert logged["test_mse"] == pytest.approx(errors[30:].mean().item(), rel=1e-5)


@pytest.mark.parametrize("batches", [3, pytest.param(600, marks=pytest.mark.slow)])
@pytest.mark.parametrize("precision", ["bf16-true", "16-true"])
def test_logged_means_keep_their_width(precision, batches):
    x, y = (8 * randn(2, 1031 * batches, 1, 4)).round() / 8
    model = QuaternionRegressor(torch.nn.Identity())
    parts = list(zip(x.chunk(batches), y.chunk(batches), strict=True))
    data = torch.utils.data.DataLoader(parts, batch_size=None)
    (logged,) = trainer(precision=precision).test(model, data, verbose=False)
    error = (x - y).square().sum(-1).mean().item()
    assert logged["test_mse"] == pytest.approx(error, rel=1e-6)
    gain = 10 * (y.square().sum(-1).mean() / error).log10().item()
    assert logged["test_gain"] == pytest.approx(gain, rel=1e-6)
    assert logged["test_loss"] == pytest.approx(error, rel=4e-3)  # each batch's loss is rounded
