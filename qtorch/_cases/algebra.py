"""Products, elementary functions, rotations and layouts."""

from collections.abc import Iterator
from typing import Any

from torch import Tensor

import qtorch
from qtorch._cases.case import ANY_WIDTH, NO_OPERAND, Case, op, placed, randn

_QS = [(3, 4)]


def _near_rotations() -> Tensor:
    return 2 * qtorch.to_rotation_matrix(randn(9, 4)) + 0.1 * randn(9, 3, 3)


def _moduli(draw: Any, like: Tensor) -> Tensor:
    return qtorch.abs(placed(draw, like, 9))


def rows() -> Iterator[Case]:
    yield op("mul", [(3, 1, 4), (4, 4)])
    yield op("mul at size", [(2**12 + 3, 4)] * 2, takes={"kernel multiply"})
    for name in (
        *("conj", "abs", "inv", "normalize", "exp", "log", "sqrt", "real", "imag", "to_polar"),
        *("to_rotation_matrix", "to_rotvec", "from_xyzw", "to_xyzw"),
    ):
        yield op(name, _QS)
    yield op("pow", [(3, 4), (3,)])
    yield op("pow whole", _QS, -3)
    yield op("pow by a float", _QS, 1.5)
    yield op("involution", [(3, 4), (4,)])
    yield op("involution named", _QS, "j")
    yield op("pure", [(4, 3)])
    yield op("polar", [(2, 3), (2,), (2,)], call=lambda f, axis, r, angle: f(r, axis, angle))
    yield op("rotate", [(3, 4), (3, 3)])
    yield op("slerp", _QS * 2, 0.3)
    yield op("from_rotation_matrix", [_near_rotations])
    yield op("from_rotvec", [(4, 3)])
    yield op("from_euler", [(4, 3)], "xyz")
    yield op("from_euler two axes", [(3, 2)], "ZX")
    yield op("to_euler", _QS, "xyz")
    yield op("to_euler proper", _QS, "ZXZ")
    yield op("cumprod", [(2, 5, 4)], -1)
    yield op("mean_rotation", [(5, 4), lambda: randn(5).exp()], call=lambda f, q, w: f(q, 0, w))
    yield op("from_blocks", [(2, 12)], 1)
    yield op("to_blocks", [(2, 3, 4)], 0)
    yield op("from_rgb", [(2, 3, 1, 4)], exempt=ANY_WIDTH)
    yield op("to_rgb", [(2, 1, 3, 2, 4)])
    yield op("random_rotation", [(1,)], call=_moduli, exempt=NO_OPERAND)
