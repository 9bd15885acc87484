import pytest
import torch

from qtorch.models import QuatE
from tests.models import references
from tests.models.helpers import fit, shaken
from tests.oracles import close

ALGEBRAS = ("quaternion", "complex", "real")
VARIANTS = [
    {"algebra": algebra, "reciprocal": reciprocal, "normalize": normalize}
    for algebra in ALGEBRAS
    for reciprocal in (True, False)
    for normalize in (False, True)[: 1 + (algebra != "real")]
]
every_variant = pytest.mark.parametrize("options", VARIANTS, ids=str)
TRIPLES = torch.tensor([[[0, 2, 4], [1, 0, 1]], [[3, 1, 0], [0, 2, 2]]])
NEGATIVES = torch.tensor([4, 0, 3, 3])  # with true answers among them, and a repeat


@every_variant
def test_scores_equal_their_definition(options):
    model, entities, relations = shaken(QuatE(5, 3, 2, **options)), torch.arange(5), torch.arange(3)
    of_tail, of_head = references.graph_scores(model)
    close(model(torch.cartesian_prod(entities, relations, entities)), of_tail.flatten())
    close(model(torch.tensor([1, 2, 3])), of_tail[1, 2, 3])
    for candidates, columns in ((None, entities), (NEGATIVES, NEGATIVES)):
        close(model.score_tails(entities[:, None], relations, candidates), of_tail[..., columns])
        heads = model.score_heads(relations[:, None], entities, candidates)
        close(heads, of_head[columns].movedim(0, -1))
    close(model.penalty(TRIPLES), references.graph_penalty(model, TRIPLES))


@every_variant
@pytest.mark.parametrize("negatives", [None, NEGATIVES, NEGATIVES[:1]], ids=["all", "some", "one"])
@pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])
def test_the_loss_and_its_gradients_equal_their_definition(options, negatives, sparse):
    model = shaken(QuatE(5, 3, 2, sparse=sparse, **options))
    loss = model.loss(TRIPLES.int(), negatives, n3=0.3)
    expected, tables = references.graph_loss(model, TRIPLES, negatives, 0.3), [*model.parameters()]
    grads = torch.autograd.grad(loss, tables)
    assert grads[0].is_sparse == (sparse and negatives is not None)
    close(
        [loss, *(g.to_dense() for g in grads)], [expected, *torch.autograd.grad(expected, tables)]
    )


@pytest.mark.parametrize("copies", [1, 3])
def test_a_sample_that_holds_every_entity_alike_gives_the_whole_loss(copies):
    model = shaken(QuatE(5, 3, 2))
    close(model.loss(TRIPLES, torch.arange(5).repeat(copies)), model.loss(TRIPLES))


def test_the_penalty_is_flat_at_zero():
    model = QuatE(5, 3, 2)
    table = torch.nn.init.zeros_(model.entities.weight)
    (first,) = torch.autograd.grad(model.penalty(TRIPLES), table, create_graph=True)
    assert not first.any()
    assert not torch.autograd.grad(first.sum(), table)[0].any()


def test_the_twins_are_torchs_own_with_as_many_weights():
    for algebra in ALGEBRAS:
        model = QuatE(10, 3, 5, algebra=algebra)
        assert sum(p.numel() for p in model.parameters()) == (10 + 2 * 3) * 5 * 4
        assert (type(model.entities) is torch.nn.Embedding) == (algebra != "quaternion")


@pytest.mark.parametrize("algebra", ALGEBRAS)
@pytest.mark.parametrize("negatives", [False, True])
def test_learns_that_a_relation_is_symmetric(algebra, negatives):
    pairs = torch.tensor([[n, 0, n ^ 1] for n in range(40)])
    held_out, seen = pairs[:12:2], torch.cat([pairs[1:12:2], pairs[12:]])
    model = QuatE(40, 1, 4, algebra=algebra)
    fit(model, lambda: model.loss(seen, torch.randint(40, (20,)) if negatives else None), 80, 0.05)
    heads, relations, tails = held_out.T
    assert (model.score_tails(heads, relations).argmax(1) == tails).sum() >= 5


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: QuatE(5, 3, algebra="octonion"), ValueError, "algebra must be one of"),
        (lambda m: QuatE(5, 3, algebra="real", normalize=True), ValueError, "normalize=True"),
        (lambda m: m(torch.zeros(3, 5).long()), ValueError, r"last dimension of 3.*\(3, 5\)"),
        (lambda m: m(TRIPLES.float()), TypeError, "triples.*float32"),
        (lambda m: m(torch.tensor([0, 3, 0])), IndexError, "out of range"),
        (lambda m: m.score_heads(torch.tensor(-1), torch.tensor(0)), IndexError, "out of range"),
        (lambda m: m.score_tails(NEGATIVES, NEGATIVES[:3]), ValueError, "must broadcast"),
        (lambda m: m.loss(TRIPLES, TRIPLES[0]), ValueError, r"negatives must have shape \(n,\)"),
        (lambda m: m.loss(TRIPLES, NEGATIVES[:0]), ValueError, "at least 1"),
        (lambda m: m.loss(TRIPLES, 100), TypeError, "negatives must be a torch.Tensor"),
        (lambda m: m.loss(TRIPLES, n3=-1), ValueError, "n3"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call(QuatE(5, 3, 2))
