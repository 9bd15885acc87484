"""The SIMD values that kernels are written in."""

import pytest
import torch
from numba.core.codegen import JITCPUCodegen

from qtorch._core.numerics import widen
from qtorch._kernels.cpu import vectors as v
from qtorch._kernels.cpu.threads import Parallel
from tests.kernels.training import every_dtype

UNTOUCHED = -77.0


def run(kernel, rows, x, *arguments):
    out = torch.full((rows, 16), UNTOUCHED, dtype=x.dtype)
    kernel(1, 1, out, x, *arguments)
    return out


def same(actual, expected):
    expected = torch.stack([row.to(actual.dtype) for row in expected])
    torch.testing.assert_close(actual, expected, rtol=0, atol=0, equal_nan=True)


def padded(values, filler):
    return torch.cat([values, values.new_full((16 - len(values),), filler)])


@Parallel
def move(begin, end, out, x, count):
    whole = v.load(x, 1, 16)
    v.store(out, 0, v.load(x, 1, count), 16)
    v.store(out, 16, v.first_lanes(whole, count), 16)
    v.store(out, 32, whole, count)
    v.store(out, 48, v.load_quaternion(x, 1, count), 16)
    v.store_quaternion(out, 64, whole, count)
    v.store(out, 80, v.load_reals(x, 1, count), 16)
    v.store_reals(out, 96, whole, count)
    v.copy_quaternion(out, 112, x, 1)


@every_dtype
def test_only_the_numbers_that_are_left_are_loaded_and_stored(dtype):
    x = torch.randn(17).to(dtype)
    for count in (-20, *range(18), 2**32):
        first = x[1:][: max(count, 0)]
        four = padded(first, 0)[:4]
        expected = [padded(first, 0), padded(first, 0), padded(first, UNTOUCHED)]
        expected += [four.repeat(4), padded(first[:4], UNTOUCHED), four.repeat_interleave(4)]
        expected += [padded(x[1::4][: len(first)], UNTOUCHED), padded(x[1:5], UNTOUCHED)]
        same(run(move, 8, x, count), expected)


@Parallel
def calculate(begin, end, out, x):
    a, b = v.load(x, 0, 16), v.load(x, 16, 16)
    numbers = a + b, 2 - a, a * b, a / 4, v.sqrt(v.absolute(a * a)), v.where(a > 0, a, b)
    sums = v.sum_components(b), v.sum_quaternions(b), v.splat(x, v.first_lane(b))
    flags = v.splat(x, v.any_lane(a != a)), v.splat(x, v.any_lane(b != b))
    results = numbers + sums + flags + v.exchanges(b)
    masks = a < b, a <= b, (a >= b) & (a == 1), (a != b) | (b > 1)
    for n, result in enumerate(results):
        v.store(out, 16 * n, result, 16)
    for n, mask in enumerate(masks):
        v.store(out, 16 * (len(results) + n), v.where(mask, v.splat(a, 1), 0), 16)


@every_dtype
def test_arithmetic(dtype):
    x = torch.randint(-2, 3, (2, 16)).to(dtype)
    x[0, 15], x[:, 3] = torch.nan, 1
    (a, b), one = widen(x), torch.ones(16)
    rows = b.view(4, 4)
    expected = [a + b, 2 - a, a * b, a / 4, a.abs(), a.where(a > 0, b)]
    expected += [rows.sum(1).repeat_interleave(4), rows.sum(0).repeat(4), b[0] * one, one, 0 * one]
    expected += [b[torch.arange(16) ^ bits] for bits in (1, 2, 3)]
    expected += [a < b, a <= b, (a >= b) & (a == 1), (a != b) | (b > 1)]
    same(run(calculate, len(expected), x), expected)


@Parallel
def transpose(begin, end, out, x, count):
    components = v.load_components(x, 0, count)
    for n in range(4):
        v.store(out, 16 * n, components[n], 16)
    v.store_components(out, 64, components, count)


@pytest.mark.parametrize("quaternions", [0, 1, 4, 7, 13, 16])
def test_components(quaternions):
    x = torch.randn(16, 4)
    out = run(transpose, 8, x, 4 * quaternions)
    given = torch.arange(16)[:, None] < quaternions
    same(out, [*x.where(given, 0).T, *x.where(given, UNTOUCHED).view(4, 16)])


@Parallel
def square_less_one(begin, end, out, x):
    v.store(out, 0, v.rounded_square(v.load(x, 0, 16)) - 1, 16)


def test_a_rounded_square_is_not_fused_into_a_sum():
    x = 1 + torch.rand(16) / 100
    same(run(square_less_one, 1, x), [x * x - 1])


@pytest.mark.parametrize("in_software", [False, True])
def test_bfloat16_is_rounded_to_nearest_and_ties_to_even(in_software, monkeypatch):
    if in_software:
        monkeypatch.setattr(JITCPUCodegen, "magic_tuple", lambda _: ("", "", "no features"))

    @Parallel
    def convert(begin, end, out, x):
        for at in range(16 * begin, 16 * end, 16):
            v.store(out, at, v.load(x, at, 16), 16)

    upper = torch.arange(-(2**15), 2**15, dtype=torch.int32)[:, None] << 16
    x = (upper + torch.tensor([0, 1, 0x7FFF, 0x8000, 0x8001, 0xFFFF]).int()).view(torch.float32)
    x[x.abs() < torch.finfo(x.dtype).tiny] = 0  # some processors flush these
    out = torch.empty_like(x, dtype=torch.bfloat16)
    convert(x.numel() // 16, 16, out, x)
    same(out[None], [x])
