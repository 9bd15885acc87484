"""The ready models."""

from collections.abc import Iterator
from functools import partial

from torch import Tensor

from qtorch import models
from qtorch._cases.case import ANY_WIDTH, STATEFUL, Case, evaluating, indices, instead, layer
from qtorch._cases.equivariant import SERIES
from qtorch._cases.sequences import SOFTMAX

_INDICES = {"refusals": "it takes indices"}
_HALVED = {"named sizes": "torch cannot prove that halving a side rounds as it must over a range"}
_TWO_READS = {"one use": "it reads the entities' table for the queries, and for the candidates"}
_model = partial(layer, slack=3)


class _Loss(models.QuatE):
    def forward(self, triples: Tensor) -> Tensor:
        return self.loss(triples, negatives=triples[:, 0])


class _Heads(models.QuatE):
    def forward(self, triples: Tensor) -> Tensor:
        return self.score_heads(triples[:, 1], triples[:, 2])


def rows() -> Iterator[Case]:
    yield _model("models.QMLP", [(2, 3, 4)], 3, 2, [2])
    images, exempt = [(2, 3, 3, 4)], ANY_WIDTH | _HALVED
    row = {"free": (0, 2, 3), "exempt": exempt | STATEFUL}
    yield _model("models.QResNet", images, 3, widths=[2], activation="tanh", **row)
    yield _model("models.QAutoencoder", images, [2], 1, free=(0, 2, 3), exempt=exempt)
    # The context covers the range of lengths that the exporter is asked for.
    row = {"free": (0, 1), "exempt": _INDICES | SOFTMAX}
    yield _model("models.QLanguageModel", [indices(4, 2, 3)], 5, 2, 2, 1, 3, context=999, **row)

    triples, sizes, exempt = [indices(4, 4, 3)], (5, 4, 2), _INDICES | _TWO_READS
    yield _model("models.QuatE", triples, *sizes, exempt=_INDICES)
    loss = {"normalize": True, "exempt": exempt | SOFTMAX}
    yield _model("models.QuatE loss", triples, _Loss, *sizes, build=instead, **loss)
    heads = {"algebra": "complex", "reciprocal": False, "exempt": exempt}
    yield _model("models.QuatE heads of ComplEx", triples, _Heads, *sizes, build=instead, **heads)

    name, classifier = "models.EquivariantClassifier", partial(_model, kernel_size=3, free=(0, 2))
    yield classifier(name, [SERIES], 3, 4, [2], build=evaluating)
    yield classifier(f"{name} twin", [SERIES], 3, 4, [2], quaternion=False, build=evaluating)
