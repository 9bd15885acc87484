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
    """Attention over sequences of quaternion vectors.

    It is the twin of :func:`torch.nn.functional.scaled_dot_product_attention`. Query l scores key s
    by a real number, and takes a weighted mean of the values::

        score[l, s] = scale · Σ_e Re(query[l, e] ⊗ conj(key[s, e]))
        output[l] = Σ_s softmax(score[l])[s] · value[s]

    Here ⊗ is the Hamilton product. The real part Re(q ⊗ conj(k)) is the dot product of the
    components of q and k, so this equals torch's attention on vectors of 4E real numbers.

    Args:
        query: L vectors of E quaternions.
        key: S vectors of E quaternions.
        value: S vectors of Ev quaternions.
        attn_mask: booleans, where True lets a query attend to a key, or reals to add to the scores.
        dropout_p: the probability of dropping each attention weight. Pass 0 in evaluation.
        is_causal: whether query l attends only to the keys up to l.
        scale: the scores' factor, by default 1 / √(4E).
        enable_gqa: whether to use grouped-query attention. The dimension before L and S then counts
            heads, and each head of ``key`` and ``value`` serves several neighbouring heads of
            ``query``.

    Shape:
        - query: ``(*, L, E, 4)``; key: ``(*, S, E, 4)``; value: ``(*, S, Ev, 4)``
        - attn_mask: broadcasts to ``(*, L, S)``, with no trailing 4
        - output: ``(*, L, Ev, 4)``

    Example:
        A query along j picks the value whose key is j:

        >>> from qtorch.nn.functional import scaled_dot_product_attention
        >>> _, i, j, _ = torch.eye(4)
        >>> query, key = 100 * j.view(1, 1, 4), torch.stack([i, j])[:, None]
        >>> value = torch.tensor([[[1.0, 2, 3, 4]], [[5, 6, 7, 8]]])
        >>> scaled_dot_product_attention(query, key, value).round(decimals=3)
        tensor([[[5., 6., 7., 8.]]])

        Eight heads of queries share two heads of keys and values:

        >>> query, key = torch.randn(2, 8, 5, 3, 4), torch.randn(2, 2, 7, 3, 4)
        >>> scaled_dot_product_attention(query, key, key, enable_gqa=True).shape
        torch.Size([2, 8, 5, 3, 4])
    """
    check_shape("query", query, "*", "L", "E")
    check_shape("key", key, "*", "S", query.shape[-2])
    check_shape("value", value, "*", key.shape[-3], "Ev")
    if enable_gqa:
        check_shape("query", query, "*", "heads", "L", "E")
        _check_heads("key", key, query.shape[-4])
        _check_heads("value", value, query.shape[-4])
        if dropout_p > 0:  # with dropout, second derivatives need a key and value per query head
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
