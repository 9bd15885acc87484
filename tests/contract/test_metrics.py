"""What every metric in ``qtorch.metrics`` promises."""

import pytest
import torch
from torchmetrics import Metric, MetricCollection

from qtorch import metrics
from tests.contract.casts import CASTS, default_dtype
from tests.contract.oracles.learners import ERRORS, RANKINGS, over_ranks
from tests.devices import OneDevice
from tests.oracles import close, randn

ORACLES = ERRORS | RANKINGS
NAMES = [name for name in metrics.__all__ if issubclass(getattr(metrics, name), Metric)]
every_metric = pytest.mark.parametrize("name", NAMES)


def build(name):
    return getattr(metrics, name)()


def draw(name, rows, scale=1, dtype=torch.float64):
    """A batch of (preds, target). Scores are rounded, so that some tie."""
    if name in RANKINGS:
        return (scale * (3 * randn(rows, 25)).round()).to(dtype), torch.randint(25, (rows,))
    return (scale * randn(rows, 4)).to(dtype), (scale * (randn(rows, 4) + 1)).to(dtype)


@every_metric
def test_uneven_batches_add_up(name):
    metric, (preds, target) = build(name), draw(name, 10)
    for part in (slice(1), slice(1, 1), slice(1, 8)):
        metric.update(preds[part], target[part])
    close(metric(preds[8:], target[8:]), ORACLES[name](preds[8:], target[8:]))
    for call in (metric, metric.update):
        with pytest.raises(ValueError, match="shape of target"):
            call(preds[:, None], target)
    close(metric.compute(), ORACLES[name](preds, target))
    with OneDevice():
        assert build(name).to("meta")(preds.to("meta"), target.to("meta")).is_meta


@pytest.mark.parametrize("name", [name for name in NAMES if build(name).is_differentiable])
def test_derivatives_are_right_after_earlier_batches(name):
    inputs = randn(3, 4).requires_grad_(), randn(3, 4).requires_grad_()
    assert torch.autograd.gradcheck(build(name), inputs, check_forward_ad=True, fast_mode=True)


@every_metric
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_units(name, dtype):
    for a, b in ((1e-10, 1e-10), (1e10, 1e10), (1e-10, 1), (1e10, 1), (1, 1e-10), (1, 1e10)):
        preds, target = draw(name, 9, a, dtype)[0], draw(name, 9, b, dtype)[1]
        rounding = 1e-13 if name == "PredictionGain" else 0  # of a ratio near 1
        expected = pytest.approx(ORACLES[name](preds, target), rel=1e-5, abs=rounding)
        assert build(name)(preds, target).item() == expected


def set_dtype(parent):
    parent[0].set_dtype(torch.bfloat16)


@every_metric
@pytest.mark.parametrize("cast", [*CASTS.values(), set_dtype], ids=[*CASTS, "set_dtype"])
def test_sums_keep_their_width(name, cast):
    preds, target = draw(name, 1031, 200, torch.bfloat16)
    with default_dtype(torch.bfloat16):
        metric = build(name)
        cast(torch.nn.Sequential(metric))
        for part in zip(preds.split(257), target.split(257), strict=True):
            metric.update(*part)
            cast(torch.nn.Sequential(metric))
        assert metric.compute().item() == pytest.approx(ORACLES[name](preds, target), rel=1e-6)


@every_metric
def test_sums_that_were_stored_narrow_widen_again(name):
    metric, (preds, target) = build(name), draw(name, 1031)
    metric.persistent(True)
    metric.load_state_dict({k: v.bfloat16() for k, v in metric.state_dict().items()}, assign=True)
    metric.update(preds, target)
    close(metric.compute(), ORACLES[name](preds, target))


def test_a_collection_does_not_merge_metrics_that_agree_on_the_first_batch():
    collection = MetricCollection({name: build(name) for name in ERRORS})
    preds, target = randn(2, 6, 4)
    preds[:3] = target[:3]
    collection.update(preds[:3], target[:3])
    collection.update(preds[3:], target[3:])
    for name, value in collection.compute().items():
        close(value, ORACLES[name](preds, target))


def test_a_collection_does_not_merge_rankings_that_agree_on_the_first_batch():
    members = {name: build(name) for name in RANKINGS} | {"first": metrics.HitsAtK(1)}
    collection, (scores, target) = MetricCollection(members), draw("MeanRank", 20)
    scores[0, target[0]] = 99
    collection.update(scores[:1], target[:1])
    collection.update(scores[1:], target[1:])
    oracles = RANKINGS | {"first": over_ranks(lambda ranks: ranks == 1)}
    for name, value in collection.compute().items():
        close(value, oracles[name](scores, target))


@every_metric
def test_ranks_add_up(name):
    """torchmetrics gathers each state in turn through ``dist_sync_fn``."""
    mine, theirs, (preds, target) = build(name), build(name), draw(name, 10)
    mine.update(preds[:3], target[:3])
    theirs.update(preds[3:], target[3:])
    states = iter(theirs.metric_state.values())
    mine.sync(lambda state, group: [state, next(states)], distributed_available=lambda: True)
    close(type(mine).compute(mine), ORACLES[name](preds, target))
