import itertools
import math
import pickle

import pytest
import torch
from torchmetrics import MetricCollection

from qtorch import metrics
from qtorch.metrics import GeodesicError, HitsAtK, KnownTriples, MeanRank, MeanReciprocalRank
from tests.contract.oracles.learners import ERRORS, RANKINGS, angle
from tests.contract.test_metrics import build, draw
from tests.oracles import close, randn

every_ranking = pytest.mark.parametrize("name", RANKINGS)


def test_geodesic_error_resolves_tiny_angles():
    p = randn(5, 4)
    q = p + 1e-9 * randn(5, 4)
    assert GeodesicError()(p, -3 * q).item() == pytest.approx(angle(p, q), rel=1e-5)


@pytest.mark.parametrize("name", ERRORS)
def test_a_pickle_that_names_the_former_module_loads(name):
    metric, batch = build(name), draw(name, 5)
    metric.update(*batch)
    stored, home = pickle.dumps(metric, 2), f"{type(metric).__module__}\n{name}\n".encode()
    assert home in stored
    loaded = pickle.loads(stored.replace(home, f"qtorch.metrics\n{name}\n".encode()))
    close(loaded.compute(), ERRORS[name](*batch))


@every_ranking
def test_known_answers_are_left_out_but_never_the_target(name):
    (scores, target), known = draw(name, 40), torch.rand(40, 25) < 0.3
    scores[:, 0], scores[:, 1:3], target[:3] = math.inf, -math.inf, torch.arange(3)
    known[5] = True
    before, expected = known.clone(), RANKINGS[name](scores, target, known)
    close(build(name)(scores, target, known), expected)
    assert torch.equal(known, before)
    collection = MetricCollection([build(name)])
    folded = scores.view(4, 10, 25), target.view(4, 10).int()
    close(collection(*folded, known=known.view(4, 10, 25))[name], expected)


@pytest.mark.parametrize("count", [1, 7, 40_943])
def test_equal_scores_get_what_guessing_would(count):
    batch, ranks = (
        (torch.zeros(2, count).double(), torch.tensor([0, count - 1])),
        range(1, count + 1),
    )
    close(MeanReciprocalRank()(*batch), math.fsum(1 / rank for rank in ranks) / count, 1e-13)
    close(HitsAtK(3)(*batch), min(3 / count, 1))
    close(MeanRank()(*batch), sum(ranks) / count)


@pytest.mark.parametrize(
    ("scores", "rank"),
    [
        ([math.nan, 1, -math.inf, 0], 3),
        ([math.nan] * 4, 3),
        ([5, math.nan, 1, math.nan], 2),
        ([math.inf, math.nan, math.nan, 0], 3),
    ],
)
def test_a_nan_never_helps(scores, rank):
    batch = torch.tensor([scores]), torch.tensor([0]), torch.tensor([[False, False, False, True]])
    found = [metric(*batch).item() for metric in (MeanRank(), MeanReciprocalRank(), HitsAtK(1))]
    assert found == pytest.approx([rank, 1 / rank, 0])


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"preds": torch.zeros(2, 3).long()}, TypeError, "preds.*int64"),
        ({"target": torch.zeros(2)}, TypeError, "target.*float32"),
        ({"target": torch.tensor([0, 3])}, IndexError, r"target must be in \[0, 2\], got 3"),
        ({"target": torch.tensor([-1, 0])}, IndexError, "got -1"),
        ({"known": torch.zeros(2, 3)}, TypeError, "known.*float32"),
        ({"known": torch.zeros(3).bool()}, ValueError, r"known.*\(2, 3\).*\(3,\)"),
    ],
)
def test_a_ranking_refuses_and_keeps_its_sums(change, error, message):
    metric, batch = MeanRank(), {"preds": torch.eye(2, 3), "target": torch.tensor([0, 2])}
    metric.update(**batch)
    with pytest.raises(error, match=message):
        metric(**batch | change)
    assert metric.compute() == (1 + 2.5) / 2


def test_hits_refuses_a_k_below_one():
    with pytest.raises(ValueError, match="k must be at least 1"):
        metrics.HitsAtK(0)


@pytest.mark.parametrize("count", [0, 60])
def test_known_triples_equal_a_search(count, device):
    triples = torch.randint(6, (count, 3), dtype=torch.int32)
    triples[:, 1] %= 3  # and the queries go on to a relation that has no triple
    known, facts = KnownTriples(triples, 7).to(device), set(map(tuple, triples.tolist()))
    every = itertools.product(range(7), range(4), range(7))
    expected = torch.tensor([triple in facts for triple in every], device=device).view(7, 4, 7)
    entities, relations = torch.arange(7, device=device), torch.arange(4, device=device)
    assert torch.equal(known.tails(entities[:, None], relations), expected)
    assert torch.equal(known.heads(relations[:, None], entities), expected.permute(1, 2, 0))
    assert known.tails(entities[:0], relations[:0]).shape == (0, 7)
    assert not known.state_dict()


def test_known_triples_refuse_what_would_alias_another_query():
    for triple, message in (([3, 0, 0], "heads"), ([0, -1, 0], "relations"), ([0, 0, 3], "tails")):
        with pytest.raises(IndexError, match=message):
            KnownTriples(torch.tensor([triple]), 3)
    with pytest.raises(ValueError, match=r"last dimension of 3.*\(3, 5\)"):
        KnownTriples(torch.zeros(3, 5).long(), 3)
    with pytest.raises(IndexError, match=r"heads must be in \[0, 2\], got 3"):
        KnownTriples(torch.tensor([[0, 1, 2]]), 3).tails(torch.tensor([3]), torch.tensor([0]))
