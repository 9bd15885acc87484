"""What every metric in ``qtorch.metrics`` promises."""

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation
from torchmetrics import MetricCollection

from qtorch import metrics
from tests.contract.casts import CASTS, default_dtype
from tests.devices import OneDevice
from tests.oracles import Q, close, randn


def angle(p, q):
    p, q = (Rotation.from_quat(t.detach().double().numpy(), scalar_first=True) for t in (p, q))
    return (p.inv() * q).magnitude().mean()


ORACLES = {
    "QuaternionMSE": lambda p, q: np.mean(np.abs(Q(p) - Q(q)) ** 2),
    "PredictionGain": lambda p, q: (
        10 * np.log10(np.sum(np.abs(Q(q)) ** 2) / np.sum(np.abs(Q(p) - Q(q)) ** 2))
    ),
    "GeodesicError": angle,
}
every_metric = pytest.mark.parametrize("name", metrics.__all__)


def build(name):
    return getattr(metrics, name)()


@every_metric
def test_uneven_batches_add_up(name):
    metric, preds, target = build(name), randn(10, 4), randn(10, 4) + 1
    for part in (slice(1), slice(1, 1), slice(1, 8)):
        metric.update(preds[part], target[part])
    close(metric(preds[8:], target[8:]), ORACLES[name](preds[8:], target[8:]))
    close(metric.compute(), ORACLES[name](preds, target))
    with pytest.raises(ValueError, match="shape of target"):
        metric.update(preds[:, None], target)
    with OneDevice():
        assert build(name).to("meta")(preds.to("meta"), target.to("meta")).is_meta


@every_metric
def test_derivatives_are_right_after_earlier_batches(name):
    inputs = randn(3, 4).requires_grad_(), randn(3, 4).requires_grad_()
    assert torch.autograd.gradcheck(build(name), inputs, check_forward_ad=True, fast_mode=True)


@every_metric
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_units(name, dtype):
    for a, b in ((1e-10, 1e-10), (1e10, 1e10), (1e-10, 1), (1e10, 1), (1, 1e-10), (1, 1e10)):
        preds, target = (a * randn(9, 4)).to(dtype), (b * randn(9, 4)).to(dtype)
        rounding = 1e-13 if name == "PredictionGain" else 0  # of a ratio near 1
        expected = pytest.approx(ORACLES[name](preds, target), rel=1e-5, abs=rounding)
        assert build(name)(preds, target).item() == expected


def set_dtype(parent):
    parent[0].set_dtype(torch.bfloat16)


@every_metric
@pytest.mark.parametrize("cast", [*CASTS.values(), set_dtype], ids=[*CASTS, "set_dtype"])
def test_sums_keep_their_width(name, cast):
    preds, target = (200 * randn(2, 1031, 4)).bfloat16()
    with default_dtype(torch.bfloat16):
        metric = build(name)
        cast(torch.nn.Sequential(metric))
        for part in zip(preds.split(257), target.split(257), strict=True):
            metric.update(*part)
            cast(torch.nn.Sequential(metric))
        assert metric.compute().item() == pytest.approx(ORACLES[name](preds, target), rel=1e-6)


@every_metric
def test_sums_that_were_stored_narrow_widen_again(name):
    metric, preds, target = build(name), randn(1031, 4), randn(1031, 4)
    metric.persistent(True)
    metric.load_state_dict({k: v.bfloat16() for k, v in metric.state_dict().items()}, assign=True)
    metric.update(preds, target)
    close(metric.compute(), ORACLES[name](preds, target))


def test_a_collection_does_not_merge_metrics_that_agree_on_the_first_batch():
    collection = MetricCollection({name: build(name) for name in metrics.__all__})
    preds, target = randn(2, 6, 4)
    preds[:3] = target[:3]
    collection.update(preds[:3], target[:3])
    collection.update(preds[3:], target[3:])
    for name, value in collection.compute().items():
        close(value, ORACLES[name](preds, target))
