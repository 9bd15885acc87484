"""What users store. At each release, ``python -m tests.public.stored`` adds a folder of it.

Each function here builds an object, and gives it with a function that carries on with it.
"""

import contextlib
import copy
import shutil
from functools import partial
from pathlib import Path

import torch
from torch.nn.functional import mse_loss

import qtorch
from qtorch import filters, interop, models, nn, optim
from qtorch.forecast import compare
from qtorch.lightning import (
    AdaptiveFilterModule,
    Forecaster,
    QuaternionClassifier,
    QuaternionRegressor,
)
from tests.lightning.helpers import loader, trainer
from tests.optim.helpers import run
from tests.public import surface

RELEASES = Path(__file__).with_name("releases")
WAVES = RELEASES / "0.1.0/forecast/waves.csv"


def wave(*shape):
    """Fixed data, which no change to torch's random numbers can alter."""
    return torch.arange(torch.Size(shape).numel(), dtype=torch.float64).square().sin().view(shape)


class Layers(torch.nn.Module):
    """One of each kind of layer that has a state."""

    def __init__(self):
        super().__init__()
        self.embedding = nn.QEmbedding(3, 2)
        self.maps = torch.nn.Sequential(
            nn.QConv1d(2, 2, 2),
            nn.QBatchNorm1d(2),
            nn.QConvTranspose1d(2, 2, 2),
            nn.QBatchNorm1d(2, whiten=True),
            nn.QGroupNorm(1, 2),
        )
        self.dense = torch.nn.Sequential(
            nn.QLinear(2, 3),
            nn.QModReLU(),
            nn.QWidelyLinear(3, 2),
            nn.QRMSNorm(2),
            nn.QRotationLinear(2, 2),
            nn.QLayerNorm(2),
            nn.QTransformerEncoder(nn.QTransformerEncoderLayer(2, 1, 3, dropout=0.0), 1),
        )
        self.recurrent = torch.nn.ModuleList(
            [nn.QRNN(2, 2), nn.QLSTM(2, 2, proj_size=1, bidirectional=True), nn.QGRU(2, 2, 2)]
        )
        self.cells = torch.nn.ModuleList([nn.QRNNCell(2, 2), nn.QLSTMCell(2, 2), nn.QGRUCell(2, 2)])

    def forward(self):
        x = wave(5, 3, 2, 4) + self.embedding(torch.arange(3))
        x = self.dense(self.maps(x.transpose(1, 2)).transpose(1, 2))
        return [x, *(layer(x) for layer in self.recurrent), *(cell(x[0]) for cell in self.cells)]


class Networks(torch.nn.Module):
    """The ready models, a converted one, and the layers that release 0.2.0 added."""

    def __init__(self):
        super().__init__()
        self.mlp = models.QMLP(2, 1, (2,))
        self.resnet = models.QResNet(2, widths=(1, 2))
        self.autoencoder = models.QAutoencoder((2,), 1)
        self.language = models.QLanguageModel(3, 2, 1, 1, context=3)
        self.graph = models.QuatE(3, 3, 2)
        self.equivariant = models.EquivariantClassifier(2, 2, (2,))
        self.transformer = nn.QTransformer(2, 1, 1, 1, 2, dropout=0.0)
        self.constrained = torch.nn.Sequential(
            nn.utils.spectral_norm(nn.QLinear(3, 2)),
            nn.utils.unitary(nn.QLinear(2, 2)),
            nn.utils.prune(nn.QLinear(2, 2), "weight", 1),
            nn.QInstanceNorm1d(2, affine=True, track_running_stats=True),
        )
        real = torch.nn.Conv1d(4, 4, 2), torch.nn.Linear(4, 4), torch.nn.LSTM(4, 4)
        self.converted = interop.to_quaternion(torch.nn.Sequential(*real), weights="nearest")

    def forward(self):
        x, images, tokens = wave(5, 2, 3, 4), wave(2, 3, 4, 4), torch.arange(3)[None]
        rows = x.transpose(1, 2)
        return [
            *(self.mlp(rows), self.transformer(rows, rows)),
            *(self.resnet(images), self.autoencoder(images)),
            *(self.language(tokens), self.graph(tokens)),
            *(self.equivariant(x), self.constrained(x), self.converted(wave(2, 4, 5))),
        ]


def evaluating(kind):
    model = kind().double()

    def carry_on():
        with torch.no_grad():
            outputs = [model.eval()(), model.train()()]
            for parameter in model.parameters():  # so that no stored bias is zero
                parameter.add_(0.1 * wave(*parameter.shape).cos())
        return outputs

    return [model], carry_on


def adaptive(kind, **options):
    layer = kind(1, 2, 3, horizon=2, **options).double()
    return [layer], lambda: layer(wave(20, 1, 4), wave(20, 2, 4))


def network():
    return torch.nn.Sequential(nn.QLinear(2, 2), torch.nn.Tanh(), nn.QLinear(2, 1)).double()


def fitting_loss(model):
    """The loss that the optimizers lower, over all batches."""
    return (model(wave(40, 2, 4)) - wave(40, 1, 4)).square().mean().item()


def optimizing(kind, batches=1, **options):
    model = network()
    optimizer = kind(model.parameters(), **options)

    def carry_on():
        for x, y in zip(wave(40, 2, 4).chunk(batches), wave(40, 1, 4).chunk(batches), strict=True):
            run(optimizer, lambda x=x, y=y: mse_loss(model(x), y), 4 // batches)
        return [p.detach().clone() for p in model.parameters()]

    return [model, optimizer], carry_on


def adam_with_unit_weights(parameters):
    first, *others = parameters
    return optim.QuaternionAdam([{"params": [first], "unit": True}, {"params": others}])


STATEFUL = {
    "layers": partial(evaluating, Layers),
    "networks": partial(evaluating, Networks),
    "qlms": partial(adaptive, filters.QLMS, step=0.01, widely_linear=True, convention="H"),
    "qrls": partial(adaptive, filters.QRLS, regularization=0.01),
    "widely linear qrls": partial(adaptive, filters.QRLS, regularization=0.01, widely_linear=True),
    "affine projection": partial(adaptive, filters.QAffineProjection, order=3, eps=1e-8),
    "adam": partial(optimizing, optim.QuaternionAdam, amsgrad=True),
    "adam on unit quaternions": partial(optimizing, adam_with_unit_weights),
    "muon": partial(optimizing, optim.QuaternionMuon),
    "soap": partial(optimizing, optim.QuaternionSOAP),
}

# These promise to carry on downhill, but not by the same steps, so that their tuning can improve.
SEARCHING = {
    "newton": partial(optimizing, optim.QuaternionNewton),
    "newton, approximate": partial(
        optimizing, optim.QuaternionNewton, mode="approximate", block="auto"
    ),
    "newton, cg on batches": partial(optimizing, optim.QuaternionNewton, 4, solver="cg"),
    "gauss-newton": partial(optimizing, optim.QuaternionNewton, curvature="gauss_newton"),
    "cg": partial(optimizing, optim.QuaternionCG),
}


def classifier():
    head = torch.nn.Linear(4, 3).double()
    return QuaternionClassifier(torch.nn.Sequential(network(), nn.QToReal(), head), 3)


MODULES = {
    "regressor": lambda: QuaternionRegressor(network()),
    "classifier": classifier,
    "filter": lambda: AdaptiveFilterModule(filters.QLMS(2, 1, 2, step=0.01).double()),
    "forecaster": lambda: Forecaster(["a", "b", "c"], [0, 1, 2, 3], [1, 2, 3, 4], taps=2, hidden=1),
}

TRAINED_BY_NEWTON = ("regressor", "classifier", "forecaster")


def batch(name):
    return wave(30, 2, 4), torch.arange(30) % 3 if name == "classifier" else wave(30, 1, 4)


def fit(name, epochs, checkpoint=None):
    fitting = trainer(max_epochs=epochs)
    fitting.fit(MODULES[name](), loader(*batch(name)), ckpt_path=checkpoint)
    return fitting


def whole_modules():
    """For ``torch.save(module)``, which names our private classes and attributes."""
    return {name: build() for name, build in MODULES.items()}


def record(folder):
    folder.mkdir(parents=True)  # an earlier release's files never change
    torch.manual_seed(0)
    states, expected = {}, {}
    for name, build in (STATEFUL | SEARCHING).items():
        parts, carry_on = build()
        carry_on()
        states[name] = copy.deepcopy([part.state_dict() for part in parts])
        if name in STATEFUL:
            expected[name] = carry_on()
    for name in MODULES:
        fit(name, 2).save_checkpoint(folder / f"{name}.ckpt")
        if name not in TRAINED_BY_NEWTON:
            expected[name] = dict(fit(name, 4, folder / f"{name}.ckpt").model.state_dict())
    forecaster = Forecaster.load_from_checkpoint(folder / "forecaster.ckpt")
    expected["forecast"] = forecaster.forecast(wave(5, 4))
    torch.save(whole_modules(), folder / "modules.pt")
    torch.save(states, folder / "states.pt")
    torch.save(expected, folder / "expected.pt")
    for config in (Path(__file__).parents[2] / "configs").glob("*.yaml"):
        shutil.copy(config, folder)
    shutil.copy(surface.STORED, folder)
    with contextlib.chdir(WAVES.parent):  # the report names the file as it was given
        result = compare(WAVES.name, horizon=3, taps=4)
    result.save(folder / "forecast")
    result.model.forecast(WAVES).future.to_csv(folder / "expected_future.csv", index=False)


if __name__ == "__main__":
    record(RELEASES / qtorch.__version__)
