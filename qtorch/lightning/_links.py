"""Link prediction in a knowledge graph."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_count, check_range, check_triples
from qtorch.lightning._trained import LRSchedulerCallable, OptimizerCallable, TrainedModule
from qtorch.metrics import HitsAtK, KnownTriples, MeanReciprocalRank
from qtorch.models import QuatE

# Scores against every entity are large, so they are made for this many queries at a time.
_QUERIES = 128
# How many of the best tails a prediction lists.
_ANSWERS = 10


class LinkPredictor(TrainedModule):
    """Trains :class:`~qtorch.models.QuatE` to complete a knowledge graph's triples.

    A batch holds true (head, relation, tail) triples. Training minimises the network's ``loss``,
    and logs it as ``train_loss``.

    Validation ranks each triple's head and tail among all entities, leaving out the other right
    answers. It logs the :class:`~qtorch.metrics.MeanReciprocalRank` as ``val_mrr``, and
    :class:`~qtorch.metrics.HitsAtK` as ``val_hits_at_1``, ``val_hits_at_3`` and ``val_hits_at_10``.
    Ties count as the mean over their orders. Testing logs the same under ``test``. Prediction gives
    the ten best tails for each head and relation, best first, and leaves none out.

    Args:
        network: the embeddings to train.
        optimizer: a function from parameter groups to an optimizer. By default, Adagrad at a
            learning rate of 0.1.
        scheduler: a function from the optimizer to a learning-rate scheduler.
        negatives: how many random entities serve a batch as wrong answers. None takes all.
        n3: the weight of the N3 regulariser, :meth:`~qtorch.models.QuatE.penalty`.
        known: all true triples ``(n, 3)``, which ranking leaves out. By default, the ``triples``
            of the data module, such as :class:`KnowledgeGraphDataModule`.
        scheduler_interval: whether the scheduler steps each ``"epoch"`` or each ``"step"``.
        warmup: in place of a scheduler, the share of the run's steps over which the learning rate
            rises linearly. It then falls linearly, to zero at the end.

    Shape:
        - input: indices ``(batch, 3)``
        - output: scores ``(batch,)``
        - prediction: entities' indices ``(batch, min(10, num_entities))``

    Example:
        >>> import pytorch_lightning as pl
        >>> from qtorch.lightning import LinkPredictor
        >>> ring = torch.tensor([[0, 0, 1], [1, 0, 2], [2, 0, 0]])
        >>> loader = torch.utils.data.DataLoader(ring, 3)
        >>> module = LinkPredictor(qtorch.models.QuatE(3, 1), known=ring)
        >>> trainer = pl.Trainer(
        ...     max_epochs=10, devices=1, logger=False,
        ...     enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
        ... )
        >>> trainer.fit(module, loader, loader)
        >>> trainer.predict(module, loader)[0][:, 0]  # the best tail for each head
        tensor([1, 2, 0])
    """

    network: QuatE

    def __init__(
        self,
        network: QuatE,
        optimizer: OptimizerCallable | None = None,
        scheduler: LRSchedulerCallable | None = None,
        *,
        negatives: int | None = None,
        n3: float = 0.1,
        known: Tensor | None = None,
        scheduler_interval: str = "epoch",
        warmup: float | None = None,
    ) -> None:
        metrics = {"mrr": MeanReciprocalRank(), **{f"hits_at_{k}": HitsAtK(k) for k in (1, 3, 10)}}
        optimizer = optimizer or partial(torch.optim.Adagrad, lr=0.1)
        super().__init__(network, metrics, optimizer, scheduler, scheduler_interval, warmup)
        if not isinstance(network, QuatE):
            raise TypeError(f"network must be a QuatE, got {type(network).__name__}")
        if negatives is not None:
            check_count("negatives", negatives, 1)
        check_range("n3", n3, 0, math.inf)
        if known is not None:
            check_triples(known)
        self._negatives, self._n3, self._given = negatives, n3, known

    def forward(self, triples: Tensor) -> Tensor:
        return self.network(triples)

    def on_validation_start(self) -> None:
        self._index_known_triples()

    def on_test_start(self) -> None:
        self._index_known_triples()

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        triples, negatives = _triples(batch), None
        if self._negatives is not None and self._negatives < self.network.num_entities:
            size = (self._negatives,)
            negatives = torch.randint(self.network.num_entities, size, device=triples.device)
        loss = self.network.loss(triples, negatives, n3=self._n3)
        self._log_loss("train", 0, loss, len(triples))
        return loss

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        count = min(_ANSWERS, self.network.num_entities)
        queries = (part.T[:2] for part in _triples(batch).split(_QUERIES))
        return torch.cat([self.network.score_tails(h, r).topk(count).indices for h, r in queries])

    def _index_known_triples(self) -> None:
        data = getattr(self.trainer, "datamodule", None)
        known = getattr(data, "triples", None) if self._given is None else self._given
        if known is None:
            raise ValueError("filtered ranks need all the true triples: give them as known")
        # In a tuple it is no submodule, so it can come after DDP has wrapped the module.
        self._known = (KnownTriples(known, self.network.num_entities).to(self.device),)

    def _evaluate(self, stage: str, batch: Any, loader: int) -> None:
        (known,) = self._known
        for part in _triples(batch).split(_QUERIES):
            heads, relations, tails = part.T
            # Half precision would round near scores into ties.
            with torch.autocast(self.device.type, enabled=False):
                to_tails = self.network.score_tails(heads, relations)
                to_heads = self.network.score_heads(relations, tails)
            self._score(stage, loader, to_tails, tails, known.tails(heads, relations))
            self._score(stage, loader, to_heads, heads, known.heads(relations, tails))


def _triples(batch: Any) -> Tensor:
    alone = isinstance(batch, tuple | list) and len(batch) == 1
    triples: Tensor = batch[0] if alone else batch
    check_triples(triples)
    return triples
