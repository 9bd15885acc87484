"""The modules take the batches, loaders and tools that people bring."""

import subprocess
import sys
from collections import namedtuple
from functools import partial

import numpy as np
import pytest
import torch
from pytorch_lightning.callbacks import LearningRateFinder
from pytorch_lightning.tuner import Tuner
from torch import nn
from torch.utils.data import DataLoader

from qtorch.filters import QLMS
from qtorch.lightning import (
    AdaptiveFilterModule,
    LinkPredictor,
    QuaternionClassifier,
    QuaternionRegressor,
    RecordingDataModule,
)
from qtorch.models import QuatE
from qtorch.nn import QLinear
from qtorch.optim import QuaternionNewton
from tests.lightning.helpers import loader, trainer


class Masked(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(torch.tensor(2.0))

    def forward(self, signal, mask=None):
        return self.gain * signal * (1 if mask is None else mask)


FORMS = {
    "flat": lambda x, mask, y: (x, mask, y),
    "nested": lambda x, mask, y: ((x, mask), y),
    "dict": lambda x, mask, y: {"mask": mask, "labels": y, "signal": x, "id": "text"},
    "dict with x": lambda x, mask, y: {"x": x, "mask": mask, "y": y},
    "dict and target": lambda x, mask, y: ({"signal": x, "mask": mask}, y),
}


def squared_error(output, target):
    return (output - target).square().sum(-1).mean().item()


@pytest.mark.parametrize("form", FORMS)
def test_every_input_of_a_batch_reaches_the_network(form):
    x, mask = torch.randn(12, 3, 4, dtype=torch.float64), torch.rand(12, 3, 1) < 0.5
    y = 5 * x * mask
    batches = DataLoader([FORMS[form](*row) for row in zip(x, mask, y, strict=True)], 12)
    module, run = QuaternionRegressor(Masked()), trainer(max_epochs=8)
    (scores,) = run.validate(module, batches, verbose=False)
    assert scores["val_mse"] == pytest.approx(squared_error(2 * x * mask, y), rel=1e-5)
    run.fit(module, batches)
    assert torch.allclose(run.predict(module, batches)[0], y.float(), atol=1e-3)


class MaskByKeyword(Masked):
    def forward(self, signal, *, mask):
        return super().forward(signal, mask)


class MaskAmongKeywords(Masked):
    def forward(self, signal, **options):
        return super().forward(signal, **options)


@pytest.mark.parametrize("network", [MaskByKeyword, MaskAmongKeywords])
@pytest.mark.parametrize("form", ["dict with x", "dict and target"])
def test_a_dicts_entries_reach_keywords(form, network):
    x, mask, y = torch.randn(3, 6, 3, 4)
    output = QuaternionRegressor(network()).predict_step(FORMS[form](x, mask, y), 0)
    assert torch.equal(output, 2 * x * mask)


def test_text_reaches_a_network_that_takes_any_keyword():
    class Repeating(Masked):
        def forward(self, signal, **options):
            return signal * len(options["task"])

    outputs = QuaternionRegressor(Repeating()).predict_step({"x": torch.ones(4), "task": "abc"}, 0)
    assert outputs.tolist() == [3] * 4


def test_but_does_not_pass_through_a_wrapper():
    class Wrapped(Masked):
        def forward(self, *args, **kwargs):
            return super().forward(*args, **kwargs)

    batch = {"x": torch.ones(4), "mask": torch.ones(4), "file": "a.png"}
    assert QuaternionRegressor(Wrapped()).predict_step(batch, 0).tolist() == [2] * 4


ASKS = "Set module.inputs_in_a_batch to the number of inputs"


def test_a_prediction_asks_whether_an_item_is_an_optional_input():
    x, mask, y = torch.randn(3, 6, 3, 4)
    module = QuaternionRegressor(Masked())
    assert torch.equal(trainer().predict(module, loader(x, mask, y))[0], 2 * x * mask)
    with pytest.raises(ValueError, match=ASKS):
        trainer().predict(module, loader(x, mask))
    for module.inputs_in_a_batch, factor in ((2, mask), (1, 1)):
        assert torch.equal(trainer().predict(module, loader(x, mask))[0], 2 * x * factor)


@pytest.mark.parametrize("mask", [torch.ones(6, 3, 1), torch.ones(6, 3, 4, dtype=torch.bool)])
@pytest.mark.parametrize("form", [*FORMS, "no mask"])
def test_a_prediction_asks_when_its_batch_is_unlike_the_labelled_ones(form, mask):
    x, y = torch.randn(2, 6, 3, 4)
    module = QuaternionRegressor(Masked())
    labelled = (x, y) if form == "no mask" else FORMS[form](x, mask, y)
    trainer().validate(module, DataLoader([labelled], None), verbose=False)
    with pytest.raises(ValueError, match=ASKS):
        module.predict_step((x, mask) if form == "no mask" else (x, y), 0)


def test_a_target_that_is_not_last_never_reaches_the_network():
    x, y, row = *torch.randn(2, 6, 3, 4), torch.arange(6)
    module = QuaternionRegressor(Masked())
    trainer().validate(module, loader(x, y), verbose=False)
    with pytest.raises(ValueError, match=ASKS):
        module.predict_step((x, y, row), 0)
    named = namedtuple("named", "x y mask")
    with pytest.raises(ValueError, match="put 'y' last"):
        module.training_step(named(x, y, x), 0)
    with pytest.raises(TypeError, match="target is text"):
        module.training_step((x, y, ("a.png",) * 6), 0)
    module.inputs_in_a_batch = 1
    for step in (module.training_step, module.predict_step):
        with pytest.raises(ValueError, match="3 items, but inputs_in_a_batch = 1"):
            step((x, y, row), 0)


def test_a_first_input_that_is_a_pair_keeps_its_mask():
    class OnPairs(Masked):
        def forward(self, pair, mask=None):
            return super().forward(pair[0] - pair[1], mask)

    a, b, mask, y = torch.randn(4, 6, 3, 4)
    module = QuaternionRegressor(OnPairs())
    trainer().validate(module, DataLoader([((a, b), mask, y)], None), verbose=False)
    assert torch.equal(module.predict_step(((a, b), mask), 0), 2 * (a - b) * mask)


def test_an_argument_with_a_targets_name_is_not_dropped():
    class OfTwo(Masked):
        def forward(self, x, y=None):
            return super().forward(x, y)

    x, y = torch.randn(2, 6, 3, 4)
    module = QuaternionRegressor(OfTwo())
    with pytest.raises(ValueError, match="'y' could be its target, or OfTwo's argument"):
        module.predict_step({"x": x, "y": y}, 0)
    named = QuaternionRegressor(OfTwo(), target_key="z")
    assert torch.equal(named.predict_step({"x": x, "y": y}, 0), 2 * x * y)
    trainer().validate(module, DataLoader([{"x": x, "y": y}], None), verbose=False)
    assert torch.equal(module.predict_step({"x": x, "y": y}, 0), 2 * x)


@pytest.mark.parametrize("inputs", [1, 2])
def test_a_checkpoint_knows_how_many_items_are_inputs(inputs, tmp_path):
    x, second, y = torch.randn(3, 6, 3, 4)
    run, path = trainer(), tmp_path / "a.ckpt"
    run.validate(QuaternionRegressor(Masked()), loader(*[x, second][:inputs], y), verbose=False)
    run.save_checkpoint(path)
    module = QuaternionRegressor.load_from_checkpoint(path, network=Masked())
    assert torch.equal(run.predict(module, loader(x, second))[0], 2 * x * second ** (inputs - 1))


def test_so_does_a_data_module():
    data = RecordingDataModule(taps=1)
    (outputs,) = trainer().predict(QuaternionRegressor(Masked()), data)
    assert torch.equal(outputs, 2 * data.splits["test"][0].float())


@pytest.mark.parametrize("stage", ["fit", "predict"])
def test_an_entry_that_may_be_meant_for_an_argument_is_not_dropped(stage):
    x = torch.randn(3, 4)
    rows = DataLoader([{"x": x, "attention_mask": [x], "y": x}])
    with pytest.raises(ValueError, match=r"\['attention_mask'\]: rename each to one of \['mask'\]"):
        getattr(trainer(), stage)(QuaternionRegressor(Masked()), rows)


def test_nor_is_one_for_which_no_argument_is_left():
    x = torch.randn(1, 3, 4)
    with pytest.raises(ValueError, match=r"no argument for the batch's \['row'\]: leave it out"):
        QuaternionRegressor(Masked()).predict_step({"x": x, "mask": x, "row": x}, 0)
    rows = DataLoader([{"x": x[0, :1], "d": x[0, :1], "mask": 0}])
    with pytest.raises(ValueError, match=r"got the keys \['x', 'd', 'mask'\]"):
        trainer().fit(AdaptiveFilterModule(QLMS(1, 1)), rows)


class TakesAPair(QuaternionRegressor):
    def forward(self, input):
        return self.network(input[1], input[0])


class TakesADict(QuaternionRegressor):
    def forward(self, input):
        return self.network(input["x"], input["weights"])


class TakesTwo(QuaternionRegressor):
    def forward(self, weights, x):
        return self.network(x, weights)


class PassesOn(QuaternionRegressor):
    def forward(self, *args, **kwargs):
        return super().forward(*args, **kwargs)


@pytest.mark.parametrize(
    ("kind", "form"),
    [
        (TakesAPair, lambda x, mask, y: ((mask, x), y)),
        (TakesADict, lambda x, mask, y: ({"x": x, "weights": mask}, y)),
        (TakesTwo, lambda x, mask, y: (mask, x, y)),
        (TakesTwo, lambda x, mask, y: {"x": x, "weights": mask, "y": y}),
        (PassesOn, FORMS["dict and target"]),
    ],
)
def test_a_subclass_gets_what_its_own_forward_asks_for(kind, form):
    x, mask, y = torch.randn(3, 6, 3, 4)
    batches = DataLoader([form(*row) for row in zip(x, mask, y, strict=True)], 6)
    assert torch.allclose(trainer().predict(kind(Masked()), batches)[0], 2 * x * mask)
    (scores,) = trainer().test(kind(Masked()), batches, verbose=False)
    assert scores["test_mse"] == pytest.approx(squared_error(2 * x * mask, y), rel=1e-5)


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        ({"x": 0.0, "truth": 0.0}, r"\['x', 'truth'\].*target_key"),
        ({"x": 0.0, "y": 0.0, "label": 0.0}, "choose by target_key"),
        ((0.0, 0.0, 0.0, 0.0), "3 inputs .* Masked takes 2"),
        ({"a": 0.0, "b": 0.0, "y": 0.0}, "call the first input 'signal'"),
        (0.0, "a batch must be"),
    ],
)
def test_a_batch_that_fits_no_form_is_explained(batch, message):
    with pytest.raises(ValueError, match=message):
        trainer().fit(QuaternionRegressor(Masked()), DataLoader([batch]))


@pytest.mark.parametrize("names", [None, ("near", "far")])
def test_two_validation_loaders_are_scored_apart(names):
    x = torch.randn(10, 1, 4)
    loaders = [loader(x, 3 * x, batch_size=3), loader(x[:4], -x[:4])]
    run = trainer()
    module = QuaternionRegressor(Masked(), partial(torch.optim.SGD, lr=0))
    run.fit(module, loader(x, x), dict(zip(names, loaders, strict=True)) if names else loaders)
    first, second = names or ("dataloader_idx_0", "dataloader_idx_1")
    errors = squared_error(2 * x, 3 * x), squared_error(2 * x[:4], -x[:4])
    for ending, error in (("", errors[0]), (f"/{first}", errors[0]), (f"/{second}", errors[1])):
        for name in ("val_loss", "val_mse"):
            assert run.callback_metrics[name + ending].item() == pytest.approx(error, rel=1e-5)


def test_a_filter_takes_dicts_and_two_loaders():
    x = torch.randn(20, 1, 4)
    rows = [[{"x": a, "d": scale * a} for a in x] for scale in (1, 3)]
    module = AdaptiveFilterModule(QLMS(1, 1, step=1e-12))
    scores = trainer().validate(module, [DataLoader(part, 5) for part in rows], verbose=False)
    for n, scale in enumerate((1, 3)):
        expected = squared_error(0, scale * x)
        assert scores[n][f"val_mse/dataloader_idx_{n}"] == pytest.approx(expected, rel=1e-4)
    with pytest.raises(ValueError, match=r"a dict of x and d, got the keys \['x', 'y'\]"):
        trainer().predict(module, DataLoader([{"x": x[0], "y": x[0]}]))


def test_a_checkpoint_keeps_the_recordings_scale(tmp_path):
    values = np.random.default_rng(0).normal(size=(100, 4)).cumsum(0)
    np.save(tmp_path / "a.npy", values)
    np.save(tmp_path / "b.npy", 10 * values + 100)
    module, run = QuaternionRegressor(Masked(), partial(torch.optim.SGD, lr=0)), trainer()
    run.fit(module, RecordingDataModule(tmp_path / "a.npy", taps=1))
    run.save_checkpoint(tmp_path / "a.ckpt")
    other = RecordingDataModule(tmp_path / "b.npy", taps=1)
    (outputs,) = trainer().predict(module, other, ckpt_path=tmp_path / "a.ckpt")
    scaled = (10 * values + 100 - values[:70].mean(0)) / values[:70].std(0)
    assert np.allclose(outputs[:, 0], 2 * scaled[69:-1], rtol=1e-5)


@pytest.mark.slow
def test_the_other_lightning_package_refuses_as_the_manual_says(tmp_path):
    script = """
import lightning, pytest, qtorch.lightning as ours, qtorch.nn
class Theirs(lightning.LightningModule):
    def predict_step(self, batch): ...
run, data = lightning.Trainer(accelerator="cpu", logger=False), ours.RecordingDataModule()
with pytest.raises(TypeError, match="`model` must be a `LightningModule`"):
    run.fit(ours.QuaternionRegressor(qtorch.nn.QLinear(1, 1)), [])
with pytest.raises(TypeError, match="An invalid dataloader was passed"):
    run.predict(Theirs(), data)
with pytest.raises(TypeError, match="import pytorch_lightning as L"):
    run.predict(Theirs(), datamodule=data)
"""
    # In its own process, because that import takes over this package's log.
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_lr_find_sets_the_rate_that_training_uses(tmp_path):
    x = torch.randn(64, 2, 4)
    module = QuaternionRegressor(QLinear(2, 1), partial(torch.optim.Adam, lr=1e-9))
    before = module.network.weight.clone()
    run, batches = trainer(default_root_dir=tmp_path), DataLoader([(x, x[:, :1])] * 40, None)
    found = Tuner(run).lr_find(module, batches, num_training=40).suggestion()
    assert torch.equal(module.network.weight, before)
    run.fit(module, batches)
    assert run.optimizers[0].param_groups[0]["lr"] == found > 1e-4


def test_so_does_the_callback(tmp_path):
    x, finder = torch.randn(64, 2, 4), LearningRateFinder(num_training_steps=30)
    run = trainer(default_root_dir=tmp_path, callbacks=[finder])
    module = QuaternionRegressor(QLinear(2, 1), partial(torch.optim.Adam, lr=1e-9))
    run.fit(module, DataLoader([(x, x[:, :1])] * 40, None))
    assert run.optimizers[0].param_groups[0]["lr"] == finder.optimal_lr.suggestion() > 1e-4


def test_warmup_rises_and_falls_in_straight_lines():
    rates = []

    class Noting(torch.optim.SGD):
        def step(self, closure):
            rates.append(self.param_groups[0]["lr"])
            return super().step(closure)

    x = torch.randn(5, 1, 4)
    module = QuaternionRegressor(Masked(), partial(Noting, lr=0.08), warmup=0.2)
    trainer(max_epochs=2).fit(module, loader(x, x, batch_size=1))
    assert rates == pytest.approx([0.04, 0.08, 0.08, 0.07, 0.06, 0.05, 0.04, 0.03, 0.02, 0.01])


def test_classes_may_come_last():
    logits, labels = torch.randn(6, 3, 3), torch.randint(3, (6, 3))
    module = QuaternionClassifier(Masked(), 3, class_dim=-1)
    (scores,) = trainer().test(module, loader(logits, labels), verbose=False)
    loss = -(2 * logits).log_softmax(-1).gather(-1, labels[..., None]).mean()
    right = (logits.argmax(-1) == labels).float().mean()
    assert scores == pytest.approx({"test_loss": loss.item(), "test_accuracy": right.item()})


def test_links_are_ranked_without_the_other_true_ones():
    model = QuatE(9, 2, 3)
    for table in model.parameters():
        nn.init.normal_(table)
    known = torch.cartesian_prod(*map(torch.arange, (9, 2, 9)))[torch.randperm(162)[:50]]
    true, ranks = {*map(tuple, known.tolist())}, []
    for h, r, t in known[:10].tolist():
        tails = model.score_tails(torch.tensor(h), torch.tensor(r))
        heads = model.score_heads(torch.tensor(r), torch.tensor(t))
        ranks.append(1 + sum(tails[e] > tails[t] for e in range(9) if (h, r, e) not in true))
        ranks.append(1 + sum(heads[e] > heads[h] for e in range(9) if (e, r, t) not in true))
    module, ranks = LinkPredictor(model, known=known), np.array(ranks, float)
    (scores,) = trainer().test(module, loader(known[:10], batch_size=4), verbose=False)
    assert scores["test_mrr"] == pytest.approx((1 / ranks).mean())
    assert scores["test_hits_at_3"] == pytest.approx((ranks <= 3).mean())


def test_links_log_one_loss_a_newton_step_though_no_module_is_called():
    model, ring = QuatE(3, 1, 2), torch.tensor([[0, 0, 1], [1, 0, 2], [2, 0, 0]])
    run, before = trainer(), model.loss(ring, n3=0.1).item()
    run.fit(LinkPredictor(model, QuaternionNewton), loader(ring))
    assert model.loss(ring, n3=0.1) < run.callback_metrics["train_loss"] == pytest.approx(before)
