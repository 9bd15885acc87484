import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from qtorch.metrics import GeodesicError, PredictionGain, QuaternionMSE
from tests.devices import OneDevice
from tests.oracles import Q, close, randn


def angle(p, q):
    p, q = (Rotation.from_quat(t.numpy(), scalar_first=True) for t in (p, q))
    return (p.inv() * q).magnitude().mean()


ORACLES = {
    QuaternionMSE: lambda p, q: np.mean(np.abs(Q(p) - Q(q)) ** 2),
    PredictionGain: lambda p, q: (
        10 * np.log10(np.sum(np.abs(Q(q)) ** 2) / np.sum(np.abs(Q(p) - Q(q)) ** 2))
    ),
    GeodesicError: angle,
}


@pytest.mark.parametrize("kind", ORACLES)
def test_uneven_batches_add_up(kind):
    metric, preds, target = kind(), randn(10, 4), randn(10, 4) + 1
    for part in (slice(1), slice(1, 1), slice(1, 8)):
        metric.update(preds[part], target[part])
    close(metric(preds[8:], target[8:]), ORACLES[kind](preds[8:], target[8:]))
    close(metric.compute(), ORACLES[kind](preds, target))
    with pytest.raises(ValueError, match="shape of target"):
        metric.update(preds[:, None], target)
    with OneDevice():
        assert kind().to("meta")(preds.to("meta"), target.to("meta")).is_meta


def test_geodesic_error_resolves_tiny_angles():
    p = randn(5, 4)
    q = p + 1e-9 * randn(5, 4)
    assert GeodesicError()(p, -3 * q).item() == pytest.approx(angle(p, q), rel=1e-5)
