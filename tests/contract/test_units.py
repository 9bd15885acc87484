"""No result depends on units: each op states its degree, and is run on tiny and huge input."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import pytest
import torch

import qtorch
from qtorch import calculus, linalg
from qtorch._cases.calculus import bend, bowl
from qtorch._cases.linalg import hermitian
from tests import oracles as ref
from tests.contract.cases import BY_NAME, OP_NAMES, flat
from tests.oracles import randn, relative_error

#: Ops that have no degree, and why.
WITHOUT_UNITS = {
    "exp": "its argument is a pure number",
    "from_rotvec": "its argument is an angle",
    "from_euler": "its arguments are angles",
}

PROPORTIONAL = """conj abs real imag pure from_xyzw to_xyzw from_blocks to_blocks from_rgb to_rgb
    linalg.adjoint linalg.to_real linalg.from_real linalg.to_complex linalg.from_complex
    linalg.svdvals calculus.augment calculus.deaugment"""

#: For rows of the table, the result's degree in each input, or None if that has no units.
DEGREES = {
    "mul": (1, 1),
    "inv": (-1,),
    "sqrt": (0.5,),
    "pow whole": (-3,),
    "involution": (1, 0),
    "polar": (None, 1, None),
    "rotate": (0, 1),
    "slerp": (0.7, 0.3),
    "to_euler": (0,),
    "to_euler proper": (0,),
    "mean_rotation": (0, 0),
    "linalg.sparse_mm": (1, 1),
    "linalg.matmul eight": (1, 1),
    "linalg.matmul auto": (1, 1),
    "linalg.solve": (-1, 1),
    "linalg.inv": (-1,),
    "linalg.pinv": (-1,),
    "linalg.lstsq": (-1, 1),
    "linalg.cholesky": (0.5,),
    "calculus.jacobian": (None, 0),
    "calculus.hvp": (None, 1),
    "autograd.GHRFunction": (2,),
    **dict.fromkeys(["normalize", "to_rotation_matrix", "from_rotation_matrix", "to_rotvec"], (0,)),
    **dict.fromkeys(PROPORTIONAL.split(), (1,)),
}


def first_input(name):
    return BY_NAME[name.split()[0]].build()[1][0]


@dataclass
class Law:
    """function(s x, s) = s^degree function(x, 1). The second argument is for what follows x."""

    name: str
    degree: float
    function: Callable
    #: Makes x, if that is not the first input of the name's row.
    make: Callable | None = None


def from_case(case, index, degree):
    def inputs():
        torch.manual_seed(0)
        return case.build()[1]

    def function(x, _):
        others = [other.to(x) if other.is_floating_point() else other for other in inputs()]
        return case.make()(*others[:index], x, *others[index + 1 :])

    return Law(f"{case.name} in input {index}", degree, function, lambda: inputs()[index])


def projector(vectors):
    return linalg.matmul(vectors[:, :1], linalg.adjoint(vectors[:, :1]))


def rebuilt(a):
    u, values, vh = linalg.svd(a, False)
    return linalg.matmul(u * (values * values / values[0])[:, None], vh)


def rank_two():
    return ref.matmul(randn(4, 2, 4), randn(2, 3, 4))


def fit(a, **options):
    return linalg.lstsq(a, torch.ones_like(a[:, :1]), **options)


def of_transform(name, degree, call, g=bowl):
    """For g of an argument that is measured in units of s, and whose value is too."""
    f = getattr(calculus, name.split()[0])
    return Law(f"calculus.{name}", degree, lambda q, s: call(f, lambda q: g(q / s) * s, q))


skewed, positive = partial(randn, 5, 3, 3), partial(first_input, "linalg.cholesky")
METHODS = ("exact", "augmented", "schur", "approximate")
LAWS = [
    *(
        from_case(BY_NAME[name], index, degree)
        for name, degrees in DEGREES.items()
        for index, degree in enumerate(degrees)
        if degree is not None
    ),
    Law("log", 0, lambda q, s: qtorch.log(q) - math.log(s) * ref.unit("1").to(q)),
    *(Law(f"pow {t}", t, lambda q, _, t=t: qtorch.pow(q, t)) for t in (0.3, 2.0, -1.5)),
    Law("cumprod", 3, lambda q, _: qtorch.cumprod(q[:, :3], 1)[:, -1]),
    Law("to_polar modulus", 1, lambda q, _: qtorch.to_polar(q).modulus),
    Law("to_polar axis and angle", 0, lambda q, _: qtorch.to_polar(q)[1:]),
    Law("from_rotation_matrix far off", 0, lambda m, _: qtorch.from_rotation_matrix(m @ m), skewed),
    *(
        Law(f"linalg.vector_norm {p}", 1, lambda x, _, p=p: linalg.vector_norm(x, p))
        for p in (0.5, 1, 2, 3, 5, 40, -1, -5, math.inf, -math.inf)
    ),
    *(
        Law(f"linalg.matrix_norm {p}", 1, lambda a, _, p=p: linalg.matrix_norm(a, p))
        for p in ("fro", "nuc", 1, -1, 2, -2, math.inf)
    ),
    Law("linalg.qr Q", 0, lambda a, _: linalg.qr(a).Q),
    Law("linalg.qr R", 1, lambda a, _: linalg.qr(a, "complete").R),
    Law("linalg.eigh values", 1, lambda a, _: linalg.eigh(hermitian(a)).eigenvalues),
    Law("linalg.eigh vectors", 0, lambda a, _: projector(linalg.eigh(hermitian(a))[1])),
    Law(
        "linalg.matrix_function", 0.5, lambda a, _: linalg.matrix_function(a, torch.sqrt), positive
    ),
    Law("linalg.polar U", 0, lambda a, _: linalg.polar(a).U),
    Law("linalg.polar P", 1, lambda a, _: linalg.polar(ref.adjoint(a)).P),
    Law("linalg.svd vectors", 0, lambda a, _: projector(linalg.svd(a).U)),
    Law("linalg.svd all factors", 1, lambda a, _: rebuilt(ref.adjoint(a))),
    Law("linalg.pinv at deficient rank", -1, lambda a, _: linalg.pinv(a), rank_two),
    Law("linalg.pinv with atol", -1, lambda a, s: linalg.pinv(a, atol=s / 100), rank_two),
    Law("linalg.lstsq at deficient rank", -1, lambda a, _: fit(a).solution, rank_two),
    Law("linalg.lstsq with rcond", -1, lambda a, _: fit(a, rcond=0.6).solution),
    Law("linalg.lstsq residuals", 0, lambda a, _: fit(a).residuals, rank_two),
    of_transform("grad", 0, lambda f, g, q: f(g)(q)),
    of_transform("jacobian", 0, lambda f, g, q: f(g)(q), bend),
    of_transform("hessian", -1, lambda f, g, q: f(g)(q)),
    of_transform("augmented_hessian", -1, lambda f, g, q: f(g)(q)),
    of_transform("taylor", 1, lambda f, g, q: f(g, q)(q)),
    *(of_transform(f"newton_step {m}", 1, lambda f, *x, m=m: f(*x, method=m)) for m in METHODS),
    of_transform("approximation_bound", 0, lambda f, g, q: f(g, q)),
]


def in_original_units(law, x, scale, dtype):
    """The value, a gradient and a Hessian product at scale · x, each divided by its own power."""
    x = (x * scale).to(dtype).requires_grad_()
    results = [flat(law.function(x, scale))]
    for _ in range(2):
        last = results[-1].flatten()
        weights = torch.arange(1, len(last) + 1).sin().to(last)
        if last.requires_grad:
            results += torch.autograd.grad(
                last @ weights, x, create_graph=True, materialize_grads=True
            )
    powers = [scale ** (law.degree - order) for order in range(len(results))]
    limit = torch.finfo(dtype).max / 1e6
    return [r.double() / p for r, p in zip(results, powers, strict=True) if 1 / limit < p < limit]


@pytest.mark.parametrize("law", LAWS, ids=lambda law: law.name)
def test_values_and_derivatives_scale_with_the_input(law):
    x = law.make() if law.make else first_input(law.name)
    expected = in_original_units(law, x, 1, torch.float64)
    for dtype, tolerance in [(torch.float32, 1e-3), (torch.float64, 1e-10)]:
        for scale in (1e-10, 1e10):
            found = in_original_units(law, x, scale, dtype)
            for order, (got, wanted) in enumerate(zip(found, expected, strict=False)):
                size = wanted.norm() + expected[0].norm() / 100
                assert (got - wanted).norm() <= tolerance * size, (dtype, scale, order)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scale", [1e-30, 1e-10, 1e10, 1e30])
def test_newton_steps_ignore_the_units_of_the_cost(method, scale):
    q = first_input("calculus.newton_step")
    step = calculus.newton_step(lambda q: bowl(q) * scale, q.float(), method=method)
    assert relative_error(step, calculus.newton_step(bowl, q, method=method)) < 1e-4


def test_every_op_states_how_it_scales_or_has_a_reason():
    assert {law.name.split()[0] for law in LAWS} == OP_NAMES - WITHOUT_UNITS.keys()
