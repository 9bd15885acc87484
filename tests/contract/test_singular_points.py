"""At each op's special points, a derivative is right or NaN, never finite and wrong.

Derivatives are taken along a line through the point, and compared with differences in float64.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from torch.autograd import forward_ad

import qtorch
from qtorch import calculus, linalg
from qtorch._cases.calculus import bowl
from qtorch._cases.linalg import hermitian
from qtorch.nn import functional
from tests import oracles as ref
from tests.contract.cases import OP_NAMES, flat

#: Ops with no special points, and why.
REGULAR = {
    "is a polynomial": """mul conj real imag pure from_xyzw to_xyzw from_blocks to_blocks from_rgb
        to_rgb linalg.matmul linalg.adjoint linalg.to_real linalg.from_real linalg.to_complex
        linalg.from_complex calculus.augment calculus.deaugment linalg.sparse_mm""",
    "is a polynomial in sines and cosines": "from_euler",
    "is as smooth as the user's function": """calculus.grad calculus.jacobian calculus.hessian
        calculus.augmented_hessian calculus.hvp calculus.taylor autograd.GHRFunction""",
}

# A mode lists its derivatives from the innermost: R is reverse and F is forward.
FIRST, SECOND = ("R", "F"), ("RR", "RF", "FR", "FF")
EVERY = (*FIRST, *SECOND, "RRR")


@dataclass
class Point:
    #: The public name below ``qtorch``, then a description after a space.
    name: str
    function: Callable
    at: torch.Tensor
    #: The modes that must give the right value. The others may give NaN instead.
    right: tuple = EVERY
    #: How far the function is smooth around the point, roughly.
    reach: float = 1.0


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def q(*components):
    return torch.tensor([*components, 0, 0, 0, 0][:4], dtype=torch.float64)


def unitary(n, seed):
    skew = randn(n, n, 4, seed=seed)
    return ref.from_real_form(torch.linalg.matrix_exp(ref.real_form(skew - ref.adjoint(skew))))


def diagonal(values, m=3, n=3):
    matrix = torch.zeros(m, n, dtype=torch.float64)
    matrix.diagonal().copy_(torch.tensor(values, dtype=torch.float64))
    return ref.scalar(matrix)


def turned(values, m=3, n=3, seeds=(1, 2)):
    left, right = unitary(m, seeds[0]), unitary(n, seeds[1])
    return ref.matmul(left, diagonal(values, m, n), ref.adjoint(right))


def power(t):
    return lambda x: qtorch.pow(x, t)


def slerp(x, **options):
    return qtorch.slerp(x[0], x[1], 0.3, **options)


def turn_about(axis, angle):
    skew = torch.linalg.cross(torch.eye(3).double(), (axis / axis.norm()).expand(3, 3))
    return torch.linalg.matrix_exp(angle * skew)


def either_sign(m):
    found = qtorch.from_rotation_matrix(m)
    return found[:, None] * found


def euler(order):
    return lambda x: qtorch.to_euler(x, order)


def through_euler(order):
    return lambda x: qtorch.to_rotation_matrix(qtorch.from_euler(qtorch.to_euler(x, order), order))


def mean(x):
    return qtorch.mean_rotation(x, 0)


LOCKS = {"xyz": q(0.6, 0.3, 0.6, -0.3), "ZXZ": q(0.6, 0, 0, 0.8), "yxy": q(0, 0.6, 0, 0.8)}
P = randn(4, seed=3) / randn(4, seed=3).norm()
NEAR_ONE = {f"{v:g} off the reals": q(1, 0.6 * v, 0, 0.8 * v) for v in (0, 1e-30, 0.063)}
ELEMENTARY = {
    "abs": qtorch.abs,
    "inv": qtorch.inv,
    "normalize": qtorch.normalize,
    "log": qtorch.log,
    "sqrt": qtorch.sqrt,
    "pow 0.3": power(0.3),
    "pow -2.0": power(-2.0),
    "to_rotvec": qtorch.to_rotvec,
    "to_rotation_matrix": qtorch.to_rotation_matrix,
    "involution": lambda x: qtorch.involution(P.to(x), x),
    "rotate": lambda x: qtorch.rotate(x, P[1:].to(x)),
}
ALGEBRA = [
    *(
        Point(f"{name} {place}", function, x)
        for name, function in (ELEMENTARY | {"exp": qtorch.exp}).items()
        for place, x in NEAR_ONE.items()
    ),
    *(
        Point(f"{name} at size {size:g}", function, q(0.5, -0.3, 0.4, 0.7) * size, reach=size)
        for name, function in ELEMENTARY.items()
        for size in (1e-8, 1e8)
    ),
    *(Point(f"{n} at i", f, q(0, 1)) for n, f in ELEMENTARY.items() if n != "to_rotvec"),
    *(Point(f"exp at {x.tolist()}", qtorch.exp, x) for x in (q(0), q(-1), q(0, math.pi))),
    *(
        Point(f"pow {t!r} at {x.tolist()}", power(t), x)
        for t in (2, 0.0, 1.0, 2.0, 3.0, -1.0)
        for x in (q(0), q(1e-9, 1e-9), q(-1), q(-1, 1e-7))
        if t >= 0 or x[0] < 0
    ),
    Point("pow 4.0 at 0", lambda x: qtorch.pow(x, 4.0) + x, q(0), (*FIRST, "RR", "RF")),
    Point("pow in its exponent", lambda x: qtorch.pow(x[:4], x[4]), torch.cat([q(1), q(2)[:1]])),
    Point("polar at 0", lambda x: qtorch.polar(x[0], x[1:4], x[4]), torch.zeros(5).double()),
    Point("to_polar at i", qtorch.to_polar, q(0, 1)),
    Point("to_polar near the reals", lambda x: qtorch.to_polar(x)[1], q(-1, 1e-4), reach=1e-4),
    Point("to_rotvec at -1", qtorch.to_rotvec, q(-1)),
    Point(
        "to_rotvec at a half turn",
        lambda x: qtorch.from_rotvec(qtorch.to_rotvec(x)).square(),
        q(0, 1),
    ),
    *(Point(f"from_rotvec at {a:.3g}", qtorch.from_rotvec, q(a)[:3]) for a in (0, 1e-20, math.pi)),
    Point("to_euler at no turn", euler("xyz"), q(1)),
    Point("to_euler at a half turn", through_euler("xyz"), q(0, 1)),
    *(Point(f"to_euler {o} at gimbal lock", through_euler(o), x, ()) for o, x in LOCKS.items()),
    *(
        Point(f"to_euler {o} near gimbal lock", euler(o), x + 1e-3 * P, reach=3e-4)
        for o, x in LOCKS.items()
    ),
    *(
        Point(f"cumprod with {name}", lambda x: qtorch.cumprod(x, 0), torch.stack(factors))
        for name, factors in {"a zero": [P, q(0), P, -P, P], "two zeros": [q(0), P, q(0)]}.items()
    ),
    *(
        Point(f"mean_rotation {name}", mean, torch.stack(rotations))
        for name, rotations in {
            "at no turn": [q(1)] * 3,
            "of one": [P],
            "of equals": [P, -P, 2 * P],
            "of two": [P, P + q(0, 0.5)],
            "with three equal lesser eigenvalues": [q(1), q(1), *torch.eye(4).double()],
        }.items()
    ),
    Point(
        "mean_rotation near a tie",
        mean,
        torch.stack([q(1), q(0.01, 1)]),
        reach=3e-3,
    ),
    Point("slerp between equal ends", slerp, torch.stack([P, P])),
    Point("slerp between opposite ends", slerp, torch.stack([P, -P])),
    *(
        Point(f"from_rotation_matrix {name}", either_sign, m)
        for name, m in {
            "at no turn": torch.eye(3).double(),
            "at a half turn": torch.diag(q(1, -1, -1)[:3]),
            "at an oblique half turn": turn_about(q(1, -1, 1)[:3], math.pi),
            "at a doubled rotation": 2 * turn_about(P[1:], 2),
            "with noise": turn_about(P[1:], 2) + 0.1 * randn(3, 3),
        }.items()
    ),
    Point(
        "from_rotation_matrix far from a rotation",
        either_sign,
        turn_about(P[1:], 2) @ torch.diag(q(30, 1, 0.5)[:3]) @ turn_about(P[:3], 1),
    ),
]


def product(left, values, right):
    k = values.shape[-1]
    return linalg.matmul(left[..., :k, :] * values[..., None, :, None], right[..., :k, :, :])


def of_eigenvalues(function, count=None):
    def apply(a):
        values, vectors = linalg.eigh(hermitian(a))
        values, vectors = values.flip(-1)[..., :count], vectors.flip(-2)
        return product(vectors, function(values), linalg.adjoint(vectors))

    return apply


def of_singular_values(function, count=None, full=False):
    def apply(a):
        u, values, vh = linalg.svd(a, full)
        return product(u, function(values[..., :count]), vh)

    return apply


def two_functions(a):
    values, vectors = linalg.eigh(hermitian(a))
    return [product(vectors, f(values), linalg.adjoint(vectors)) for f in (torch.sin, torch.exp)]


def norm(order):
    return lambda a: linalg.matrix_norm(a, order)


def least_squares(**options):
    b = randn(4, 2, 4)
    return lambda a: linalg.lstsq(a, b[: len(a)].to(a), **options)[:2]


GAPS = (0, 1e-14, 1e-8, 1e-6, 1e-4, 1e-2)
TIES = {
    "identity": diagonal([1, 1, 1]),
    "zero": diagonal([0, 0, 0]),
    "rank one": diagonal([1, 0, 0]),
    "turned rank two": turned([2, 1, 0], seeds=(1, 1)),
    "one of a batch": torch.stack([turned([3, 2, 1], seeds=(1, 1)), diagonal([2, 1, 1])]),
    **{f"gap {gap:g}": diagonal([2, 1 + gap, 1]) for gap in (1e-15, 1e-13, 1e-7)},
    **{f"turned gap {gap:g}": turned([2, 1 + gap, 1], seeds=(1, 1)) for gap in GAPS},
}
OBLONG = {
    "tall identity": diagonal([1, 1], 4, 2),
    "tall rank one": diagonal([1, 0], 3, 2),
    "wide rank one": diagonal([1, 0], 2, 3),
    "turned tall rank one": turned([1, 0], 4, 2),
    "turned wide ties": turned([1, 1], 2, 4),
    "unitary": unitary(3, 1),
}
ROUNDED = {"exact": diagonal, "rounded": lambda values: turned(values, seeds=(1, 1))}
SPECTRAL = [
    *(
        Point(f"linalg.{name}, {place}", function, a, right)
        for name, function, right, places in [
            ("eigh exponential", of_eigenvalues(torch.exp), (), TIES),
            ("eigh less one", of_eigenvalues(lambda x: x - 1), (), TIES),
            ("eigh trace", lambda a: linalg.eigh(hermitian(a))[0].exp().sum(), FIRST, TIES),
            ("svd product", of_singular_values(lambda s: s), (), TIES | OBLONG),
            ("svd full", of_singular_values(torch.sin, full=True), (), OBLONG),
            ("svdvals squares", lambda a: linalg.svdvals(a).square().sum(), FIRST, TIES | OBLONG),
        ]
        for place, a in places.items()
    ),
    *(
        Point(f"linalg.{name}, {kind}", function, make(values), right)
        for name, function, values, right in [
            ("svdvals penalty", lambda a: (linalg.svdvals(a) - 1).square().sum(), [1, 1, 1], FIRST),
            ("svd polar factor", of_singular_values(torch.ones_like), [1, 1, 1], ()),
            ("svd leading term", of_singular_values(lambda s: s, 1), [2, 0, 0], ("F",)),
            ("eigh leading term", of_eigenvalues(lambda x: x, 1), [2, 1, 1], ("F",)),
            ("eigh projector", of_eigenvalues(torch.ones_like, 2), [2, 2, 1], ()),
            ("eigh square root", of_eigenvalues(torch.sqrt), [1, 1, 1], ()),
            ("eigh two functions", two_functions, [2, 1, 1], ()),
            ("svd sine", of_singular_values(torch.sin), [2, 1, 1], ()),
            ("svdvals cubes", lambda a: linalg.svdvals(a).pow(3).sum(), [1, 1, 1], FIRST),
            ("svdvals coupled", lambda a: linalg.svdvals(a).logsumexp(0), [2, 1, 1], FIRST),
            (
                "matrix_function root",
                lambda a: linalg.matrix_function(a, torch.sqrt),
                [1, 1, 1],
                (*FIRST, *SECOND),
            ),
            (
                "matrix_function projector",
                lambda a: linalg.matrix_function(a, lambda x: x > 1.5),
                [2, 2, 1],
                (*FIRST, *SECOND),
            ),
            ("polar", linalg.polar, [2, 1, 1], EVERY),
            ("eigh apart", of_eigenvalues(torch.exp), [2, 0, -2], EVERY),
            ("svd apart", of_singular_values(torch.sin), [3, 2, 1], EVERY),
            ("matrix_norm nuclear", norm("nuc"), [1, 1, 1], EVERY),
            ("matrix_norm spectral", norm(2), [2, 0, 0], (*FIRST, "RR", "FR")),
            ("matrix_norm least", norm(-2), [2, 2, 1], (*FIRST, "RR", "FR")),
            ("matrix_norm Frobenius", norm("fro"), [1, 0, 0], EVERY),
            ("inv", linalg.inv, [1, 1, 1], EVERY),
            ("solve", lambda a: linalg.solve(a, a[:, :1].square()), [1, 1, 1], EVERY),
            ("cholesky", lambda a: linalg.cholesky(hermitian(a)), [1, 1, 1], EVERY),
            ("qr", linalg.qr, [1, 1, 1], EVERY),
            ("qr product", lambda a: linalg.matmul(*linalg.qr(a)), [1, 1, 0], ()),
            ("qr first column", lambda a: linalg.qr(a).Q[:, 0], [3, 0, 0], FIRST),
        ]
        for kind, make in ROUNDED.items()
    ),
    *(
        Point(f"linalg.{name} of {values}, {m}x{n}", function, make(values, m, n), reach=0.5)
        for name, function in [
            ("pinv", lambda a: linalg.pinv(a, rtol=0.5)),
            ("lstsq", least_squares(rcond=0.5)),
        ]
        for values, make in [
            ([1, 1, 1], diagonal),
            ([1, 0, 0], diagonal),
            ([1, 1, 0], turned),
            ([1, 0.2, 0.2], turned),
        ]
        for m, n in [(4, 3), (3, 4)]
    ),
    Point(
        "linalg.pinv at constant rank",
        lambda x: linalg.pinv(linalg.matmul(x[:, :1], linalg.adjoint(x[:, 1:]))),
        randn(3, 2, 4),
    ),
    *(
        Point(
            f"linalg.vector_norm {order} with a zero",
            lambda x, order=order: linalg.vector_norm(x, order),
            torch.stack([q(0), P]),
        )
        for order in (2, 4, math.inf)
    ),
]


def shifted(x):
    """A function whose Hessian at 0 is a multiple of the identity."""
    return lambda y: (y - x).square().sum() + y.square().sum().square()


CALCULUS = [
    *(
        Point(
            f"calculus.newton_step {method}",
            lambda x, method=method: calculus.newton_step(shifted(x), x / 4, method=method),
            torch.zeros(1, 4).double(),
            EVERY,
        )
        for method in ("exact", "augmented", "schur", "approximate")
    ),
    Point(
        "calculus.approximation_bound",
        lambda x: calculus.approximation_bound(bowl, x),
        torch.zeros(1, 4).double(),
        FIRST,
    ),
]
POINTS = ALGEBRA + SPECTRAL + CALCULUS


def squared(function):
    return lambda x: function(x).square()


def vector_norm(order):
    return lambda x: linalg.vector_norm(x, order)


#: Smooth functions made of parts that are not. The parts' conventions must not show.
COMPOSED = [
    Point("abs squared", squared(qtorch.abs), q(0), FIRST),
    Point("abs, its cosine", lambda x: qtorch.abs(x).cos(), q(0), FIRST),
    Point("normalize", lambda x: qtorch.normalize(x) * qtorch.abs(x) * x, q(0), FIRST),
    Point("to_polar's angle", lambda x: qtorch.to_polar(x).angle.cos(), q(1), FIRST),
    Point("to_polar's modulus", lambda x: qtorch.to_polar(x).modulus, q(1)),
    Point(
        "to_rotvec", lambda x: qtorch.abs(qtorch.pure(qtorch.to_rotvec(x))).square(), q(1), FIRST
    ),
    Point("to_euler", lambda x: euler("ZXZ")(x)[1].cos(), LOCKS["ZXZ"], FIRST),
    Point("exp of log", lambda x: qtorch.exp(qtorch.log(x)), q(-1), ()),
    Point("log's real part", lambda x: qtorch.log(x)[0], q(-2), FIRST),
    Point("sqrt", lambda x: qtorch.pow(qtorch.sqrt(x), 2), q(-1), ()),
    Point("pow", lambda x: qtorch.pow(qtorch.pow(x, 0.5), 2), q(-1), ()),
    Point("l1_loss", lambda x: functional.l1_loss(x, 0 * x).square(), q(0), FIRST),
    Point("rotation_loss", lambda x: functional.rotation_loss(x, P.to(x)), -P),
    Point("mod_relu", lambda x: functional.mod_relu(x, 0.0).sin(), torch.zeros(600, 4).double()),
    Point("mod_relu, dead", lambda x: functional.mod_relu(x, -1.0) + x, q(0)),
    *(
        Point(f"vector_norm {p}", squared(vector_norm(p)), q(0)[None], FIRST)
        for p in (1, 2, 3, -2, math.inf)
    ),
    Point("vector_norm, least", squared(vector_norm(-math.inf)), torch.stack([q(0), P]), FIRST),
    Point(
        "vector_norm, tied",
        lambda x: vector_norm(math.inf)(x) + vector_norm(-math.inf)(x),
        torch.stack([q(1), q(0, 1)]),
        FIRST,
    ),
    *(
        Point(f"matrix_norm {p}", squared(norm(p)), q(0)[None, None], FIRST)
        for p in ("fro", "nuc", 1, -math.inf, 2)
    ),
    Point("matrix_norm, zeros elsewhere", norm(math.inf), ref.scalar(randn(3, 3).exp().triu())),
    Point(
        "matrix_function",
        lambda a: linalg.matrix_function(a, torch.abs).square().sum(),
        diagonal([2, 1, 0]),
        FIRST,
    ),
]


def line(point, dtype, sparse):
    """A real function of the distance along a direction: generic, or on one off-diagonal entry."""
    direction = randn(*point.at.shape, seed=4)
    weights = randn(*flat(point.function(point.at)).shape, seed=5)
    if sparse:
        direction, weights = (torch.arange(t.numel()).view(t.shape) for t in (direction, weights))
        direction, weights = direction == 5, weights == min(5, len(weights) - 1)
    at, direction, weights = (t.to(dtype) for t in (point.at, direction * point.reach, weights))
    return lambda t: flat(point.function(at + t * direction)) @ weights


def differences(function):
    """The value and three derivatives at 0, from the polynomial through nine points."""
    step, nodes = 5e-3, np.arange(-4, 5)
    values = [function(torch.tensor(step * node)).item() for node in nodes]
    coefficients = np.polynomial.polynomial.polyfit(nodes, values, 8)
    return [coefficients[n] * math.factorial(n) / step**n for n in range(4)]


def by_transforms(function, mode, t):
    for letter in mode:
        function = (torch.func.grad if letter == "R" else torch.func.jacfwd)(function)
    return function(t)


def by_autograd(function, t):
    """Pairs of a mode and its result, without torch.func."""
    result = function(t := t.clone().requires_grad_())
    for mode in ("R", "RR", "RRR"):
        if not result.requires_grad:
            break
        (result,) = torch.autograd.grad(result, t, create_graph=True, materialize_grads=True)
        yield mode, result.detach()
    one = torch.ones_like(t)
    with forward_ad.dual_level():
        yield "F", forward_ad.unpack_dual(function(forward_ad.make_dual(t.detach(), one))).tangent
    # This takes a first derivative by differentiating a backward pass of zeros.
    yield "T", torch.autograd.functional.jvp(function, t, one)[1]


def faults(point, dtype, sparse=False, transforms=()):
    expected = differences(line(point, torch.float64, sparse))
    function, t = line(point, dtype, sparse), torch.zeros((), dtype=dtype)
    results = [*by_autograd(function, t), *((m, by_transforms(function, m, t)) for m in transforms)]
    tolerance = 1e-4 if dtype == torch.float64 else 2e-2
    found = []
    for mode, result in results:
        size = max(map(abs, expected[: len(mode) + 1])) + 1e-3 * max(map(abs, expected))
        excused = result.isnan() and mode not in point.right
        if not (excused or abs(result - expected[len(mode)]) <= tolerance * size):
            found.append(f"{mode}: {result:.6g}, not {expected[len(mode)]:.6g}")
    return found


def test_every_op_has_its_special_points_or_a_reason():
    regular = {name for names in REGULAR.values() for name in names.split()}
    assert {point.name.split()[0].rstrip(",") for point in POINTS} == OP_NAMES - regular


def name_of(point):
    return point.name


def is_quick(point):
    """The quick command takes the hardest places. The slow one takes them all, in every mode."""
    return any(part in point.name for part in (", identity", ", exact", "at no turn", "[1, 0.2"))


@pytest.mark.parametrize("point", list(filter(is_quick, POINTS)), ids=name_of)
def test_derivatives_are_right_or_nan(point):
    assert not faults(point, torch.float64)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("point", POINTS, ids=name_of)
def test_derivatives_are_right_or_nan_in_every_mode_and_dtype(point):
    assert not faults(point, torch.float64, transforms=SECOND[1:])
    assert not faults(point, torch.float32)
    if point.name.startswith(("linalg.eigh", "linalg.svd")):
        assert not faults(point, torch.float64, sparse=True)


@pytest.mark.parametrize("point", COMPOSED, ids=name_of)
def test_smooth_compositions_are_right_or_nan(point):
    assert not faults(point, torch.float64)


@pytest.mark.slow
@pytest.mark.parametrize("point", COMPOSED, ids=name_of)
def test_smooth_compositions_are_right_or_nan_in_every_mode_and_dtype(point):
    assert not faults(point, torch.float64, transforms=SECOND[1:])
    assert not faults(point, torch.float32)


def test_the_check_catches_a_finite_wrong_derivative():
    masked = Point("abs", lambda x: x.abs().square(), q(0), right=())
    assert [fault.split(":")[0] for fault in faults(masked, torch.float64)] == ["RR"]


KINKS = {
    "abs": (qtorch.abs, q(0)),
    "normalize": (qtorch.normalize, q(0)),
    "to_polar": (qtorch.to_polar, q(1)),
    "to_polar at 0": (qtorch.to_polar, q(0)),
    "to_rotvec at 0": (qtorch.to_rotvec, q(0)),
    "mod_relu": (lambda x: functional.mod_relu(x, 1.0), q(0)),
    "rotation_loss": (lambda x: functional.rotation_loss(x, P.to(x)), q(0)),
    **{
        f"to_euler {order}, the middle angle": (lambda x, o=order: euler(o)(x)[1], at)
        for order, at in LOCKS.items()
    },
    "mean_rotation with a zero": (mean, torch.stack([q(0), P])),
    "polar P": (lambda a: linalg.polar(a).P, diagonal([1, 1, 0])),
    "svdvals": (linalg.svdvals, diagonal([1, 1, 0])),
    "eigh": (lambda a: linalg.eigh(a).eigenvalues, diagonal([1, 1, 0])),
    **{f"matrix_norm {p}": (norm(p), diagonal([0, 0, 0])) for p in ("fro", "nuc", 1, 2, -2)},
    **{
        f"vector_norm {p}": (lambda x, p=p: linalg.vector_norm(x, p), torch.stack([q(0), x]))
        for p, x in [(1, P), (3, q(0)), (0.5, P), (-1, P), (math.inf, q(0))]
    },
}


@pytest.mark.parametrize("name", KINKS)
def test_at_kinks_the_first_derivative_is_finite_and_the_second_nan(name):
    function = line(Point(name, *KINKS[name]), torch.float32, sparse=False)
    assert all(by_transforms(function, mode, torch.zeros(())).isfinite() for mode in FIRST)
    assert dict(by_autograd(function, torch.zeros(())))["RR"].isnan()


#: Each with the lowest order of derivative that is unbounded there.
POLES = {
    "inv": (qtorch.inv, q(0), 1),
    "log": (qtorch.log, q(0), 1),
    "sqrt": (qtorch.sqrt, q(0), 1),
    **{f"{name} at -1": (ELEMENTARY[name], q(-1), 1) for name in ("log", "sqrt", "pow 0.3")},
    "slerp the long way": (lambda x: slerp(x, shortest=False), torch.stack([q(1), q(-1)]), 1),
    **{f"to_euler {order}": (euler(order), at, 1) for order, at in LOCKS.items()},
    "mean_rotation at a tie": (mean, torch.stack([q(1), q(0, 1)]), 1),
    "mean_rotation at a rounded tie": (mean, torch.stack([P, ref.mul(P, q(0, 0.6, 0.8))]), 1),
    **{f"pow {t}": (power(t), q(0), max(math.ceil(t), 1)) for t in (-1.0, 0.5, 1.5, 2.5)},
    **{
        f"{name}, {kind}": (function, make([1, 1, 0]), 1)
        for name, function in [
            ("one of two tied eigenvectors", of_eigenvalues(torch.ones_like, 1)),
            ("the polar factor at deficient rank", of_singular_values(torch.ones_like)),
            ("polar's U at deficient rank", lambda a: linalg.polar(a).U),
            ("Q at deficient rank", lambda a: linalg.qr(a).Q),
        ]
        for kind, make in ROUNDED.items()
    },
    **{
        f"one of two {name} vectors, {roundings} roundings apart": (
            of_values(torch.ones_like, 1),
            diagonal([1 + roundings * 2.0**-52, 1, 0.5]),
            1,
        )
        for name, of_values in [("eigh", of_eigenvalues), ("svd", of_singular_values)]
        for roundings in (8, 20, 60)
    },
}


@pytest.mark.parametrize("name", POLES)
def test_unbounded_derivatives_are_not_finite(name):
    function, at, order = POLES[name]
    function = line(Point(name, function, at), torch.float64, sparse=False)
    for letter in "RF":
        assert not by_transforms(function, letter * order, q(0)[0]).isfinite()
