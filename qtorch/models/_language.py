"""The causal language model."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_below, check_count, check_indices, check_range
from qtorch._core.numerics import widen
from qtorch.models._twins import TwinModel


class QLanguageModel(TwinModel):
    """A causal transformer: the logits at each position predict the next token.

    Tokens and positions have learned quaternion embeddings, which are added. Blocks of
    :class:`~qtorch.nn.QTransformerEncoderLayer` follow, with ``norm_first=True`` and GELU, in which
    a position attends only to itself and earlier ones. A layer norm and a real linear layer give
    the logits.

    Args:
        vocab_size: the number of different tokens.
        d_model: the number of quaternions at each position.
        nhead: the number of attention heads. It must divide ``d_model``.
        num_layers: the number of blocks.
        dim_feedforward: the number of hidden quaternions in a block. By default, 4 ``d_model``.
        context: the most tokens that the model reads at once.
        dropout: the probability of dropout, after the embeddings and within the blocks.
        quaternion: False builds the real twin, of torch's layers at the same real width.

    Shape:
        - input: token indices ``(batch, length)``, with ``length`` at most ``context``
        - output: ``(batch, length, vocab_size)``

    Example:
        >>> model = qtorch.models.QLanguageModel(65, d_model=8, num_layers=1)
        >>> tokens = torch.randint(65, (2, 10))
        >>> torch.allclose(model(tokens)[:, :6], model(tokens[:, :6]), atol=1e-4)  # it is causal
        True
        >>> model.generate(tokens, 5, top_k=3).shape
        torch.Size([2, 15])
    """

    def __init__(
        self,
        vocab_size: int,
        d_model: int = 32,
        nhead: int = 4,
        num_layers: int = 4,
        dim_feedforward: int | None = None,
        *,
        context: int = 128,
        dropout: float = 0.0,
        quaternion: bool = True,
    ) -> None:
        super().__init__(quaternion)
        check_count("vocab_size", vocab_size, 1)
        check_count("d_model", d_model, 1)
        check_count("nhead", nhead, 1)
        check_count("num_layers", num_layers, 1)
        hidden = 4 * d_model if dim_feedforward is None else dim_feedforward
        check_count("dim_feedforward", hidden, 1)
        check_count("context", context, 1)
        check_range("dropout", dropout, 0, 1, "[]")
        if d_model % nhead:
            raise ValueError(f"d_model must be a multiple of nhead={nhead}, got {d_model}")
        self.vocab_size, self.context = vocab_size, context
        embedding = partial(self._layer, "Embedding", embedding_dim=d_model)
        self.token_embedding: Any = embedding(num_embeddings=vocab_size)
        self.position_embedding: Any = embedding(num_embeddings=context)
        self.dropout = self._layer("Dropout", p=dropout)
        options: dict[str, Any] = {"nhead": nhead, "dim_feedforward": hidden, "dropout": dropout}
        options |= {"activation": "gelu", "batch_first": True, "norm_first": True}
        self.layers = nn.ModuleList(
            self._layer("TransformerEncoderLayer", d_model, **options) for _ in range(num_layers)
        )
        self.norm = self._layer("LayerNorm", d_model)
        self.to_real = self._to_real(-1)
        self.head = nn.Linear(4 * d_model, vocab_size)
        self.reset_parameters()

    @torch.no_grad()
    def reset_parameters(self) -> None:
        """Draw new weights, with the same variances in both twins."""
        super().reset_parameters()
        # Embeddings of unit variance would take an optimizer's small steps too long to change.
        self.token_embedding.weight.mul_(0.1)
        self.position_embedding.weight.mul_(0.1)
        # The sum of all the branches then starts with the same variance at any depth.
        for layer in self.layers:
            for name in ("self_attn.out_proj.weight", "linear2.weight"):
                layer.get_parameter(name).div_(math.sqrt(2 * len(self.layers)))

    def forward(self, tokens: Tensor) -> Tensor:
        _check_tokens("tokens", tokens, self.context)
        positions = torch.arange(tokens.shape[1], device=tokens.device)
        x = self.dropout(self.token_embedding(tokens) + self.position_embedding(positions))
        # torch's layer insists on a mask beside is_causal.
        future = None if self.quaternion else positions[:, None] < positions
        for layer in self.layers:
            x = layer(x, future, is_causal=True)
        return self.head(self.to_real(self.norm(x)))

    @torch.no_grad()
    def generate(
        self,
        prompt: Tensor,
        num_tokens: int,
        *,
        temperature: float = 1.0,
        top_k: int | None = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Continue each prompt, drawing one token at a time from the last ``context`` tokens.

        It runs without dropout, and leaves each module's training mode as it was.

        Args:
            prompt: token indices ``(batch, length)``, of any length from 1.
            num_tokens: how many tokens to add.
            temperature: what the logits are divided by. 0 always takes the likeliest token.
            top_k: draw from only this many of the likeliest tokens. By default, from all.
            generator: the source of the draws, on the model's device.

        Returns:
            The prompts and their continuations, ``(batch, length + num_tokens)``.
        """
        _check_tokens("prompt", prompt)
        check_below("prompt", prompt, self.vocab_size)
        check_count("num_tokens", num_tokens)
        check_range("temperature", temperature, 0, math.inf)
        if top_k is not None:
            check_count("top_k", top_k, 1)
        tokens = nn.functional.pad(prompt, (0, num_tokens))
        with _evaluating(self):
            for end in range(prompt.shape[1], tokens.shape[1]):
                logits = self(tokens[:, max(end - self.context, 0) : end])[:, -1]
                tokens[:, end] = _draw(widen(logits), temperature, top_k, generator)
        return tokens


def _draw(
    logits: Tensor, temperature: float, top_k: int | None, generator: torch.Generator | None
) -> Tensor:
    if logits.isnan().any():  # argmax would pick it without a word
        raise RuntimeError("the model's logits hold NaN, so its training has probably diverged")
    if temperature < torch.finfo(logits.dtype).tiny:
        return logits.argmax(-1)
    if top_k is not None and top_k < logits.shape[-1]:
        values, indices = logits.topk(top_k)
        logits = torch.full_like(logits, -math.inf).scatter(-1, indices, values)
    # Subtract the largest logit first, or dividing by a small temperature would overflow.
    weights = ((logits - logits.amax(-1, keepdim=True)) / temperature).softmax(-1)
    return torch.multinomial(weights, 1, generator=generator).squeeze(-1)


@contextmanager
def _evaluating(model: nn.Module) -> Iterator[None]:
    modes = {module: module.training for module in model.modules()}
    model.eval()
    try:
        yield
    finally:
        for module, training in modes.items():
            module.training = training


def _check_tokens(name: str, tokens: Tensor, context: int | None = None) -> None:
    if isinstance(tokens, torch.fx.Proxy):  # to_real is tracing
        return
    check_indices(name, tokens)
    if tokens.ndim != 2 or tokens.shape[1] == 0:
        raise ValueError(
            f"{name} must have shape (batch, length) with a length of at least 1, "
            f"got {tuple(tokens.shape)}"
        )
    if context is not None and tokens.shape[1] > context:
        raise ValueError(f"{name} must be at most context={context} long, got {tokens.shape[1]}")
