"""Recurrent layers and attention, against loops from their definitions."""

import pytest
import torch
from torch.nn.utils.rnn import pack_sequence, unpack_sequence

from qtorch import nn
from tests.nn import references
from tests.nn.test_layers import assert_same_with_gradients, with_bias
from tests.optional import given, settings, st
from tests.oracles import close, randn

KINDS = [
    (nn.QRNN, {}),
    (nn.QRNN, {"nonlinearity": "relu"}),
    (nn.QGRU, {}),
    (nn.QLSTM, {}),
    (nn.QLSTM, {"proj_size": 1}),
]
flags = st.booleans()


def as_tuple(state):
    return state if isinstance(state, tuple) else (state,)


@settings(max_examples=40)
@given(
    st.sampled_from(KINDS),
    st.integers(1, 2),
    flags,
    flags,
    st.sampled_from(["time", "batch", "none"]),
    flags,
)
def test_recurrent_layers(kind, layers, bias, bidirectional, first, stateful):
    layer = with_bias(
        kind[0](
            4,
            3,
            layers,
            bias=bias,
            bidirectional=bidirectional,
            batch_first=first == "batch",
            **kind[1],
        )
    )
    x = randn(3, 1 if first == "none" else 2, 4, 4).requires_grad_()
    state = tuple(
        map(
            torch.randn_like, references.zero_state(layer, layers * (1 + bidirectional), x.shape[1])
        )
    )
    expected, finals = references.recurrent(layer, x, state if stateful else None)
    arranged = {
        "time": lambda t: t,
        "batch": lambda t: t.transpose(0, 1),
        "none": lambda t: t[:, 0],
    }[first]
    if first == "none":
        state, finals = (tuple(map(arranged, parts)) for parts in (state, finals))
    output, final = layer(
        arranged(x), None if not stateful else state if len(state) == 2 else state[0]
    )
    assert_same_with_gradients(
        (output, as_tuple(final)), (arranged(expected), finals), x, *layer.parameters()
    )


@pytest.mark.parametrize(("kind", "options"), KINDS)
@pytest.mark.parametrize("fused", [True, False])
def test_packed_sequences(kind, options, fused):
    layer = with_bias(kind(1, 3, 2, bidirectional=True, **options))
    sequences = [randn(length, 1, 4) for length in (2, 4, 1)]
    state = tuple(map(torch.randn_like, references.zero_state(layer, 4, 3)))
    with torch.enable_grad() if fused else torch.autograd.forward_ad.dual_level():
        output, final = layer(
            pack_sequence(sequences, enforce_sorted=False), state if len(state) == 2 else state[0]
        )
    for n, (sequence, got) in enumerate(zip(sequences, unpack_sequence(output), strict=True)):
        expected, finals = references.recurrent(
            layer, sequence[:, None], tuple(part[:, n, None] for part in state)
        )
        close(got, expected[:, 0])
        close([part[:, n] for part in as_tuple(final)], [part[:, 0] for part in finals])


def test_dropout_between_layers_acts_only_in_training():
    layer, x = nn.QLSTM(2, 3, 2, dropout=0.5).double(), randn(4, 2, 2, 4)
    assert not torch.allclose(layer(x)[0], layer(x)[0])
    close(layer.eval()(x)[0], references.recurrent(layer, x)[0])


def test_a_state_of_the_wrong_shape_is_refused():
    with pytest.raises(ValueError, match=r"hx must have shape \(1, 2, 3, 4\)"):
        nn.QGRU(1, 3)(torch.randn(5, 2, 1, 4), torch.randn(2, 3, 4))
    with pytest.raises(TypeError, match=r"pair \(h, c\)"):
        nn.QLSTMCell(1, 3)(torch.randn(2, 1, 4), torch.randn(2, 3, 4))


@settings(max_examples=80)
@given(
    st.fixed_dictionaries(
        dict.fromkeys(["bias", "add_bias_kv", "add_zero_attn", "batch_first"], flags)
    ),
    st.sampled_from([None, 3]),
    flags,
    flags,
    st.sampled_from([None, "causal", "bool", "float"]),
)
def test_attention(options, kdim, need_weights, padded, masking):
    layer = with_bias(nn.QMultiheadAttention(4, 2, kdim=kdim, **options))
    inputs = [
        randn(length, 2, size, 4).requires_grad_()
        for length, size in ((3, 4), (5, kdim or 4), (5, 4))
    ]
    pairs = torch.ones(3, 5).triu(1).bool() if masking else torch.zeros(3, 5).bool()
    padding = torch.tensor([[0, 0, 0, 1, 1], [0, 1, 0, 0, 0]]).bool() & padded
    masks = {
        "bool": pairs.expand(4, 3, 5),
        "float": torch.zeros(3, 5).masked_fill(pairs, -torch.inf),
    }
    arranged = (lambda t: t.transpose(0, 1)) if options["batch_first"] else (lambda t: t)
    output, weights = layer(
        *map(arranged, inputs),
        padding if padded else None,
        need_weights,
        masks.get(masking),
        False,
        masking == "causal",
    )
    expected = references.attention(layer, *inputs, pairs | padding[:, None])
    assert_same_with_gradients(arranged(output), expected[0], *inputs, *layer.parameters())
    close(weights, expected[1] if need_weights else None)


@pytest.mark.parametrize("norm_first", [True, False])
def test_causal_encoder_batched_or_not(norm_first):
    layer = nn.QTransformerEncoderLayer(4, 2, 3, norm_first=norm_first, batch_first=True)
    encoder = with_bias(nn.QTransformerEncoder(layer, 2, nn.QLayerNorm(4))).eval()
    x = randn(5, 1, 4, 4)
    expected = x
    for layer in encoder.layers:
        expected = references.encoder_layer(layer, expected, torch.ones(1, 5, 5).triu(1).bool())
    expected = references.layer_norm(encoder.norm, expected)[:, 0]
    close(encoder(x[:, 0], is_causal=True), expected)
    close(
        encoder(x.transpose(0, 1), torch.nn.Transformer.generate_square_subsequent_mask(5))[0],
        expected,
    )


def test_one_tensor_as_query_key_and_value_differentiates_twice():
    x = randn(1, 2, 3, 2, 4).requires_grad_()
    assert torch.autograd.gradgradcheck(
        lambda x: nn.functional.scaled_dot_product_attention(x, x, x), x
    )
    y = nn.functional.scaled_dot_product_attention(x, x, x).sin().sum()
    close(torch.autograd.grad(y, x, create_graph=True), torch.autograd.grad(y, x))
