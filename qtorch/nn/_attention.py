"""Multi-head attention."""

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_count, check_range
from qtorch._core.layer import QuaternionLayer
from qtorch.nn import init
from qtorch.nn._base import Device, parameter
from qtorch.nn._heads import SEPARATE, attend_by_heads, check_inputs, project
from qtorch.nn._linear import QLinear


class QMultiheadAttention(QuaternionLayer):
    """Attention with quaternion projections: the twin of :class:`torch.nn.MultiheadAttention`.

    Queries q, keys k and values v are projected as by :class:`QLinear`, and split into heads of d =
    embed_dim / num_heads quaternions. Each head computes::

        score[l, s] = Σ_n Re(q[l, n] ⊗ k[s, n]*) / √(4 d)
        y[l] = Σ_s softmax(score[l])[s] · v[s]

    where l counts queries, s keys and n the head's features, and ``k*`` is the conjugate. So a
    score is the dot product of 4 d real components, and the attention weights are real. A last
    :class:`QLinear` mixes the heads. Parameters have torch's names, and the other arguments are
    torch's. See :meth:`forward` for the masks.

    Args:
        embed_dim: the number of quaternions in a query and in an output.
        num_heads: the number of heads, which must divide ``embed_dim``.
        dropout: the probability that an attention weight is dropped in training.
        kdim, vdim: the number of quaternions in a key and in a value. The default is ``embed_dim``.
        batch_first: whether the batch comes before the sequence in the inputs and the output.

    Shape:
        - query and output: ``(L, batch, embed_dim, 4)``, or batch first, or without the batch
        - key and value: ``(S, batch, kdim, 4)`` and ``(S, batch, vdim, 4)``, likewise
        - attention weights: ``(batch, L, S)``, or ``(batch, num_heads, L, S)`` if not averaged

    Example:
        >>> attention = qtorch.nn.QMultiheadAttention(6, num_heads=2)
        >>> x = torch.ones(2, 6, 4)  # two equal tokens, which get equal scores
        >>> output, weights = attention(x, x, x, is_causal=True)
        >>> output.shape
        torch.Size([2, 6, 4])
        >>> weights.detach()
        tensor([[1.0000, 0.0000],
                [0.5000, 0.5000]])
    """

    in_proj_weight: nn.Parameter | None
    in_proj_bias: nn.Parameter | None
    bias_k: nn.Parameter | None
    bias_v: nn.Parameter | None

    def __init__(
        self,
        embed_dim: int,
        num_heads: int,
        dropout: float = 0.0,
        bias: bool = True,
        add_bias_kv: bool = False,
        add_zero_attn: bool = False,
        kdim: int | None = None,
        vdim: int | None = None,
        batch_first: bool = False,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        check_count("embed_dim", embed_dim, 1)
        check_count("num_heads", num_heads, 1)
        check_range("dropout", dropout, 0, 1, "[]")
        if embed_dim % num_heads:
            raise ValueError(
                f"embed_dim must be a multiple of num_heads={num_heads}, got {embed_dim}"
            )
        self.embed_dim, self.num_heads, self.head_dim = embed_dim, num_heads, embed_dim // num_heads
        self.kdim, self.vdim = kdim or embed_dim, vdim or embed_dim
        self.dropout, self.add_zero_attn, self.batch_first = dropout, add_zero_attn, batch_first

        def register(name: str, present: bool, *shape: int) -> None:
            self.register_parameter(
                name, parameter(*shape, 4, device=device, dtype=dtype) if present else None
            )

        packed = self.kdim == self.vdim == embed_dim
        register("in_proj_weight", packed, 3 * embed_dim, embed_dim)
        for name, size in zip(SEPARATE, (embed_dim, self.kdim, self.vdim), strict=True):
            register(name, not packed, embed_dim, size)
        register("in_proj_bias", bias, 3 * embed_dim)
        register("bias_k", add_bias_kv, 1, 1, embed_dim)
        register("bias_v", add_bias_kv, 1, 1, embed_dim)
        self.out_proj = QLinear(embed_dim, embed_dim, bias, device, dtype)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draw the weights by :func:`~qtorch.nn.init.glorot_`, and zero the projections' biases.

        ``bias_k`` and ``bias_v`` are drawn like weights. ``out_proj`` starts as any
        :class:`QLinear`.
        """
        for name, value in self.named_parameters(recurse=False):
            if name.startswith("in_proj_bias"):
                nn.init.zeros_(value)
            else:
                init.glorot_(value)
        self.out_proj.reset_parameters()

    def forward(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        key_padding_mask: Tensor | None = None,
        need_weights: bool = True,
        attn_mask: Tensor | None = None,
        average_attn_weights: bool = True,
        is_causal: bool = False,
    ) -> tuple[Tensor, Tensor | None]:
        """Attend from each query to the keys.

        A True in a boolean mask forbids attention. A floating-point mask is added to the scores.

        Args:
            query, key, value: quaternions, with L queries and S keys and values.
            key_padding_mask: the keys to ignore, ``(batch, S)``, or ``(S,)`` without a batch.
            need_weights: whether to return the attention weights. False allows a fused kernel.
            attn_mask: a mask of query-key pairs, ``(L, S)`` or ``(batch · num_heads, L, S)``.
            average_attn_weights: whether to average the returned weights over the heads.
            is_causal: whether query l may attend only to keys 0 to l. Unlike in torch, this needs
                no ``attn_mask``. If one is given, it is used instead.

        Returns:
            The output, and the attention weights or None.
        """
        check_inputs((query, key, value), (self.embed_dim, self.kdim, self.vdim), self.batch_first)
        packed = self.in_proj_weight
        matrices = [getattr(self, name) for name in SEPARATE] if packed is None else [packed]
        mixed, weights = attend_by_heads(
            self,
            project((query, key, value), matrices, self.in_proj_bias),
            key_padding_mask,
            need_weights,
            attn_mask,
            average_attn_weights,
            is_causal,
        )
        return self.out_proj(mixed.reshape(query.shape)), weights

    def extra_repr(self) -> str:
        return f"embed_dim={self.embed_dim}, num_heads={self.num_heads}"
