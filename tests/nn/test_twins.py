"""The decoder, instance norm, padding, pixel shuffle and grouped queries, beyond the contract."""

import inspect

import pytest
import torch
from torch.nn import functional as F

from qtorch import nn
from tests.nn import references
from tests.oracles import close, randn


def channels_last(x):
    return x.movedim(1, -2).contiguous().movedim(-2, 1)


@pytest.mark.parametrize(
    "name", ["Transformer", "TransformerDecoder", "TransformerDecoderLayer", "InstanceNorm2d"]
)
def test_arguments_are_torchs(name):
    for member in ("__init__", "forward"):
        ours, theirs = (
            list(inspect.signature(getattr(kind, member)).parameters)
            for kind in (getattr(nn, f"Q{name}"), getattr(torch.nn, name))
        )
        assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize("norm_first", [False, True])
def test_each_of_a_transformers_masks_reaches_its_attention(norm_first):
    model = nn.QTransformer(4, 2, 2, 2, 3, 0.0, batch_first=True, norm_first=norm_first).double()
    src, tgt = randn(2, 5, 4, 4), randn(2, 3, 4, 4)

    def random_mask(*shape):
        return F.pad(torch.rand(*shape[:-1], shape[-1] - 1) < 0.4, (1, 0))

    pairs = random_mask(5, 5), torch.ones(3, 3).triu(1).bool(), random_mask(3, 5)
    paddings = random_mask(2, 5), random_mask(2, 3), random_mask(2, 5)
    forbidden = [pair | padding[:, None] for pair, padding in zip(pairs, paddings, strict=True)]
    memory = references.stack(model.encoder, src.transpose(0, 1), forbidden[0])
    expected = references.stack(
        model.decoder, tgt.transpose(0, 1), forbidden[1], memory, forbidden[2]
    ).transpose(0, 1)
    close(model(src, tgt, *pairs, *paddings), expected)
    close(model(src, tgt, pairs[0], None, pairs[2], *paddings, tgt_is_causal=True), expected)
    additive = model.generate_square_subsequent_mask(3)
    close(
        model(src[0], tgt[0], pairs[0], additive, pairs[2], *(p[0] for p in paddings)), expected[0]
    )


def test_a_transformer_has_torchs_names_and_layers_that_start_apart():
    ours, theirs = (
        nn.QTransformer(2, 1, 2, 2, 3),
        torch.nn.Transformer(8, 2, 2, 2, 12, batch_first=True),
    )
    assert ours.state_dict().keys() == theirs.state_dict().keys()
    for first, second in (ours.encoder.layers, ours.decoder.layers):
        assert not torch.equal(first.linear1.weight, second.linear1.weight)


@pytest.mark.parametrize("length", [5, 200])
def test_instance_norm_tracks_as_torchs_does(length):
    ours = nn.QInstanceNorm1d(3, momentum=0.3, track_running_stats=True).double()
    theirs = torch.nn.InstanceNorm1d(12, momentum=0.3, track_running_stats=True).double()
    for _ in range(2):
        x = 2 * randn(4, 3, length, 4) + randn(4, 3, 1, 4)
        ours(x), theirs(x.movedim(-1, 2).flatten(1, 2))
    ours(x[:0])
    mean, variance = theirs.running_mean.view(3, 1, 4), theirs.running_var.view(3, 4).mean(1)
    close([ours.running_mean, ours.running_var], [mean[:, 0], variance])
    expected = (x - mean) / (variance[:, None, None] + 1e-5).sqrt()
    close(ours.eval()(x), expected)
    close(ours(x[0]), expected[0])


@pytest.mark.parametrize("kind", ["Zero", "Reflection", "Replication", "Circular"])
@pytest.mark.parametrize("spatial", [1, 2, 3])
def test_padding_crops_needs_no_batch_and_keeps_channels_last(kind, spatial):
    margins = (2, -1, 0, 1, 1, 1)[: 2 * spatial]
    ours = getattr(nn, f"Q{kind}Pad{spatial}d")(margins)
    x = channels_last(randn(2, 3, *[5] * spatial, 4))
    expected = references.componentwise(getattr(torch.nn, f"{kind}Pad{spatial}d")(margins), x)
    close([ours(x), ours(x.contiguous()), ours(x[0])], [expected, expected, expected[0]], 0)
    assert ours(x).movedim(1, -2).is_contiguous()


@pytest.mark.parametrize("margins", [(5, 5), (0, 0), (-2, 3), (3, -2), (-1, -2)])
def test_circular_padding_wraps_what_cropping_leaves(margins):
    x = randn(2, 3, 5, 4)
    expected = references.componentwise(torch.nn.CircularPad1d(margins), x)
    close(nn.QCircularPad1d(margins)(x), expected, 0)


@pytest.mark.parametrize("margins", [(6, 0), (0, 6), (-2, 4), (-3, -3)])
def test_circular_padding_wraps_only_once(margins):
    with pytest.raises(ValueError, match="can wrap only once"):
        nn.QCircularPad1d(margins)(randn(2, 3, 5, 4))


@pytest.mark.parametrize("leading", [(), (0,), (2,), (2, 3)])
def test_pixel_shuffles_take_any_leading_dimensions(leading):
    x = randn(*leading, 18, 2, 5, 4)
    shuffled = nn.QPixelShuffle(3)(x)
    close(shuffled, references.componentwise(torch.nn.PixelShuffle(3), x), 0)
    close(nn.QPixelUnshuffle(3)(shuffled), x, 0)
    assert shuffled.movedim(-4, -2).is_contiguous()


def assert_second_derivatives_of_grouped_queries_with_dropout(device):
    inputs = [randn(1, heads, 3, 2, 4).to(device).requires_grad_() for heads in (4, 2, 2)]

    def attend(*inputs):
        torch.manual_seed(0)
        return nn.functional.scaled_dot_product_attention(*inputs, None, 0.3, True, enable_gqa=True)

    assert torch.autograd.gradgradcheck(attend, inputs, fast_mode=True)


def test_grouped_queries_with_dropout_have_second_derivatives():
    assert_second_derivatives_of_grouped_queries_with_dropout("cpu")


def test_they_have_them_where_a_gpu_may_fuse_the_dropout(gpu):
    assert_second_derivatives_of_grouped_queries_with_dropout(gpu)


def grouped(query, key):
    return nn.functional.scaled_dot_product_attention(query, key, key, enable_gqa=True)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: nn.QPixelShuffle(2)(randn(1, 6, 2, 2, 4)),
            "multiple of upscale_factor², 4, got 6",
        ),
        (lambda: nn.QPixelUnshuffle(2)(randn(1, 6, 2, 3, 4)), "got 2 and 3"),
        (lambda: nn.QReflectionPad2d(1)(randn(5, 5, 4)), "channels, H, W, 4"),
        (lambda: nn.functional.pad(randn(5, 4), (1, 1, 1, 1)), "0 to 1 dimensions"),
        (lambda: nn.QInstanceNorm1d(3)(randn(2, 3, 1, 4)), "more than one position"),
        (lambda: nn.QInstanceNorm1d(3)(randn(2, 5, 6, 4)), r"\(batch, 3, L, 4\)"),
        (lambda: grouped(randn(4, 2, 2, 4), randn(3, 2, 2, 4)), "query, 4, got 3"),
        (lambda: nn.QTransformer(4, 8), "d_model, which counts quaternions"),
        (lambda: nn.QTransformer(2, 1, 0), "num_encoder_layers"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()
