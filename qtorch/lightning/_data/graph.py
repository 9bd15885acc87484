"""A knowledge graph's triples."""

from pathlib import Path

import torch
from torch import Tensor

from qtorch.data._download import locate
from qtorch.data._text import WN18RR, read_graph
from qtorch.lightning._data.base import Columns, Splits, StatefulDataModule


class KnowledgeGraphDataModule(StatefulDataModule):
    """Batches of true triples ``(batch, 3)``, as indices, for :class:`LinkPredictor`.

    Entities that occur only in validation or test are kept, and ranked as any other. Checkpoints
    store the names of the entities and relations.

    Args:
        path: a folder or an archive with ``train.txt``, ``valid.txt`` and ``test.txt``. A line is
            a head, a relation and a tail, with tabs between them. By default WN18RR (Dettmers et
            al. 2018) is downloaded to the cache.
        batch_size: triples in a batch.

    Attributes:
        entities: the names, in the order of their indices, after ``setup``.
        relations: the same for the relations.
        num_entities: their number.
        num_relations: their number.
        triples: those of all splits, ``(n, 3)``.

    >>> from qtorch.lightning import KnowledgeGraphDataModule
    >>> data = KnowledgeGraphDataModule("FB15k-237", batch_size=500)
    """

    def __init__(self, path: str | Path | None = None, batch_size: int | None = 1000) -> None:
        super().__init__(batch_size)
        self.path = path

    def prepare_data(self) -> None:
        locate(self.path, WN18RR)

    def load(self) -> Splits:
        names = self._restored.get("entities"), self._restored.get("relations")
        graph = read_graph(locate(self.path, WN18RR), *names)
        self.entities: list[str] = self._kept("entities", graph.entities)
        self.relations: list[str] = self._kept("relations", graph.relations)
        self.num_entities, self.num_relations = len(self.entities), len(self.relations)
        self.triples = torch.cat(list(graph.triples.values()))
        return {split: (triples,) for split, triples in graph.triples.items()}

    def _tabulate(self, outputs: Tensor) -> Columns | None:
        if outputs.ndim != 2 or outputs.is_floating_point():
            return None
        heads, relations, tails = self.splits["test"][0].T.tolist()
        table = {
            "head": [self.entities[n] for n in heads],
            "relation": [self.relations[n] for n in relations],
            "true tail": [self.entities[n] for n in tails],
        }
        for place, answers in enumerate(outputs.T.tolist(), 1):
            table[f"tail {place}"] = [self.entities[n] for n in answers]
        return table
