"""Dense, convolutional, normalising, pooling and dropping layers, beyond the contract."""

import itertools
from functools import partial

import pytest
import torch

import qtorch
from qtorch import nn
from tests import oracles as ref
from tests.contract.cases import SMALL, flat, pure_function
from tests.nn import references
from tests.optional import assume, given, settings, st
from tests.oracles import close, randn


def with_bias(layer):
    for name, parameter in layer.double().named_parameters():
        if "bias" in name:
            torch.nn.init.normal_(parameter)
    return layer


def assert_same_with_gradients(ours, theirs, *leaves):
    close(ours, theirs)
    close(
        *(
            torch.autograd.grad(flat(y).sin().sum(), leaves, materialize_grads=True)
            for y in (ours, theirs)
        ),
        1e-9,
    )


@pytest.mark.parametrize(
    "case", [c for c in SMALL if c.module and "vmap" not in c.exempt], ids=lambda c: c.name
)
def test_grad_is_four_times_the_ghr_gradient(case):
    function, values = pure_function(case)
    function(*values).sin().sum().backward()
    indices = tuple(n for n, value in enumerate(values) if value.shape[-1] == 4)
    if indices:
        ghr = qtorch.calculus.grad(lambda *values: function(*values).sin().sum(), indices)(*values)
        close([values[n].grad for n in indices], [4 * g for g in ghr])


@pytest.mark.parametrize("algorithm", ["auto", "eight", "expand_input", "expand_weight"])
def test_linear_at_every_small_size(algorithm):
    for leading, inputs, outputs in itertools.product(
        [(), (0,), (4,), (3, 1)], [0, 1, 3, 4], [0, 1, 4]
    ):
        layer = with_bias(nn.QLinear(inputs, outputs, algorithm=algorithm))
        x = randn(*leading, inputs, 4).requires_grad_()
        assert_same_with_gradients(
            layer(x), ref.linear(x, layer.weight, layer.bias), x, *layer.parameters()
        )


@pytest.mark.parametrize(
    ("rows", "inputs", "outputs"),
    [(1, 400, 300), (3, 300, 400), (40, 260, 270), (3000, 6, 5), (600, 300, 280)],
)
def test_linear_at_sizes_that_choose_other_algorithms(rows, inputs, outputs):
    layer, x = with_bias(nn.QLinear(inputs, outputs)), randn(rows, inputs, 4).requires_grad_()
    expected = ref.linear(x, layer.weight, layer.bias)
    assert_same_with_gradients(layer(x), expected, x, *layer.parameters())
    gradient = torch.autograd.grad(ref.linear(x, layer.weight).sum(), x)[0]
    single = x.detach().float().requires_grad_()
    output = layer.float()(single)
    close(output, expected, 1e-4)
    close(torch.autograd.grad(output.sum(), single)[0], gradient, 1e-4)


def test_a_changed_weight_is_never_stale():
    layer, x = nn.QLinear(3, 3, bias=False, algorithm="eight").eval(), torch.randn(2, 3, 4)
    with torch.no_grad():
        before = layer(x)
        layer.weight.data.mul_(2)
        close(layer(x), 2 * before, 1e-6)


def test_widely_linear_reaches_any_real_map():
    layer, target = nn.QWidelyLinear(1, 1, bias=False).double(), randn(4, 4)
    for weight, mu in zip(layer.weight.data, "1ijk", strict=True):
        weight[0, 0] = (
            sum(
                ref.mul(target[:, a], ref.conj(ref.turned(ref.unit(e), mu)))
                for a, e in enumerate("1ijk")
            )
            / 4
        )
    x = randn(5, 1, 4)
    close(layer(x), x @ target.T)


@settings(max_examples=150)
@given(st.data(), st.integers(1, 3), st.booleans(), st.sampled_from(["eight", "expand_weight"]))
def test_convolutions_equal_sixteen_real_ones(data, spatial, transposed, algorithm):
    def sizes(low, high):
        return data.draw(st.integers(low, high) | st.tuples(*[st.integers(low, high)] * spatial))

    groups, inputs, outputs = (
        data.draw(st.sampled_from(choices)) for choices in ([1, 2], [1, 3, 4], [1, 3])
    )
    options = {
        "stride": sizes(1, 2),
        "dilation": sizes(1, 2),
        "padding": sizes(0, 2),
        "groups": groups,
        "bias": data.draw(st.booleans()),
    }
    if transposed:
        options["output_padding"] = data.draw(
            st.integers(0, int(torch.tensor(options["stride"]).min()) - 1)
        )
    else:
        options["padding_mode"] = data.draw(
            st.sampled_from(["zeros", "reflect", "replicate", "circular"])
        )
        options |= data.draw(
            st.sampled_from([{}, {}, {"padding": "valid"}, {"padding": "same", "stride": 1}])
        )
    kind = getattr(nn, f"QConv{'Transpose' * transposed}{spatial}d")
    layer = with_bias(
        kind(groups * inputs, groups * outputs, sizes(1, 3), **options, algorithm=algorithm)
    )
    batch = data.draw(st.sampled_from([(), (0,), (1,), (3,)]))
    assume(batch != (0,) or layer.padding_mode == "zeros")
    x = randn(*batch, groups * inputs, *(6, 5, 5)[:spatial], 4).requires_grad_()
    assert_same_with_gradients(layer(x), references.convolution(layer, x), x, *layer.parameters())


def test_wide_convolution_in_float32_is_nearly_as_accurate_as_the_direct_one():
    layer, x = nn.QConv2d(64, 48, 3, algorithm="eight"), torch.randn(4, 64, 6, 6, 4)
    eight = layer(x)
    layer.algorithm = "expand_weight"
    direct, exact = layer(x), references.convolution(layer.double(), x.double())
    assert (eight - exact).norm() < 2 * (direct - exact).norm()


def test_groups_split_channels_and_never_components():
    layer, x, q = nn.QConv2d(4, 6, 3, groups=2, bias=False).double(), randn(1, 4, 5, 5, 4), randn(4)
    close(layer(ref.mul(x, q)), ref.mul(layer(x), q))
    assert not layer(0 * x).any()


def test_output_size():
    layer, x = nn.QConvTranspose2d(1, 2, 3, stride=2, padding=1), torch.randn(3, 1, 4, 4, 4)
    for size in [(8, 7), (3, 2, 8, 7), (3, 2, 8, 7, 4)]:
        assert layer(x, size).shape == (3, 2, 8, 7, 4)
    with pytest.raises(ValueError, match="valid sizes range"):
        layer(x, (9, 9))


@pytest.mark.parametrize("algorithm", ["eight", "expand_weight"])
def test_one_storage_layout_lasts_through_a_network(algorithm):
    x = qtorch.from_rgb(torch.rand(2, 3, 8, 8))
    conv = nn.QConv2d(1, 4, 3, padding=1, bias=False, algorithm=algorithm)
    layers = [
        conv,
        torch.nn.ReLU(True),
        nn.QConv2d(4, 4, 1),
        nn.QBatchNorm2d(4),
        torch.nn.ReLU(True),
        nn.QGroupNorm(2, 4),
        nn.QModReLU(4),
        nn.QMaxPool2d(2),
        nn.QDropout2d(),
        nn.QUpsample(scale_factor=2),
        nn.QAvgPool2d(2),
    ]
    for layer in layers:
        x = layer(x)
        assert x.movedim(1, -2).is_contiguous(), layer
    x.sum().backward()


def test_max_pooling_picks_whole_quaternions_in_each_sample():
    x = randn(2, 1, 9, 4) / 10
    x[0, 0, 2], x[1, 0, 5] = torch.tensor([0, -3, 0, 0]), torch.tensor([-2, 3, 6, 0])
    peaks, places = nn.QMaxPool1d(9, return_indices=True)(x)
    close(peaks[:, 0, 0], [[0, -3, 0, 0], [-2, 3, 6, 0]])
    assert places.flatten().tolist() == [2, 5]
    close(nn.QMaxPool1d(9)(x[1] * 1e200), peaks[1] * 1e200)
    pooled = nn.QMaxPool1d(3, 2, 1, 2, ceil_mode=True)(x)
    close(pooled.norm(dim=-1), torch.nn.MaxPool1d(3, 2, 1, 2, ceil_mode=True)(x.norm(dim=-1)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("spatial", [1, 2, 3])
def test_pooling_at_odd_sizes(spatial, dtype, device):
    for channels, windows in itertools.product((1, 3, 5), (1, 3)):
        x = randn(2, channels, *[3 * windows] * spatial, 4)
        mean = partial(getattr(torch.nn.functional, f"avg_pool{spatial}d"), kernel_size=3)
        expected = {
            "Max": references.max_pool(x, windows=[windows] * spatial, size=3),
            "Avg": references.componentwise(mean, x),
        }
        for kind, wanted in expected.items():
            fixed, adaptive = (getattr(nn, f"Q{a}{kind}Pool{spatial}d") for a in ("", "Adaptive"))
            for layer in (fixed(3), adaptive(windows)):
                close(layer(x.to(device, dtype)), wanted, 1e-5)


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("momentum", [None, 0.3])
def test_running_statistics(whiten, momentum):
    layer = nn.QBatchNorm1d(2, momentum=momentum, whiten=whiten).double()
    real, covariance = torch.nn.BatchNorm1d(8, momentum=momentum).double(), torch.eye(4)
    for seen in (1, 2, 3):
        x = (randn(1, 2, 50, 4) + 5).requires_grad_()
        close(layer(x).mean((0, 2)), torch.zeros(2, 4))
        real(x.transpose(2, 3).flatten(1, 2))
        covariance = covariance.double().lerp(x[0, 0].T.cov(), momentum or 1 / seen)
    close(layer.running_mean.flatten(), real.running_mean)
    close(layer.running_var[0], covariance if whiten else covariance.diagonal().mean())
    assert not any(buffer.requires_grad for buffer in layer.buffers())
    x = randn(1, 2, 7, 4)
    spread = covariance if whiten else covariance.diagonal().mean() * torch.eye(4).double()
    expected = torch.linalg.solve(
        torch.linalg.cholesky(spread + 1e-5 * torch.eye(4).double()),
        (x[0, 0] - layer.running_mean[0]).T,
    ).T
    close(layer.eval()(x)[0, 0], expected)
    with pytest.raises(ValueError, match="more than one value"):
        layer.train()(randn(1, 2, 4))
    assert layer.num_batches_tracked == 3


def test_whitening():
    layer = nn.QBatchNorm1d(1, whiten=True)
    close(
        layer(torch.randn(999, 1, 4) @ (torch.eye(4) + 1))[:, 0].T.cov(correction=0),
        torch.eye(4),
        1e-3,
    )
    grey = 255 * torch.rand(5000, 1, 1) * torch.tensor([0.0, 1, 1, 1])
    for x in (grey, 1e4 * grey, 0 * grey + 7):
        y = layer(x.requires_grad_())
        assert y.abs().max() < 10
        assert torch.autograd.grad(y.sin().sum(), x)[0].isfinite().all()


@pytest.mark.parametrize(("name", "shared"), [("QDropout", (4,)), ("QDropout2d", (2, 3, 4))])
def test_dropout_drops_whole_quaternions_or_channels(name, shared):
    layer, x = getattr(nn, name)(0.25), torch.ones(50, 40, 2, 3, 4)
    y = layer(x)
    close(y.amin(shared), y.amax(shared))
    close(y.unique(), [0, 4 / 3], 1e-6)
    assert (y == 0).float().mean() == pytest.approx(0.25, abs=0.03)
    assert layer.eval()(x) is x


@pytest.mark.parametrize("bias", [-0.5, 0.0, 0.5])
def test_mod_relu_at_zero(bias):
    x = torch.zeros(2, 1, 4, requires_grad=True)
    y = nn.QModReLU(init=bias)(x)
    assert not y.any()
    close(torch.autograd.grad(y.sum(), x)[0], torch.full_like(x, float(bias >= 0)))


def test_rotation_loss_at_zero_error():
    q = randn(3, 4).requires_grad_()
    loss = nn.QRotationLoss()(q, -2 * q.detach())
    close((loss, torch.autograd.grad(loss, q)[0]), (0 * loss, 0 * q))
    assert nn.QL1Loss("none")(q, q).tolist() == [0, 0, 0]
    with pytest.raises(ValueError, match="shape of input"):
        nn.QMSELoss()(q, q[:, None])


@pytest.mark.parametrize(
    "options",
    [{"padding_idx": -1}, {"max_norm": 1.0}, {"sparse": True}, {"scale_grad_by_freq": True}],
)
def test_embedding_options_are_torchs(options):
    layer, indices = nn.QEmbedding(5, 2, **options), torch.tensor([[4, 1], [1, 0]])
    twin = torch.nn.Embedding.from_pretrained(
        layer.weight.detach().flatten(1).clone(), freeze=False, **options
    )
    close(layer(indices).flatten(-2), twin(indices))
    for module in (layer, twin):
        module(indices).sin().sum().backward()
    close(layer.weight.grad.to_dense().flatten(1), twin.weight.grad.to_dense())
    close(nn.QEmbedding.from_pretrained(layer.weight.detach())(indices), layer(indices))


@pytest.mark.parametrize("layout", ["interleaved", "blocks"])
def test_adapters_invert_each_other(layout):
    x = randn(2, 8, 3)
    assert nn.QFromReal(1, layout)(x).shape == (2, 2, 3, 4)
    close(nn.QToReal(1, layout)(nn.QFromReal(1, layout)(x)), x)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: nn.QLinear(3, 2)(torch.randn(5, 2, 4)),
            r"input must have shape \(\*, 3, 4\), got \(5, 2, 4\)",
        ),
        (lambda: nn.QLinear(3, 2, algorithm="fast"), "algorithm must be one of"),
        (
            lambda: nn.QConv2d(3, 4, 3, groups=2),
            "in_channels must be a multiple of groups=2, got 3",
        ),
        (lambda: nn.QConv2d(1, 1, (3, 3, 3)), "kernel_size must be an integer or 2"),
        (lambda: nn.QConv1d(1, 1, 3, stride=2, padding="same"), "stride of 1"),
        (lambda: nn.QConv2d(2, 1, 3)(torch.randn(1, 3, 5, 5, 4)), r"\(batch, 2, H, W, 4\)"),
        (lambda: nn.QGroupNorm(2, 3), "multiple of num_groups=2"),
        (lambda: nn.QMultiheadAttention(3, 2), "multiple of num_heads=2"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(ValueError, match=message):
        build()
