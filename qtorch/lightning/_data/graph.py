"""A knowledge graph's triples."""

import warnings
from pathlib import Path

import torch
from torch import Tensor

from qtorch.data._download import locate
from qtorch.data._text import WN18RR, read_graph
from qtorch.lightning._data.base import Columns, Splits, StatefulDataModule


class KnowledgeGraphDataModule(StatefulDataModule):
    r"""A knowledge graph's true (head, relation, tail) triples, for :class:`LinkPredictor`.

    A batch is a tuple of one tensor, the triples' indices ``(batch, 3)``. Entities that occur only
    in validation or test are kept, and ranked as any other. A triple that is trained on is left
    out of validation and test. Checkpoints store those triples, and the names of the entities and
    relations.

    Args:
        path: a folder or an archive with ``train.txt``, ``valid.txt`` and ``test.txt``. A line is
            a head, a relation and a tail, with tabs between them. By default WN18RR, the WordNet
            graph of Dettmers et al. (2018), is downloaded to the cache.
        batch_size: triples in a batch. None makes each split one batch.

    Attributes:
        entities: the entities' names, in the order of their indices, after ``setup``.
        relations: the same for the relations.
        num_entities: the number of entities.
        num_relations: the number of relations.
        triples: the triples of all splits, ``(n, 3)``.

    Example:
        >>> import pathlib, tempfile
        >>> from qtorch.lightning import KnowledgeGraphDataModule
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "train.txt").write_text("cat\teats\tcod\ncod\teats\tbug")
        ...     data = KnowledgeGraphDataModule(folder)
        ...     data.setup()
        >>> data.entities, data.triples.tolist()
        (['bug', 'cat', 'cod'], [[1, 0, 2], [2, 0, 0]])
    """

    def __init__(self, path: str | Path | None = None, batch_size: int | None = 1000) -> None:
        super().__init__(batch_size)
        self.path = path

    def prepare_data(self) -> None:
        locate(self.path, WN18RR)

    def load(self) -> Splits:
        """Read the triples, downloading them if need be, and return their splits."""
        names = self._restored.get("entities"), self._restored.get("relations")
        graph = read_graph(locate(self.path, WN18RR), *names)
        self.entities: list[str] = self._remember("entities", graph.entities)
        self.relations: list[str] = self._remember("relations", graph.relations)
        self.num_entities, self.num_relations = len(self.entities), len(self.relations)
        self.triples = torch.cat(list(graph.triples.values()))
        steps = self.triples.new_tensor(
            [self.num_relations * self.num_entities, self.num_entities, 1]
        )
        keys = {split: (triples * steps).sum(1) for split, triples in graph.triples.items()}
        trained = torch.cat([keys["train"], steps.new_tensor(self._restored.get("trained", []))])
        self._state["trained"] = trained.unique().tolist()
        splits: Splits = {"train": (graph.triples["train"],)}
        for split in ("val", "test"):
            seen = torch.isin(keys[split], trained)
            if seen.any():
                warnings.warn(
                    f"{int(seen.sum())} of the {len(seen)} {split} triples are also trained on, "
                    "and so are not scored",
                    stacklevel=2,
                )
            splits[split] = (graph.triples[split][~seen],)
        return splits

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
