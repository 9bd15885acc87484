"""The contract's cases for the ready models."""

from functools import partial

import torch

from qtorch import models
from tests.contract.cases import Case
from tests.contract.layer_cases import REAL_INPUT, STATEFUL
from tests.models import references

HALVED = {"named sizes": "torch cannot prove that halving a side rounds as it must over a range"}
TWO_READS = {"one use": "it reads the entities' table for the queries, and for the candidates"}
SOFTMAX = {"reverse over forward": "torch's softmax refuses it"}


class Objective(models.QuatE):
    """QuatE's other methods, as a module's forward."""

    def forward(self, triples):
        return self.loss(triples, negatives=triples[:, 0])


class Heads(models.QuatE):
    def forward(self, triples):
        return self.score_heads(triples[:, 1], triples[:, 2])


def model(name, build, input, oracle, exempt=REAL_INPUT, free=(0,)):
    return Case(f"models.{name}", build, [input], oracle, module=True, exempt=exempt, free=free)


def indices(*shape):
    return lambda: torch.randint(4, shape)


def triple_scores(module, triples):
    return references.graph_scores(module)[0][triples.unbind(-1)]


MODELS = [
    model("QMLP", partial(models.QMLP, 3, 2, [2]), (2, 3, 4), references.mlp, {}),
    model(
        "QResNet",
        partial(models.QResNet, 3, widths=[2], activation="tanh"),
        (2, 3, 3, 4),
        partial(references.resnet, activation=torch.tanh),
        REAL_INPUT | STATEFUL | HALVED,
        (0, 2, 3),
    ),
    model(
        "QAutoencoder",
        partial(models.QAutoencoder, [2], 1),
        (2, 3, 3, 4),
        references.autoencoder,
        REAL_INPUT | HALVED,
        (0, 2, 3),
    ),
    model(
        "QLanguageModel",
        # The context covers the range of lengths that the exporter is asked for.
        partial(models.QLanguageModel, 5, 2, 2, 1, 3, context=999),
        indices(2, 3),
        references.language_model,
        REAL_INPUT | SOFTMAX,
        (0, 1),
    ),
    model("QuatE", partial(models.QuatE, 5, 4, 2), indices(4, 3), triple_scores),
    model(
        "QuatE loss",
        partial(Objective, 5, 4, 2, normalize=True),
        indices(4, 3),
        lambda module, triples: references.graph_loss(module, triples, triples[:, 0]),
        REAL_INPUT | TWO_READS | SOFTMAX,
    ),
    model(
        "QuatE heads of ComplEx",
        partial(Heads, 5, 4, 2, algebra="complex", reciprocal=False),
        indices(4, 3),
        lambda module, t: references.graph_scores(module)[1][:, t[:, 1], t[:, 2]].T,
        REAL_INPUT | TWO_READS,
    ),
]
