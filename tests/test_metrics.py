import pytest

from qtorch.metrics import GeodesicError
from tests.contract.test_metrics import angle
from tests.oracles import randn


def test_geodesic_error_resolves_tiny_angles():
    p = randn(5, 4)
    q = p + 1e-9 * randn(5, 4)
    assert GeodesicError()(p, -3 * q).item() == pytest.approx(angle(p, q), rel=1e-5)
