"""The rules of GHR calculus and its closed forms, with the look-alikes that are wrong."""

import pytest
import torch

import qtorch
from qtorch.calculus import grad, jacobian
from tests.optional import given, st
from tests.oracles import close, conj, ghr, inv, mul, randn, scalar, turned, unit

ONE = unit("1")


@st.composite
def draws(draw):
    """A point, a rotation, a constant, and two smooth functions that commute with nothing."""
    torch.manual_seed(draw(st.integers(0, 2**31)))
    q, mu, c, a, b = randn(5, 4)
    return (
        q,
        mu,
        c,
        lambda q: mul(a, q, b, q).sin() + conj(q),
        lambda q: mul(q.tanh(), a, conj(q)) + b,
    )


def d(f, q, mu="1", star=False, side="left"):
    return jacobian(f, mu=mu, conjugate=star, side=side)(q)


def star_if(q, star):
    return conj(q) if star else q


def differs(a, b):
    assert not torch.allclose(a, b, atol=1e-6)


@given(draws(), st.booleans(), st.sampled_from(["left", "right"]))
def test_definition(drawn, star, side):
    q, mu, _, f, _ = drawn
    close(d(f, q, mu, star, side), ghr(f, q, mu, star, side))
    close(d(f, q, -2.5 * mu, star, side), d(f, q, mu, star, side))


@given(draws(), st.booleans())
def test_differential(drawn, star):
    q, _, dq, f, _ = drawn
    df = torch.autograd.functional.jvp(f, q, dq)[1]
    close(sum(mul(d(f, q, nu, star), star_if(turned(dq, nu), star)) for nu in "1ijk"), df)
    close(sum(mul(star_if(turned(dq, nu), star), d(f, q, nu, star, "right")) for nu in "1ijk"), df)


@given(draws(), st.booleans())
def test_constant_and_rotation_rules(drawn, star):
    q, mu, c, f, _ = drawn
    close(d(lambda q: mul(c, f(q)), q, mu, star), mul(c, d(f, q, mu, star)))
    close(d(lambda q: mul(f(q), c), q, mu, star), mul(d(f, q, mul(c, mu), star), c))
    close(turned(d(f, q, mu, star), c), d(lambda q: turned(f(q), c), q, mul(c, mu), star))


@given(draws(), st.booleans())
def test_product_rules(drawn, star):
    q, mu, _, f, g = drawn

    def fg(q):
        return mul(f(q), g(q))

    first, rotated = mul(f(q), d(g, q, mu, star)), mul(g(q), mu)
    close(d(fg, q, mu, star), first + mul(d(f, q, rotated, star), g(q)))
    differs(
        d(fg, q, mu, star), first + mul(d(fg, q, rotated, star), g(q))
    )  # as the paper prints it
    differs(d(fg, q, mu, star), first + mul(d(f, q, mu, star), g(q)))  # the real rule
    right = mul(d(f, q, mu, star, "right"), g(q)) + mul(
        f(q), d(g, q, mul(conj(f(q)), mu), star, "right")
    )
    close(d(fg, q, mu, star, "right"), right)
    close(d(lambda p: mul(f(p), g(p) - g(q)), q, mu, star), first)  # where g vanishes


@given(draws(), st.booleans(), st.booleans())
def test_chain_rules(drawn, star, inner_star):
    q, mu, _, f, g = drawn
    for side, order in (("left", 1), ("right", -1)):
        terms = [
            (
                d(f, g(q), nu, inner_star, side),
                d(lambda q, nu=nu: star_if(turned(g(q), nu), inner_star), q, mu, star, side),
            )
            for nu in "1ijk"
        ]
        close(
            d(lambda q: f(g(q)), q, mu, star, side),
            sum(mul(*term[::order]) for term in terms),
            1e-8,
        )


@given(draws(), st.booleans())
def test_conjugate_rules(drawn, star):
    q, mu, _, f, _ = drawn
    close(conj(d(f, q, mu, star)), d(lambda q: conj(f(q)), q, mu, not star, "right"))
    differs(conj(d(f, q, mu, star)), d(f, q, mu, not star))

    def real(q):
        return f(q).sum()

    close(conj(grad(real, mu=mu, conjugate=star)(q)), grad(real, mu=mu, conjugate=not star)(q))
    close(grad(real, mu=mu, side="right")(q), grad(real, mu=mu)(q))


@given(draws(), st.booleans())
def test_the_two_terms_that_generate_the_rest(drawn, star):
    q, mu, a, f, _ = drawn
    b = f(q)

    def term(q):
        return mul(a, star_if(q, star), b)

    close(d(term, q, mu, star), mul(a, inv(mu)) * mul(b, mu)[0])
    close(d(term, q, mu, not star), -mul(a, conj(mul(b, mu)), inv(mu)) / 2)


def closed_forms(q, a, b, c):
    r, qs, powers = q.norm(), conj(q), [ONE]
    for _ in range(4):
        powers.append(mul(powers[-1], q))
    e, e_star = mul(a, q, b) + c, mul(a, qs, b) + c
    angle, t = q[1:].norm(), 1 - q.tanh() ** 2
    s = q[0].exp() * angle.sin() / angle
    exp_q = torch.cat([(q[0].exp() * angle.cos())[None], s * q[1:]])

    def re(q):
        return scalar(q[0])

    def energy(e):
        return mul(e, conj(e))

    yield lambda q: q, ONE, -ONE / 2
    yield qtorch.conj, -ONE / 2, ONE
    for mu in "ijk":
        yield lambda q, mu=mu: qtorch.involution(q, mu), 0 * ONE, ONE / 2
    yield re, ONE / 4, ONE / 4
    yield lambda q: qtorch.pure(qtorch.imag(q)), 0.75 * ONE, -0.75 * ONE
    yield lambda q: mul(a, q, b), a * b[0], -mul(a, conj(b)) / 2
    yield lambda q: mul(a, conj(q), b), -mul(a, conj(b)) / 2, a * b[0]
    yield lambda q: qtorch.mul(q, q), q + re(q), -re(q)
    yield lambda q: conj(mul(q, q)), -re(q), qs + re(q)
    yield (
        lambda q: qtorch.pow(q, 5),
        sum(powers[4 - m] * powers[m][0] for m in range(5)),
        -sum(mul(powers[4 - m], conj(powers[m])) for m in range(5)) / 2,
    )
    yield qtorch.inv, -inv(q) * inv(q)[0], ONE / (2 * r**2)
    yield lambda q: scalar(qtorch.abs(q)), qs / (4 * r), q / (4 * r)
    yield energy, qs / 2, q / 2
    yield lambda q: re(qtorch.log(q)), qs / (4 * r**2), q / (4 * r**2)
    yield qtorch.normalize, 3 * ONE / (4 * r), -ONE / (2 * r) - powers[2] / (4 * r**3)
    yield (
        lambda q: mul(q, a, conj(q)),
        re(mul(a, qs)) - mul(q, a) / 2,
        mul(q, a) - mul(q, conj(a)) / 2,
    )
    yield (
        lambda q: mul(conj(q), a, q),
        mul(qs, a) - mul(qs, conj(a)) / 2,
        re(mul(a, q)) - mul(qs, a) / 2,
    )
    yield lambda q: re(mul(a, q, b)), mul(b, a) / 4, conj(mul(b, a)) / 4
    yield lambda q: energy(mul(a, q, b) + c), mul(b, conj(e), a) / 2, mul(conj(a), e, conj(b)) / 2
    yield (
        lambda q: energy(mul(a, conj(q), b) + c),
        mul(conj(a), e_star, conj(b)) / 2,
        mul(b, conj(e_star), a) / 2,
    )
    yield qtorch.exp, (exp_q + s * ONE) / 2, -s * ONE / 2
    yield torch.tanh, t.sum() * ONE / 4, (2 * t[0] - t.sum()) * ONE / 4


def test_closed_forms():
    q, a, b, c = randn(4, 4)
    for f, by_q, by_conjugate in closed_forms(q, a, b, c):
        close(d(f, q), by_q)
        close(d(f, q, star=True), by_conjugate)


def test_shapes_and_arguments():
    p, q = randn(2, 3, 4), randn(3, 4)
    by_p, by_q = jacobian(qtorch.mul, (0, 1))(p, q)
    close(by_p, ghr(lambda p: mul(p, q), p))
    close(by_q, ghr(lambda q: mul(p, q), q))
    close(jacobian(torch.sin, real_output=True)(q), ghr(torch.sin, q, real_output=True))
    close(
        grad(lambda scale, q, shift: scale * q.sum() + shift, argnums=1)(4.0, q, shift=1),
        torch.ones(3, 4),
    )
    with pytest.raises(ValueError, match="real_output=True"):
        jacobian(qtorch.abs)(q)
    with pytest.raises(ValueError, match="jacobian takes other shapes"):
        grad(qtorch.abs)(q)
    with pytest.raises(ValueError, match="non-zero"):
        grad(torch.sum, mu=torch.zeros(4))
