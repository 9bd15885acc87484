"""The true triples that a knowledge graph's ranking metrics leave out."""

import torch
from torch import Tensor, nn

from qtorch._core.checks import (
    check_below,
    check_broadcast,
    check_count,
    check_indices,
    check_triples,
)


class KnownTriples(nn.Module):
    """An index of a knowledge graph's true triples, for filtered ranking.

    A query such as (head, relation, ?) often has several right answers, and ranking one of them
    below another is no mistake. :meth:`tails` and :meth:`heads` mark all the right answers, in the
    ``known`` mask that :class:`MeanReciprocalRank` and the other ranking metrics take.

    It holds four integers for each triple, and makes a mask only for the batch it is asked about.
    It moves between devices as any module does, and adds nothing to a state dict.

    Args:
        triples: the indices of head, relation and tail. By convention, those of all splits.
        num_entities: the number of entities, which is the length of a mask.

    Shape:
        - triples: ``(*, 3)``
        - a query's two arguments: indices that broadcast to one shape ``(*)``
        - its mask: bool, ``(*, num_entities)``

    Example:
        >>> known = qtorch.metrics.KnownTriples(torch.tensor([[0, 0, 1], [0, 0, 3], [2, 0, 3]]), 4)
        >>> known.tails(torch.tensor([0]), torch.tensor([0]))  # (0, 0, ?) has the answers 1 and 3
        tensor([[False,  True, False,  True]])
        >>> known.heads(torch.tensor([0]), torch.tensor([3]))  # (?, 0, 3) has 0 and 2
        tensor([[ True, False,  True, False]])
    """

    _to_tails: Tensor
    _to_heads: Tensor

    def __init__(self, triples: Tensor, num_entities: int) -> None:
        super().__init__()
        check_triples(triples)
        check_count("num_entities", num_entities, 1)
        self.num_entities = num_entities
        heads, relations, tails = triples.reshape(-1, 3).long().unbind(-1)
        for name, keys, answers in (
            ("_to_tails", self._keys("heads", heads, relations), tails),
            ("_to_heads", self._keys("tails", tails, relations), heads),
        ):
            keys, order = keys.sort()
            self.register_buffer(name, torch.stack([keys, answers[order]]), persistent=False)

    def tails(self, heads: Tensor, relations: Tensor) -> Tensor:
        """A mask ``(*, num_entities)`` of the known answers to (head, relation, ?).

        Args:
            heads: entities' indices ``(*)``.
            relations: relations' indices, which broadcast with them.
        """
        return self._mask(self._to_tails, self._keys("heads", heads, relations))

    def heads(self, relations: Tensor, tails: Tensor) -> Tensor:
        """A mask ``(*, num_entities)`` of the known answers to (?, relation, tail).

        Args:
            relations: relations' indices ``(*)``.
            tails: entities' indices, which broadcast with them.
        """
        return self._mask(self._to_heads, self._keys("tails", tails, relations))

    def extra_repr(self) -> str:
        return f"{self._to_tails.shape[1]} triples, num_entities={self.num_entities}"

    def _keys(self, name: str, given: Tensor, relations: Tensor) -> Tensor:
        """One integer for each query, from its relation and its given entity."""
        check_indices(name, given)
        check_indices("relations", relations)
        check_broadcast(name, given.shape, "relations", relations.shape)
        check_below(name, given, self.num_entities)
        check_below("relations", relations, torch.iinfo(torch.int64).max // self.num_entities)
        return relations.long() * self.num_entities + given

    def _mask(self, index: Tensor, queries: Tensor) -> Tensor:
        (keys, answers), wanted = index, queries.flatten()
        first = torch.searchsorted(keys, wanted)
        counts = torch.searchsorted(keys, wanted, right=True) - first
        # A query's answers are a run of the sorted index. Lay all those runs end to end.
        rows = torch.repeat_interleave(counts)
        shifts = first - (counts.cumsum(0) - counts)
        places = torch.arange(len(rows), device=rows.device) + shifts[rows]
        mask = keys.new_zeros(len(wanted), self.num_entities, dtype=torch.bool)
        mask[rows, answers[places]] = True
        return mask.view(*queries.shape, self.num_entities)
