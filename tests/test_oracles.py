"""The oracles' stand-in for numpy-quaternion, and what happens where a package is missing."""

import numpy as np
import pytest

from tests import optional, plain_quaternion

FORMULAS = {
    "product": lambda p, q: p[:, None] * q,
    "sums": lambda p, q: (1 - p + 2 * q).sum() - q / 3,
    "quotients": lambda p, q: p / q + 2 / p[0],
    "conjugate and modulus": lambda p, q: -p.conj() * np.abs(q),
    "powers": lambda p, q: p**-3 + q ** np.linspace(0, 2, len(q)),
    "functions": lambda p, q: np.exp(p) + np.log(q) + np.sqrt(q),
    "running product": lambda p, _: np.multiply.accumulate(p),
}


@pytest.mark.parametrize("name", FORMULAS)
def test_the_plain_quaternions_are_numpy_quaternions(name):
    operands = np.random.default_rng(0).normal(size=(2, 6, 4))
    operands[:, -1] = 2, 0, 0, 0
    plain, theirs = (
        module.as_float_array(FORMULAS[name](*module.from_float_array(operands)))
        for module in (plain_quaternion, optional.optional("quaternion"))
    )
    np.testing.assert_allclose(plain, theirs, atol=1e-12)


def test_only_a_missing_optional_package_excuses_an_error(monkeypatch):
    monkeypatch.setattr(optional, "MISSING", {"roma"})
    wrapped = ValueError()
    wrapped.__cause__ = ModuleNotFoundError(name="roma.utils")
    assert optional.lacked_by(wrapped) == "roma"
    assert optional.lacked_by(ModuleNotFoundError(name="pooch")) is None
    assert optional.lacked_by(ModuleNotFoundError(name="qtorch.absent")) is None
    with pytest.raises(pytest.skip.Exception, match="needs roma"):
        optional.optional("roma").quat_product()
