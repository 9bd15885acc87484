"""Attention. Re(q k*) is the dot product of the components, so torch's real kernels serve."""

from torch import Tensor

from qtorch._ops.attention import attend
from qtorch.nn.functional._checks import check_shape


def scaled_dot_product_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    *,
    scale: float | None = None,
) -> Tensor:
    """softmax(scale · Σ Re(q k*)) v, for ``(*, L, E, 4)``, ``(*, S, E, 4)`` and ``(*, S, Ev, 4)``.

    The default ``scale`` is 1 / √(4E). Masks are torch's: True lets a pair take part.
    """
    check_shape("query", query, "*", "L", "E")
    check_shape("key", key, "*", "S", query.shape[-2])
    check_shape("value", value, "*", key.shape[-3], "Ev")
    operands = query.flatten(-2), key.flatten(-2), value.flatten(-2)
    output = attend(
        *operands, attn_mask=attn_mask, dropout_p=dropout_p, is_causal=is_causal, scale=scale
    )
    return output.unflatten(-1, (value.shape[-2], 4))
