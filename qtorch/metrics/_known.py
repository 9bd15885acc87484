"""The filter of a knowledge graph's ranking metrics."""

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
    """An index of true triples, which gives the ranking metrics their ``known`` masks.

    It holds four integers a triple, and makes a mask only for the batch that it is asked about.
    It moves between devices as any module does, and adds nothing to a state dict.

    Args:
        triples: indices ``(*, 3)`` of head, relation and tail. By convention, those of all splits.
        num_entities: the number of entities, which is the length of a mask.

    >>> known = qtorch.metrics.KnownTriples(torch.tensor([[0, 0, 1], [0, 0, 3], [2, 0, 3]]), 4)
    >>> known.tails(torch.tensor([0]), torch.tensor([0]))
    tensor([[False,  True, False,  True]])
    >>> known.heads(torch.tensor([0]), torch.tensor([3]))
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
        """A mask ``(*, num_entities)`` of the known answers to (head, relation, ?), for ``(*)``."""
        return self._mask(self._to_tails, self._keys("heads", heads, relations))

    def heads(self, relations: Tensor, tails: Tensor) -> Tensor:
        """A mask ``(*, num_entities)`` of the known answers to (?, relation, tail), for ``(*)``."""
        return self._mask(self._to_heads, self._keys("tails", tails, relations))

    def extra_repr(self) -> str:
        return f"{self._to_tails.shape[1]} triples, num_entities={self.num_entities}"

    def _keys(self, name: str, given: Tensor, relations: Tensor) -> Tensor:
        """One integer for each query."""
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
