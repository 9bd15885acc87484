"""Muon and SOAP on whole models, and in other libraries' training loops."""

import copy
from functools import partial

import pytest
import torch
from torch.nn import functional as F

from qtorch import interop, models, nn
from qtorch.lightning import QuaternionClassifier
from qtorch.optim import QuaternionAdam, QuaternionMuon, QuaternionSOAP, param_groups
from tests.lightning.helpers import loader, trainer
from tests.optim.helpers import run, vector
from tests.oracles import close

both = pytest.mark.parametrize("kind", [QuaternionMuon, QuaternionSOAP])


class Medley(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding, self.conv = nn.QEmbedding(6, 2), nn.QConv1d(2, 4, 3, padding=1)
        self.norm, self.lstm = nn.QBatchNorm1d(4, whiten=True), nn.QLSTM(4, 2, batch_first=True)
        self.attention = nn.QMultiheadAttention(2, 2, batch_first=True)
        self.mixer, self.output = torch.nn.Linear(8, 8), torch.nn.Linear(8, 4)

    def forward(self, tokens):
        x = self.norm(self.conv(self.embedding(tokens).transpose(1, 2))).transpose(1, 2)
        x = self.lstm(x)[0]
        return self.output(self.mixer((x + self.attention(x, x, x)[0]).mean(1).flatten(1)))


def data():
    tokens = torch.randint(6, (16, 5))
    return tokens, tokens[:, 0] % 4


def adams_share(model):
    others = {p for g in param_groups(model, roles=True) if not g["matrix"] for p in g["params"]}
    return {name for name, p in model.named_parameters() if p in others}


def test_roles_set_embeddings_norms_and_real_heads_apart():
    expected = {"embedding.weight", "norm.weight", "norm.bias", "output.weight", "output.bias"}
    assert adams_share(Medley()) == expected
    assert adams_share(models.QMLP(2, 2)) == set()
    real = torch.nn.Sequential(torch.nn.Linear(8, 8))
    assert adams_share(interop.to_quaternion(real, weights="fresh")) == set()
    assert all("matrix" not in group for group in param_groups(Medley()))


def test_roles_follow_ties_names_and_parametrizations():
    layers = {name: torch.nn.Linear(3, 3, False) for name in ("tied", "lm_head", "hidden", "last")}
    model = torch.nn.ModuleDict(layers | {"words": torch.nn.Embedding(3, 3)})
    model.words.weight = model.tied.weight
    torch.nn.utils.parametrizations.spectral_norm(model.last)
    assert adams_share(model) == {
        "tied.weight",
        "lm_head.weight",
        "last.parametrizations.weight.original",
    }


@both
@pytest.mark.parametrize("autocast", [False, True])
def test_trains_every_kind_of_layer_from_plain_parameters(kind, autocast, device):
    model, (tokens, labels) = Medley().to(device), (t.to(device) for t in data())
    before = copy.deepcopy(model)

    @torch.autocast(device, torch.bfloat16, enabled=autocast)
    def loss():
        return F.cross_entropy(model(tokens), labels)

    losses = run(kind(model.parameters(), lr=0.03), loss, 25)
    assert losses[-1] < losses[0] / 3
    assert not any(map(torch.equal, model.parameters(), before.parameters()))


@both
def test_lightning_gives_it_roles_and_resumes_bit_for_bit(kind, tmp_path):
    batches, ends = loader(*data(), batch_size=4), []

    def fit(epochs, **options):
        torch.manual_seed(1)
        module = QuaternionClassifier(Medley(), 4, partial(kind, lr=0.01))
        fitter = trainer(max_epochs=epochs, accumulate_grad_batches=2, gradient_clip_val=0.5)
        fitter.fit(module, batches, **options)
        ends.append(vector(module))
        return fitter

    first = fit(2)
    groups = [(g["quaternion"], g["matrix"]) for g in first.optimizers[0].param_groups]
    assert groups == [(True, True), (True, False), (False, True), (False, False)]
    first.save_checkpoint(tmp_path / "half.ckpt")
    fit(5, ckpt_path=tmp_path / "half.ckpt")
    fit(5)
    assert torch.equal(ends[1], ends[2])


def test_lightning_gives_other_optimizers_the_groups_that_their_checkpoints_have():
    optimizer = QuaternionClassifier(Medley(), 4, QuaternionAdam).configure_optimizers()
    assert [group["quaternion"] for group in optimizer.param_groups] == [True, False]


@both
@pytest.mark.slow
def test_hugging_faces_trainer_runs_and_resumes(kind, tmp_path):
    transformers = pytest.importorskip("transformers")
    rows = [{"tokens": t, "labels": label} for t, label in zip(*data(), strict=True)]

    class WithLoss(Medley):
        def forward(self, tokens, labels):
            return {"loss": F.cross_entropy(super().forward(tokens), labels)}

    def train(**options):
        torch.manual_seed(1)
        model = WithLoss()
        arguments = transformers.TrainingArguments(
            tmp_path,
            per_device_train_batch_size=4,
            max_steps=24,
            save_steps=4,
            use_cpu=True,
            report_to=[],
            disable_tqdm=True,
        )
        optimizer = kind(param_groups(model, roles=True), lr=0.03)
        fitter = transformers.Trainer(
            model, arguments, train_dataset=rows, optimizers=(optimizer, None)
        )
        return fitter.train(**options).training_loss, vector(model)

    loss, weights = train()
    assert loss < 1.3  # chance is ln 4
    close(train(resume_from_checkpoint=str(tmp_path / "checkpoint-16"))[1], weights, 0)
