import copy
from functools import partial

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from torch.utils.data import DistributedSampler

from qtorch import nn
from qtorch.filters import QLMS
from qtorch.lightning import (
    AdaptiveFilterModule,
    Forecaster,
    QuaternionClassifier,
    QuaternionRegressor,
    RecordingDataModule,
)
from tests.lightning.helpers import loader, trainer
from tests.oracles import close, randn


@pytest.fixture
def recording(tmp_path):
    values = np.random.default_rng(0).normal(size=(200, 3)).cumsum(0) + 50
    np.save(tmp_path / "walk.npy", values)
    return tmp_path / "walk.npy", torch.from_numpy(values)


def test_pairs_are_views_scaled_by_the_known_rows_alone(recording):
    path, values = recording
    data = RecordingDataModule(path, taps=3, horizon=2, batch_size=7)
    data.setup()
    scaled = (values - values[:140].mean(0)) / values[:140].std(0, correction=0)
    assert [len(x) for x, _ in data.splits.values()] == [108, 28, 60]
    x, y = next(iter(data.test_dataloader()))
    close((x[0, :, 1:], y[:, 0, 1:]), (scaled[136:139], scaled[140:147]))
    assert not x[..., 0].any()
    assert (
        data.splits["train"][0].untyped_storage().data_ptr()
        == data.signal.untyped_storage().data_ptr()
    )


def test_regressor_logs_over_all_batches_and_checkpoints_plainly(tmp_path):
    x, y = randn(30, 2, 4), randn(30, 1, 4)
    module = QuaternionRegressor(
        nn.QLinear(2, 1), torch.optim.Adam, torch.optim.lr_scheduler.ReduceLROnPlateau
    )
    fit = trainer(max_epochs=2)
    fit.fit(module, loader(x, y), loader(x, y))
    logged = fit.test(module, loader(x, y, batch_size=7), verbose=False)[0]
    error = (module(x) - y).square().sum().item()
    assert logged == pytest.approx(
        {
            "test_loss": error / 30,
            "test_mse": error / 30,
            "test_gain": 10 * np.log10(y.square().sum().item() / error),
        },
        abs=1e-5,
    )
    fit.save_checkpoint(tmp_path / "last.ckpt")
    assert torch.load(tmp_path / "last.ckpt", weights_only=True)["epoch"] == 2
    loaded = QuaternionRegressor.load_from_checkpoint(
        tmp_path / "last.ckpt", network=nn.QLinear(2, 1)
    )
    close(loaded(x), fit.predict(module, loader(x))[0])


@pytest.mark.parametrize(
    "optimizer", [None, partial(torch.optim.LBFGS, line_search_fn="strong_wolfe")]
)
def test_classifier_with_a_real_head(optimizer):
    y = torch.arange(80) % 4
    x = 4 * torch.eye(4)[y, None] + torch.randn(80, 1, 4) / 2
    module = QuaternionClassifier(
        torch.nn.Sequential(nn.QLinear(1, 1), nn.QToReal(), torch.nn.Linear(4, 4)), 4, optimizer
    )
    fit = trainer(max_epochs=8)
    fit.fit(module, loader(x, y))
    assert fit.test(module, loader(x, y), verbose=False)[0]["test_accuracy"] == 1
    if optimizer is None:
        assert [group["quaternion"] for group in fit.optimizers[0].param_groups] == [True, False]


@pytest.mark.filterwarnings("ignore:Checkpoint directory .* is not empty")
def test_a_filter_scores_as_one_pass_would_and_evaluates_on_a_copy(recording, tmp_path):
    data = RecordingDataModule(recording[0], taps=1, horizon=2, batch_size=16)
    layer = QLMS(1, 1, 3, horizon=2).double()
    module, checkpoints = AdaptiveFilterModule(copy.deepcopy(layer)), ModelCheckpoint(tmp_path)
    fit = trainer(callbacks=[checkpoints], enable_checkpointing=True)
    fit.fit(module, data)
    scores = dict(fit.callback_metrics) | fit.test(module, data, verbose=False)[0]
    for split, (x, d) in data.splits.items():
        assert float(scores[f"{split}_mse"]) == pytest.approx(
            layer.run(x, d).error.square().sum(-1).mean().item(), rel=1e-6
        )
        if split == "train":
            close(module.filter.state_dict(), layer.state_dict())
            close(
                torch.load(checkpoints.best_model_path, weights_only=True)["state_dict"][
                    "filter.weight"
                ],
                layer.weight,
            )


def test_a_filter_refuses_samples_out_of_order_or_from_the_future(recording):
    module, x = AdaptiveFilterModule(QLMS(1, 1)), randn(20, 1, 4)
    with pytest.raises(ValueError, match="shuffle=False"):
        trainer().fit(module, loader(x, x, shuffle=True))
    with pytest.raises(ValueError, match="sharded"):
        trainer().fit(module, loader(x, x, sampler=DistributedSampler(x, 2, 0, shuffle=False)))
    with pytest.raises(ValueError, match="horizon=5"):
        trainer().fit(module, RecordingDataModule(recording[0], taps=1, horizon=5))


def test_a_newer_checkpoint_format_is_refused():
    with pytest.raises(ValueError, match="upgrade qtorch"):
        Forecaster("xyz", [0] * 4, [1] * 4, format_version=99)
