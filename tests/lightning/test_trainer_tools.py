"""Lightning's own callbacks and flags, on our layers and with each of our optimizers."""

import copy
import logging
from functools import partial

import pytest
import torch
from pytorch_lightning import callbacks

from qtorch import nn
from qtorch.filters import QLMS
from qtorch.lightning import QuaternionPruning, QuaternionRegressor
from qtorch.optim import QuaternionAdam, QuaternionCG, QuaternionNewton
from tests.lightning.helpers import loader, trainer
from tests.optim.helpers import vector
from tests.oracles import close

each_optimizer = pytest.mark.parametrize(
    "optimizer",
    [partial(QuaternionAdam, lr=0.05), QuaternionCG, QuaternionNewton],
    ids=["Adam", "CG", "Newton"],
)


def network():
    return torch.nn.Sequential(
        nn.QLinear(2, 3), nn.QBatchNorm1d(3), torch.nn.Tanh(), nn.QLinear(3, 1)
    )


def data():
    x = torch.randn(96, 2, 4)
    return x, 0.3 * x.sum(1, keepdim=True)


class Recorder(callbacks.Callback):
    def __init__(self):
        self.after_steps, self.before_epochs = [], []

    def on_train_batch_end(self, _, module, *__):
        self.after_steps.append(vector(module).clone())

    def on_train_epoch_start(self, _, module):
        self.before_epochs.append(vector(module).clone())


@each_optimizer
@pytest.mark.parametrize("whiten", [False, True])
def test_stochastic_weight_averaging_refreshes_the_statistics(optimizer, whiten):
    x, y = data()
    model = torch.nn.Sequential(nn.QBatchNorm1d(2, whiten=whiten), nn.QLinear(2, 1))
    recorder, averaging = Recorder(), callbacks.StochasticWeightAveraging(0.05, 2)
    trainer(max_epochs=3, callbacks=[recorder, averaging]).fit(
        QuaternionRegressor(model, optimizer), loader(x + 5, y, batch_size=32)
    )
    variance = model[0].running_var
    close(model[0].running_mean, x.mean(0) + 5, 1e-5)
    close(
        variance.diagonal(0, 1, 2).mean(-1) if whiten else variance,
        x.view(3, 32, 2, 4).var(1).mean((0, -1)),
        1e-5,
    )
    assert model[0].momentum == 0.1
    if isinstance(optimizer, type):  # Lightning lets others take one more step, on old gradients
        close(vector(model), sum(recorder.before_epochs[1:3]) / 2, 1e-6)


@each_optimizer
def test_weight_averaging_ends_with_the_mean_of_the_steps(optimizer):
    model, recorder = network(), Recorder()
    trainer(callbacks=[recorder, callbacks.WeightAveraging()]).fit(
        QuaternionRegressor(model, optimizer), loader(*data(), batch_size=32)
    )
    close(vector(model), sum(recorder.after_steps) / 3, 1e-6)


@pytest.mark.parametrize("train_bn", [False, True])
def test_freezing_treats_batch_norm_as_its_twin(train_bn):
    def frozen(*layers):
        model = torch.nn.Sequential(*layers)
        callbacks.BaseFinetuning.freeze(model, train_bn)
        found = callbacks.BaseFinetuning.filter_params(model, train_bn, requires_grad=False)
        flags = [p.requires_grad for p in model.parameters()]
        return flags, len(list(found)), model[1].track_running_stats

    real = frozen(torch.nn.Linear(2, 3), torch.nn.BatchNorm1d(3))
    assert frozen(nn.QLinear(2, 3), nn.QBatchNorm1d(3)) == real


class Thaw(callbacks.BaseFinetuning):
    def freeze_before_training(self, module):
        self.freeze(module.network[:2], train_bn=False)

    def finetune_function(self, module, epoch, optimizer):
        if epoch == 1:
            self.unfreeze_and_add_param_group(module.network[:2], optimizer)


@each_optimizer
def test_fine_tuning_holds_a_backbone_and_then_trains_it_at_its_own_rate(optimizer):
    model, recorder = network(), Recorder()
    fit = trainer(max_epochs=2, callbacks=[Thaw(), recorder])
    fit.fit(QuaternionRegressor(model, optimizer), loader(*data()))
    rates = [group["lr"] for group in fit.optimizers[0].param_groups]
    assert rates[1] == rates[0] / 10
    start, (first, second) = recorder.before_epochs[0], recorder.after_steps
    backbone, head = slice(24), slice(-16, None)
    assert torch.equal(first[backbone], start[backbone])
    assert (first[head] != start[head]).all()
    assert (second[backbone] != start[backbone]).all()
    assert model[1].num_batches_tracked == 1


def test_a_layer_that_is_unfrozen_but_not_added_is_an_error():
    class Forgetful(Thaw):
        def finetune_function(self, module, epoch, optimizer):
            self.make_trainable(module.network[0])

    with pytest.raises(RuntimeError, match=r"network\.0\.weight is trainable, but no optimizer"):
        trainer(callbacks=[Forgetful()]).fit(QuaternionRegressor(network()), loader(*data()))


def test_fine_tuning_resumes_from_an_optimizer_that_held_the_frozen_layers_too(tmp_path):
    module, first = QuaternionRegressor(network(), torch.optim.Adam), trainer(callbacks=[Thaw()])
    module._is_finetuning = lambda: False  # as in 0.2.0
    first.fit(module, loader(*data()))
    first.save_checkpoint(tmp_path / "a.ckpt")
    resumed, second = copy.deepcopy(module.network), trainer(max_epochs=2, callbacks=[Thaw()])
    with pytest.warns(UserWarning, match="already exist"):
        second.fit(
            QuaternionRegressor(resumed, torch.optim.Adam),
            loader(*data()),
            ckpt_path=tmp_path / "a.ckpt",
        )
    assert (resumed[0].weight != module.network[0].weight).all()


@each_optimizer
@pytest.mark.parametrize("together", [False, True])
def test_pruning_takes_whole_quaternions_and_its_checkpoint_loads(optimizer, together, tmp_path):
    def build():
        return torch.nn.Sequential(nn.QLinear(2, 4), torch.nn.Tanh(), nn.QLinear(4, 1))

    module = QuaternionRegressor(build(), optimizer)
    module.network[2].weight.detach().mul_(100 if together else 1)
    pruning = QuaternionPruning(0.5 - together / 4, together, parameter_names=["weight"])
    saving = callbacks.ModelCheckpoint(tmp_path, save_on_train_epoch_end=True)
    fit = trainer(max_epochs=2, callbacks=[pruning, saving], enable_checkpointing=True)
    fit.fit(module, loader(*data()))
    loaded = QuaternionRegressor.load_from_checkpoint(saving.best_model_path, network=build())
    close(loaded.state_dict(), module.state_dict())
    zeros = [(loaded.network[index].weight == 0).sum(-1) for index in (0, 2)]
    assert set(torch.cat([count.flatten() for count in zeros]).tolist()) == {0, 4}
    assert [int(count.sum()) // 4 for count in zeros] == ([5, 0] if together else [6, 3])


@pytest.mark.filterwarnings("ignore:The dirpath has changed")
def test_lightnings_own_pruning_is_refused():
    pruning = callbacks.ModelPruning("l1_unstructured", amount=0.3, parameter_names=["weight"])
    batches = loader(*data())
    with pytest.raises(TypeError, match="QuaternionPruning"):
        trainer(callbacks=[pruning]).fit(QuaternionRegressor(network()), batches, batches)


def test_a_resumed_run_keeps_what_was_pruned(tmp_path, caplog, monkeypatch):
    def fit(epochs, path=None, names=("weight",)):
        module = QuaternionRegressor(nn.QLinear(2, 8), QuaternionAdam)
        pruning = QuaternionPruning(0.5, parameter_names=list(names), verbose=1)
        saving = callbacks.ModelCheckpoint(tmp_path / str(epochs), save_on_train_epoch_end=True)
        trainer(max_epochs=epochs, callbacks=[pruning, saving], enable_checkpointing=True).fit(
            module, loader(data()[0], torch.randn(96, 8, 4)), ckpt_path=path
        )
        return (module.network.weight == 0).all(-1), saving.best_model_path

    # Lightning stops that if nothing else logs when it is imported.
    monkeypatch.setattr(logging.getLogger("pytorch_lightning"), "propagate", True)
    first, path = fit(1)
    with caplog.at_level("INFO"):
        second, _ = fit(2, path)
    assert (first.sum(), second.sum(), second[first].all()) == (8, 12, True)
    assert "48 of 64" in caplog.text
    with pytest.raises(ValueError, match="pruned other parameters"):
        fit(3, path, ["weight", "bias"])


@pytest.mark.slow
@each_optimizer
@pytest.mark.parametrize("precision", ["64-true", "bf16-true", "bf16-mixed", "16-true"])
def test_each_precision_trains_as_float32_does(optimizer, precision):
    def error(precision):
        torch.manual_seed(0)
        (x, y), model = data(), network()
        trainer(max_epochs=10, precision=precision).fit(
            QuaternionRegressor(model, optimizer), loader(x, y, batch_size=32)
        )
        return (model.double()(x.double()) - y).square().mean() / y.square().mean()

    assert error(precision) < min(2 * error("32-true"), 0.2)


def test_a_float16_model_logs_a_loss_beyond_its_range():
    x = torch.full((8, 1, 4), 200.0)
    fit = trainer(precision="16-true")
    scores = fit.test(QuaternionRegressor(torch.nn.Identity()), loader(x, 0 * x), verbose=False)[0]
    assert scores["test_loss"] == scores["test_mse"] == 4 * 200**2


def test_a_half_model_may_start_with_a_filter_whose_step_stays_wide():
    step = torch.nn.Parameter(torch.tensor(0.1))
    module = QuaternionRegressor(torch.nn.Sequential(QLMS(2, 1, step=step), nn.QLinear(1, 1)))
    assert (module.bfloat16()(data()[0]).dtype, step.dtype) == (torch.bfloat16, torch.float32)
