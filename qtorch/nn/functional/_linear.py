"""Dense layers."""

import math
import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_alike, check_option
from qtorch._core.dispatch import autocast, autocast_enabled, autocast_state
from qtorch._core.single_calls import as_single_call, wants_single_call
from qtorch._core.table import B_TIMES_A
from qtorch._core.tf32 import matmul_switch_is_on
from qtorch._kernels.plans import Plans
from qtorch._ops.algorithm import Layer
from qtorch._ops.bias import add_bias, narrowed
from qtorch._ops.block_form import rotation_matrix, widely_linear_matrix
from qtorch._ops.matmul import contract, plan_product
from qtorch._ops.real_product import real_product, takes_onednn
from qtorch.nn.functional._checks import check_shape

LINEAR_ALGORITHMS = {
    "auto": "auto",
    "eight": "eight",
    "expand_input": "expand_a",
    "expand_weight": "expand_b",
}


def linear(
    input: Tensor, weight: Tensor, bias: Tensor | None = None, *, algorithm: str = "auto"
) -> Tensor:
    """Apply a matrix of quaternions: the twin of :func:`torch.nn.functional.linear`.

    Each weight multiplies its input from the left, by the Hamilton product ⊗::

        y[o] = Σ_i weight[o, i] ⊗ x[i] + bias[o]

    Args:
        input: the vectors x.
        weight: the matrix.
        bias: a quaternion to add to each output.
        algorithm: ``"auto"``, ``"eight"``, ``"expand_input"`` or ``"expand_weight"``, as in
            :class:`qtorch.nn.QLinear`. The results agree up to rounding.

    Shape:
        - input: ``(*, in_features, 4)``
        - weight: ``(out_features, in_features, 4)``; bias: ``(out_features, 4)``
        - output: ``(*, out_features, 4)``

    Example:
        The weight i takes the input j to i ⊗ j = k:

        >>> _, i, j, _ = torch.eye(4)
        >>> qtorch.nn.functional.linear(j.view(1, 4), i.view(1, 1, 4)).round().int()
        tensor([[0, 0, 0, 1]], dtype=torch.int32)
    """
    if wants_single_call(input):
        return as_single_call(linear, input, weight, bias, algorithm=algorithm)
    if (plan := _PLANS.find(input, weight, bias, algorithm)) is not None:
        return plan(input, weight, bias)
    check_option("algorithm", algorithm, LINEAR_ALGORITHMS)
    name = LINEAR_ALGORITHMS[algorithm]
    return _by_rows(
        lambda rows, weight, bias: contract(rows, weight, B_TIMES_A, name, bias),
        *_dense_operands(input, weight, bias),
    )


def _plan(input: Tensor, weight: Tensor, bias: Tensor | None, algorithm: str) -> Layer | None:
    check_option("algorithm", algorithm, LINEAR_ALGORITHMS)
    cast, *parameters = _dense_operands(input, weight, bias)
    if not can_plan(input, (weight, bias), parameters):
        return None
    name = LINEAR_ALGORITHMS[algorithm]
    product = plan_product(_as_rows(input.detach()), weight, bias, B_TIMES_A, name, cast.dtype)
    return product if input.ndim == 3 else partial(_by_rows, product)


_PLANS = Plans(_plan, lambda: (autocast_state(), matmul_switch_is_on()))


def can_plan(input: Tensor, given: Sequence[Any], checked: Sequence[Any]) -> bool:
    """Whether autocast left the parameters as they were, on a device whose autocast plans know."""
    return (input.is_cpu or input.is_cuda) and all(map(operator.is_, given, checked))


def _as_rows(input: Tensor) -> Tensor:
    return input.reshape(math.prod(input.shape[:-2]), input.shape[-2], 4)


def _by_rows(product: Layer, input: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    if input.ndim == 3:
        return product(input, weight, bias)
    return product(_as_rows(input), weight, bias).view(*input.shape[:-2], weight.shape[0], 4)


def widely_linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """Apply four quaternion matrices: one to the input, and one to each of its three involutions.

    :class:`qtorch.nn.QWidelyLinear` gives the formula, and defines the involutions x^μ.

    Args:
        input: the vectors x.
        weight: the four matrices, in the order 1, i, j, k.
        bias: a quaternion to add to each output.

    Shape:
        - input: ``(*, in_features, 4)``
        - weight: ``(4, out_features, in_features, 4)``; bias: ``(out_features, 4)``
        - output: ``(*, out_features, 4)``

    Example:
        The conjugate, which :func:`linear` cannot compute, is (−x + x^i + x^j + x^k) / 2:

        >>> weight = torch.zeros(4, 1, 1, 4)
        >>> weight[:, 0, 0, 0] = torch.tensor([-0.5, 0.5, 0.5, 0.5])
        >>> qtorch.nn.functional.widely_linear(torch.tensor([[1.0, 2, 3, 4]]), weight)
        tensor([[ 1., -2., -3., -4.]])
    """
    check_shape("weight", weight, 4, "out", "in")
    _, outputs, inputs, _ = weight.shape
    check_shape("input", input, "*", inputs)
    input, weight, bias = operands(input, weight, bias, outputs)
    weight, bias = narrowed(weight, bias, input.dtype)
    # This is a general real matrix, so one real product is half the work of four quaternion ones.
    return _apply_real_matrix(input, widely_linear_matrix(weight), bias)


def rotation_linear(input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Tensor:
    """A dense map in which each weight rotates and scales its input.

    :class:`qtorch.nn.QRotationLinear` gives the formula.

    Args:
        input: the vectors x.
        weight: the rotations, which need not have modulus 1.
        bias: a quaternion to add to each output.

    Shape:
        - input: ``(*, in_features, 4)``
        - weight: ``(out_features, in_features, 4)``; bias: ``(out_features, 4)``
        - output: ``(*, out_features, 4)``

    Example:
        The weight 1 + k is a quarter turn about z with |w|² = 2, so it takes i to 2j:

        >>> x, weight = torch.tensor([[0.0, 1, 0, 0]]), torch.tensor([[[1.0, 0, 0, 1]]])
        >>> qtorch.nn.functional.rotation_linear(x, weight).round().int()
        tensor([[0, 0, 2, 0]], dtype=torch.int32)
    """
    input, weight, bias = _dense_operands(input, weight, bias)
    weight, bias = narrowed(weight, bias, input.dtype)
    return _apply_real_matrix(input, rotation_matrix(weight), bias)


def _apply_real_matrix(input: Tensor, matrix: Tensor, bias: Tensor | None) -> Tensor:
    rows, bias = input.flatten(-2), None if bias is None else bias.flatten()
    if takes_onednn(rows, matrix):
        real = add_bias(real_product(rows.view(-1, rows.shape[-1]), matrix), bias)
        return real.view(*rows.shape[:-1], -1, 4)
    real = torch.nn.functional.linear(rows, matrix, bias)
    return real.unflatten(-1, (matrix.shape[0] // 4, 4))


def _dense_operands(
    input: Tensor, weight: Tensor, bias: Tensor | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    check_shape("weight", weight, "out", "in")
    outputs, inputs, _ = weight.shape
    check_shape("input", input, "*", inputs)
    return operands(input, weight, bias, outputs)


def operands(
    input: Tensor, weight: Tensor, bias: Tensor | None, outputs: int
) -> tuple[Tensor, Tensor, Tensor | None]:
    """A layer's operands, checked against each other, with the input cast for autocast.

    Under autocast a float32 weight and bias are not cast, since some kernels round them while
    reading them, which saves a copy.
    """
    if bias is not None:
        check_shape("bias", bias, outputs)
    input = autocast(input)
    if input.dtype != weight.dtype and _can_stay_float32(input, weight, bias):
        return input, weight, bias
    weight = autocast(weight)
    check_alike("input", input, "weight", weight)
    if bias is not None:
        bias = autocast(bias)
        check_alike("bias", bias, "weight", weight)
    return input, weight, bias


def _can_stay_float32(input: Tensor, *parameters: Tensor | None) -> bool:
    cast = input.dtype != torch.float64 and autocast_enabled(input.device)
    return cast and all(
        t is None or (t.device == input.device and t.dtype == torch.float32) for t in parameters
    )
