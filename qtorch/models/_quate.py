"""Knowledge-graph embedding."""

import math

import torch
from torch import Tensor, nn

from qtorch._core.checks import (
    check_broadcast,
    check_count,
    check_indices,
    check_option,
    check_range,
    check_triples,
)
from qtorch._core.numerics import direction, guarded_sqrt, squared_length, widen
from qtorch.algebra._product import mul
from qtorch.nn import QEmbedding

#: The real components of one number.
_COMPONENTS = {"quaternion": 4, "complex": 2, "real": 1}


class QuatE(nn.Module):
    """Embeds a knowledge graph in quaternions, to score its (head, relation, tail) triples.

    Each entity and each relation is a learned vector of quaternions, as in Zhang et al. (2019).
    With h, r and t the vectors of a triple, ⊗ the Hamilton product and ``t*`` the conjugate::

        score = Σ_n Re(h[n] ⊗ r[n] ⊗ t[n]*)

    Training by :meth:`loss` raises the scores of true triples above those of others.

    Args:
        num_entities: the number of entities.
        num_relations: the number of relations, without their reciprocals.
        embedding_dim: the number of quaternions in a vector.
        algebra: ``"quaternion"``, or a baseline with as many real weights: ``"complex"`` is the
            model ComplEx, with twice as many complex numbers, and ``"real"`` is DistMult.
        reciprocal: whether each relation has a second vector r′ for its reverse direction. Heads
            are then ranked by the score of (t, r′, h). r′ is the second half of the relation's row.
        normalize: whether to scale each number of a relation to modulus 1, as the paper does,
            so that relations only rotate.
        sparse: whether lookups give sparse gradients, as in :class:`torch.nn.Embedding`. With
            ``negatives`` and ``torch.optim.Adagrad``, a step then touches only its own entities.

    Attributes:
        entities: the embedding table of the entities.
        relations: that of the relations.

    Shape:
        - input: indices ``(*, 3)`` of head, relation and tail
        - output: ``(*)``, each tail's score, as :meth:`score_tails` gives it

    Example:
        With the entities i and k and the relation j, i ⊗ j = k but k ⊗ j = −i. So the relation
        holds in one direction only:

        >>> model = qtorch.models.QuatE(2, 1, embedding_dim=1, reciprocal=False)
        >>> _, i, j, k = torch.eye(4).view(4, 1, 1, 4)
        >>> model.load_state_dict({"entities.weight": torch.cat([i, k]), "relations.weight": j})
        <All keys matched successfully>
        >>> model(torch.tensor([[0, 0, 1], [1, 0, 0]])).tolist()
        [1.0, -1.0]
    """

    def __init__(
        self,
        num_entities: int,
        num_relations: int,
        embedding_dim: int = 50,
        *,
        algebra: str = "quaternion",
        reciprocal: bool = True,
        normalize: bool = False,
        sparse: bool = False,
    ) -> None:
        super().__init__()
        check_count("num_entities", num_entities, 1)
        check_count("num_relations", num_relations, 1)
        check_count("embedding_dim", embedding_dim, 1)
        check_option("algebra", algebra, tuple(_COMPONENTS))
        if normalize and algebra == "real":
            raise ValueError("normalize=True would fix each weight of a real relation at 1 or -1")
        self.num_entities, self.num_relations = num_entities, num_relations
        self.algebra, self.reciprocal, self.normalize = algebra, reciprocal, normalize
        embedding, scale = (QEmbedding, 1) if algebra == "quaternion" else (nn.Embedding, 4)
        width = scale * embedding_dim
        self.entities = embedding(num_entities, width, sparse=sparse)
        self.relations = embedding(num_relations, (2 if reciprocal else 1) * width, sparse=sparse)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw small weights: a rare entity gets too few steps to forget large ones."""
        for table in (self.entities, self.relations):
            nn.init.normal_(table.weight, std=1e-3)

    def forward(self, triples: Tensor) -> Tensor:
        check_triples(triples)
        head, tail = self._rows(self.entities, triples[..., ::2]).unbind(-3)
        to_tail, _ = self._relation(triples[..., 1])
        return (self._product(head, to_tail) * tail).sum((-2, -1))

    def score_tails(
        self, heads: Tensor, relations: Tensor, candidates: Tensor | None = None
    ) -> Tensor:
        """Score entities as answers to (head, relation, ?), by one matrix product.

        Args:
            heads: entities' indices ``(*)``.
            relations: relations' indices, which broadcast with them.
            candidates: the entities ``(n,)`` to score for every query. By default, all.

        Returns:
            Scores ``(*, n)``.
        """
        _check_query("heads", heads, relations, candidates)
        return self._score(heads, self._relation(relations)[0], candidates)

    def score_heads(
        self, relations: Tensor, tails: Tensor, candidates: Tensor | None = None
    ) -> Tensor:
        """Score entities as answers to (?, relation, tail), by one matrix product.

        Args:
            relations: relations' indices ``(*)``.
            tails: entities' indices, which broadcast with them.
            candidates: the entities ``(n,)`` to score for every query. By default, all.

        Returns:
            Scores ``(*, n)``.
        """
        _check_query("tails", tails, relations, candidates)
        return self._score(tails, self._relation(relations)[1], candidates)

    def loss(self, triples: Tensor, negatives: Tensor | None = None, *, n3: float = 0.1) -> Tensor:
        """The mean cross-entropy of finding each tail and each head, plus ``n3`` times the penalty.

        Args:
            triples: true triples ``(*, 3)``.
            negatives: entities ``(n,)``, drawn uniformly, that stand for all the wrong answers of
                the whole batch, each for ``num_entities / n`` of them. By default, all are scored.
            n3: the weight of :meth:`penalty`.
        """
        check_triples(triples)
        _check_candidates("negatives", negatives)
        check_range("n3", n3, 0, math.inf)
        ends, relation, answers = self._both_directions(triples)
        queries = self._product(ends, relation).flatten(-2)
        scores = widen(self._against(queries, negatives))
        if negatives is None:
            fit = -scores.log_softmax(-1).gather(-1, answers.long()).mean()
        else:
            # A symmetric relation scores the query's own entity highly, and a random sample would
            # seldom hold it. So the softmax always includes that entity and the true answer, and
            # the sample estimates the sum over all the others.
            given, vectors = answers.flip(0), ends.flatten(-2)
            true, own = (widen(queries * each).sum(-1) for each in (vectors.flip(0), vectors))
            absent = torch.finfo(scores.dtype).min  # -inf throughout would have no gradient
            rest = scores.masked_fill((negatives == answers) | (negatives == given), absent)
            # Counted in a tensor, or a traced graph would hold for one sample size only.
            drawn = torch.ones_like(negatives, dtype=scores.dtype).sum().clamp(min=1)
            rest = rest.logsumexp(-1) + (self.num_entities / drawn).log()
            own = own.masked_fill((given == answers).squeeze(-1), absent)
            fit = -torch.stack([true, own, rest]).log_softmax(0)[0].mean()
        return (fit + n3 * self._n3(ends, relation)).to(ends.dtype)

    def penalty(self, triples: Tensor) -> Tensor:
        """The N3 penalty, a regulariser that sums the cubed moduli of a triple's vectors.

        It is the mean over triples of Σ (|h[n]|³ + |r[n]|³ + |t[n]|³), summed over n. A relation
        and its reciprocal count half each, and with ``normalize`` relations do not count.

        Args:
            triples: indices ``(*, 3)``.
        """
        check_triples(triples)
        ends, relation, _ = self._both_directions(triples)
        return self._n3(ends, relation).to(ends.dtype)

    def extra_repr(self) -> str:
        return f"algebra={self.algebra!r}, reciprocal={self.reciprocal}, normalize={self.normalize}"

    def _rows(self, table: nn.Module, indices: Tensor) -> Tensor:
        """Vectors as ``(*, numbers, components)``."""
        rows: Tensor = table(indices)
        if self.algebra == "quaternion":
            return rows
        return rows.unflatten(-1, (-1, _COMPONENTS[self.algebra]))

    def _relation(self, indices: Tensor) -> tuple[Tensor, Tensor]:
        """The factors that take a head to its tail, and a tail to its head."""
        rows = self._rows(self.relations, indices)
        if self.normalize:
            rows = direction(rows, 0.0).to(rows.dtype)
        if self.reciprocal:
            to_tail, to_head = rows.chunk(2, -2)
            return to_tail, to_head
        # Re(h r t*) = Re(t r* h*)
        return rows, torch.cat([rows[..., :1], -rows[..., 1:]], -1)

    def _both_directions(self, triples: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The given entity's vector, the relation's and the answer, each ``(2, batch, ...)``."""
        triples = triples.reshape(-1, 3)
        given = triples[:, ::2].T
        relation = torch.stack(self._relation(triples[:, 1]))
        return self._rows(self.entities, given), relation, given.flip(0).unsqueeze(-1)

    def _product(self, p: Tensor, q: Tensor) -> Tensor:
        if self.algebra == "quaternion":
            return mul(p, q)
        if self.algebra == "real":
            return p * q
        (a, b), (c, d) = p.unbind(-1), q.unbind(-1)
        return torch.stack([a * c - b * d, a * d + b * c], -1)

    def _score(self, given: Tensor, relation: Tensor, candidates: Tensor | None) -> Tensor:
        queries = self._product(self._rows(self.entities, given), relation)
        return self._against(queries.flatten(-2), candidates)

    def _against(self, queries: Tensor, candidates: Tensor | None) -> Tensor:
        """Re(q t*) is the dot product of the components, so one real product scores them all."""
        rows = self.entities.weight if candidates is None else self.entities(candidates)
        return queries @ rows.flatten(1).T

    def _n3(self, ends: Tensor, relation: Tensor) -> Tensor:
        total = _sum_of_cubes(ends)
        if not self.normalize:
            total = total + _sum_of_cubes(relation) / 2
        return total / ends.shape[1]


def _sum_of_cubes(numbers: Tensor) -> Tensor:
    squares = squared_length(widen(numbers))
    return (squares * guarded_sqrt(squares)).sum()


def _check_query(name: str, given: Tensor, relations: Tensor, candidates: Tensor | None) -> None:
    check_indices(name, given)
    check_indices("relations", relations)
    check_broadcast(name, given.shape, "relations", relations.shape)
    _check_candidates("candidates", candidates)


def _check_candidates(name: str, candidates: Tensor | None) -> None:
    if candidates is not None:
        check_indices(name, candidates)
        if candidates.ndim != 1 or candidates.shape[0] == 0:
            raise ValueError(
                f"{name} must have shape (n,) with n at least 1, got {tuple(candidates.shape)}"
            )
