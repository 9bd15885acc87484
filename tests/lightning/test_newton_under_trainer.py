"""QuaternionNewton in a LightningModule that knows nothing of it."""

import copy

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins import MixedPrecision
from torchmetrics import CatMetric

from qtorch import nn
from qtorch.lightning import NewtonMonitor
from qtorch.optim import QuaternionNewton
from tests.lightning.helpers import loader, trainer
from tests.optim.helpers import vector
from tests.oracles import close


class Plain(pl.LightningModule):
    def __init__(self, network=None, **options):
        super().__init__()
        self.network = nn.QLinear(2, 2) if network is None else network
        self.options = options
        self.seen = CatMetric()

    def training_step(self, batch, index):
        loss = (self.network(batch[0]) - batch[0].flip(-2)).square().mean()
        self.seen.update(len(batch[0]))
        self.log("loss", loss, on_step=True, on_epoch=True)
        return loss

    def configure_optimizers(self):
        return QuaternionNewton(self.parameters(), **self.options)


@pytest.fixture
def x():
    return torch.randn(32, 2, 4)


def assert_solved(module, x, tolerance=1e-4):
    close(module.network(x), x.flip(-2), tolerance)


def test_one_undamped_step_solves_least_squares(x):
    module = Plain(damping=0.0)
    trainer().fit(module, loader(x))
    assert_solved(module, x)


def test_manual_optimization(x):
    class Manual(Plain):
        def training_step(self, batch, index):
            def closure():
                self.optimizers().zero_grad()
                loss = Plain.training_step(self, batch, index)
                self.manual_backward(loss)
                return loss

            self.optimizers().step(closure=closure)

    module = Manual()
    module.automatic_optimization = False
    trainer(max_epochs=8).fit(module, loader(x))
    assert_solved(module, x)
    assert module.seen.compute().tolist() == [len(x)] * 8


def test_logs_metrics_outputs_and_buffers_count_the_first_call_only(x):
    class Watching(Plain):
        def on_before_optimizer_step(self, optimizer):
            assert all(p.grad is not None for p in self.parameters())

        def on_train_batch_end(self, outputs, *_):
            self.output = outputs["loss"]

    module = Watching(torch.nn.Sequential(nn.QLinear(2, 2), nn.QBatchNorm1d(2), nn.QDropout(0.2)))
    twin, fit = copy.deepcopy(module.network), trainer(callbacks=[NewtonMonitor()])
    twin.register_forward_pre_hook(lambda *_: torch.set_rng_state(states[0]))
    states = []
    module.network.register_forward_pre_hook(lambda *_: states.append(torch.get_rng_state()))
    fit.fit(module, loader(x))
    expected, logged = (twin(x) - x.flip(-2)).square().mean(), fit.callback_metrics
    close([logged["loss_step"], logged["loss_epoch"], module.output], [expected] * 3, 1e-6)
    close(list(module.network.buffers()), list(twin.buffers()), 1e-6)
    assert module.seen.compute().sum() == len(x)
    assert all(torch.equal(state, states[0]) for state in states)
    assert logged["newton/accepted"] == 1
    assert logged["newton/trials"] == len(states) - 1 > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"accumulate_grad_batches": 2}, "gradient accumulation"),
        (lambda: {"gradient_clip_val": 100.0}, "gradient clipping"),
        (
            lambda: {"gradient_clip_val": 0.1, "gradient_clip_algorithm": "value"},
            "gradient clipping",
        ),
        (
            lambda: {
                "plugins": [MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", 2.0))]
            },
            "GradScaler",
        ),
    ],
)
def test_what_cannot_work_is_refused_by_name(x, options, message):
    module = Plain()
    before = vector(module)
    with pytest.raises(RuntimeError, match=message):
        trainer(**options()).fit(module, loader(x, batch_size=8))
    assert torch.equal(vector(module), before)


@pytest.mark.parametrize("precision", ["bf16-mixed", "bf16-true", "64-true"])
@pytest.mark.filterwarnings("ignore:no step was found")  # bfloat16's floor is reached
def test_precisions(x, precision):
    module = Plain()
    trainer(precision=precision, max_epochs=8).fit(module, loader(x))
    assert_solved(module.float(), x, 0.05)


@pytest.mark.filterwarnings("ignore:`training_step` returned `None`")
def test_a_skipped_batch(x):
    class Skipping(Plain):
        def training_step(self, batch, index):
            return super().training_step(batch, index) if index else None

    module = Skipping(damping=0.0)
    trainer().fit(module, loader(x, batch_size=16))
    assert_solved(module, x)


@pytest.mark.filterwarnings("error:.*global hooks")
def test_a_compiled_model(x):
    module = Plain(torch.compile(nn.QLinear(2, 2), backend="aot_eager"), damping=0.0)
    trainer().fit(module, loader(x))
    assert_solved(module, x)


def test_attention(x):
    layers = (
        nn.QToReal(),
        torch.nn.Unflatten(1, (2, 4)),
        torch.nn.TransformerEncoderLayer(4, 2, 3, 0.0, batch_first=True),
    )
    fit = trainer(max_epochs=3)
    fit.fit(Plain(torch.nn.Sequential(*layers)), loader(x))
    assert fit.optimizers[0].last_step.accepted


@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_a_checkpoint_resumes_bit_for_bit(x, solver, tmp_path):
    def fitted(epochs, **options):
        torch.manual_seed(1)
        module, fit = Plain(solver=solver), trainer(max_epochs=epochs)
        fit.fit(module, loader(x, batch_size=8), **options)
        return vector(module), fit

    fitted(1)[1].save_checkpoint(tmp_path / "last.ckpt")
    assert torch.equal(
        fitted(3, ckpt_path=tmp_path / "last.ckpt", weights_only=True)[0], fitted(3)[0]
    )
