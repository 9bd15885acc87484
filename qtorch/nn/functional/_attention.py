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
    enable_gqa: bool = False,
) -> Tensor:
    """softmax(scale · Σ Re(q k*)) v, for ``(*, L, E, 4)``, ``(*, S, E, 4)`` and ``(*, S, Ev, 4)``.

    The default ``scale`` is 1 / √(4E). Masks are torch's: True lets a pair take part.
    With ``enable_gqa=True``, for grouped-query attention, the dimension before L and S counts
    heads, and each head of ``key`` and ``value`` serves several neighbouring heads of ``query``.

    >>> query, key = torch.randn(2, 8, 5, 3, 4), torch.randn(2, 2, 7, 3, 4)
    >>> qtorch.nn.functional.scaled_dot_product_attention(query, key, key, enable_gqa=True).shape
    torch.Size([2, 8, 5, 3, 4])
    """
    check_shape("query", query, "*", "L", "E")
    check_shape("key", key, "*", "S", query.shape[-2])
    check_shape("value", value, "*", key.shape[-3], "Ev")
    if enable_gqa:
        check_shape("query", query, "*", "heads", "L", "E")
        _check_heads("key", key, query.shape[-4])
        _check_heads("value", value, query.shape[-4])
        if dropout_p > 0:  # whose second derivative needs a key and a value for each head
            key, value = (
                t.repeat_interleave(query.shape[-4] // t.shape[-4], -4) for t in (key, value)
            )
    elif query.ndim > 3 and key.ndim > 3 and 1 < key.shape[-4] < query.shape[-4]:
        raise ValueError(
            f"key must have the {query.shape[-4]} heads of query unless enable_gqa=True, "
            f"got {key.shape[-4]}"
        )
    operands = query.flatten(-2), key.flatten(-2), value.flatten(-2)
    options = {"attn_mask": attn_mask, "dropout_p": dropout_p, "is_causal": is_causal}
    output = attend(*operands, **options, scale=scale, enable_gqa=enable_gqa)
    return output.unflatten(-1, (value.shape[-2], 4))


def _check_heads(name: str, value: Tensor, queries: int) -> None:
    check_shape(name, value, "*", "heads", "S", "E")
    if value.shape[-4] == 0 or queries % value.shape[-4]:
        raise ValueError(
            f"with enable_gqa, the heads of {name} must divide those of query, {queries}, "
            f"got {value.shape[-4]}"
        )
