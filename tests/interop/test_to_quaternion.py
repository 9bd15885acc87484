"""A converted model is the real one with quaternion weights."""

import copy
import io
import pickle
from contextlib import nullcontext
from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.nn.utils.rnn import pack_padded_sequence
from torch.utils._pytree import tree_leaves

import qtorch
from qtorch._core.parameters import is_marked
from qtorch.interop import conversion_table, to_quaternion, to_real
from tests.contract.paths import paths_taken
from tests.interop.references import real_weight, with_weights_of
from tests.oracles import close, randn

PADDING = torch.tensor([[False] * 5, [False] * 3 + [True] * 2])


def packed():
    return pack_padded_sequence(randn(5, 3, 8), [2, 5, 3], enforce_sorted=False)


#: A layer, and a function that gives its arguments.
LAYERS = {
    "Linear": (partial(nn.Linear, 8, 12, bias=False), lambda: [randn(8)]),
    "Conv1d": (
        partial(nn.Conv1d, 8, 4, 4, padding="same", padding_mode="circular"),
        lambda: [randn(8, 6)],
    ),
    "Conv2d": (partial(nn.Conv2d, 8, 16, (2, 3), 2, 1, 2, 2), lambda: [randn(2, 8, 6, 7)]),
    "Conv3d": (partial(nn.Conv3d, 4, 8, 2), lambda: [randn(2, 4, 3, 3, 3)]),
    "ConvTranspose1d": (
        partial(nn.ConvTranspose1d, 8, 24, 3, 2, 1, 1, 2),
        lambda: [randn(2, 8, 3)],
    ),
    "ConvTranspose2d sized": (
        partial(nn.ConvTranspose2d, 4, 8, 3, 2),
        lambda: [randn(2, 4, 3, 3), [8, 7]],
    ),
    "RNN": (partial(nn.RNN, 8, 4, 2, "relu", False), lambda: [randn(5, 8), randn(2, 4)]),
    "GRU": (partial(nn.GRU, 8, 4, batch_first=True), lambda: [packed(), randn(1, 3, 4)]),
    "LSTM": (
        partial(nn.LSTM, 8, 12, 2, bidirectional=True, proj_size=4),
        lambda: [packed(), (randn(4, 3, 4), randn(4, 3, 12))],
    ),
    "RNNCell": (partial(nn.RNNCell, 8, 4, nonlinearity="relu"), lambda: [randn(8)]),
    "LSTMCell": (partial(nn.LSTMCell, 8, 4), lambda: [randn(2, 8), (randn(2, 4), randn(2, 4))]),
    "attention": (
        partial(nn.MultiheadAttention, 12, 2, 0.0, True, True, True, 4, 8),
        lambda: [randn(3, 2, 12), randn(5, 2, 4), randn(5, 2, 8), PADDING],
    ),
    "Transformer": (
        partial(nn.Transformer, 8, 2, 1, 1, 12, 0.0, batch_first=True),
        lambda: [randn(2, 5, 8), randn(2, 3, 8), None, randn(3, 3), None, PADDING, None, PADDING],
    ),
}
each_layer = pytest.mark.parametrize("name", LAYERS)


def built(name):
    build, arguments = LAYERS[name]
    real = build().double()
    for parameter in real.parameters():
        nn.init.normal_(parameter, std=0.3)
    return real, arguments()


def count(model):
    return sum(parameter.numel() for parameter in model.parameters())


def reasons(model):
    rows = (line.split(None, 4) for line in conversion_table(model).splitlines()[1:])
    return {row[0]: row[4] for row in rows if len(row) == 5}


@each_layer
def test_it_equals_torchs_layer_with_the_real_form_of_its_weights(name):
    real, arguments = built(name)
    state = copy.deepcopy(real.state_dict())
    model = to_quaternion(real, weights="nearest")
    close(real.state_dict(), state, 0)
    assert isinstance(model, type(real))
    matrices = sum(p.numel() for n, p in real.named_parameters() if "weight" in n and p.ndim > 1)
    assert count(real) - count(model) == 3 * matrices // 4
    twin = with_weights_of(model, real)
    close(tree_leaves(model(*arguments)), tree_leaves(twin(*arguments)))
    with torch.no_grad():  # where torch's transformer takes its fast path, on nested tensors
        close(tree_leaves(model.eval()(*arguments)), tree_leaves(twin.eval()(*arguments)))


@each_layer
def test_it_comes_back_as_torchs_layer_and_converts_again_without_loss(name):
    real, arguments = built(name)
    model = to_quaternion(real, weights="nearest")
    back = to_real(model)
    assert [type(m) for m in back.modules()] == [type(m) for m in real.modules()]
    assert [vars(m).keys() for m in back.modules()] == [vars(m).keys() for m in real.modules()]
    assert list(back.state_dict()) == list(real.state_dict())
    close(tree_leaves(back(*arguments)), tree_leaves(with_weights_of(model, real)(*arguments)))
    close(to_quaternion(back).state_dict(), model.state_dict(), 0)


@each_layer
def test_weights_without_structure_need_a_choice(name):
    real = nn.ModuleDict({"first": to_real(to_quaternion(built(name)[0], weights="fresh"))})
    real["second"] = copy.deepcopy(real.first)
    with torch.no_grad():
        matrices = (p for key, p in real.second.named_parameters() if "weight" in key)
        [p for p in matrices if p.ndim > 1][-1].view(-1)[-1] *= 1 + 1e-9
    with pytest.raises(ValueError, match=r'of second\S* \(\w+\) have no .*"fresh".*"nearest"'):
        to_quaternion(real)
    to_quaternion(real, keep="second")


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32, torch.float64])
def test_structure_is_judged_alike_at_every_scale(dtype):
    real, limits = nn.Conv1d(8, 4, 2, dtype=dtype), torch.finfo(dtype)
    for scale in (limits.tiny / 8, 1, limits.max / 2, 0):
        weight = scale * randn(1, 2, 2, 4).tanh()
        real.weight.data = real_weight(real, weight).to(dtype)
        with torch.autocast("cpu"):
            assert torch.equal(to_quaternion(real).quaternion_weight, weight.to(dtype))
        real.weight.data = (scale * randn(4, 8, 2).tanh()).to(dtype)
        with pytest.raises(ValueError, match="no quaternion structure") if scale else nullcontext():
            to_quaternion(real)
    for value in (torch.nan, torch.inf):
        real.weight.data[0, 0] = value
        with pytest.raises(ValueError, match=r"the model \(Conv1d\) are not finite"):
            to_quaternion(real)
    assert to_quaternion(real.to("meta")).quaternion_weight.shape == (1, 2, 2, 4)


@pytest.mark.filterwarnings("ignore:.*nested tensors")
def test_an_encoder_still_skips_padding_in_evaluation():
    real = nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 12, batch_first=True), 2).eval()
    model, x = to_quaternion(real, weights="fresh"), torch.randn(2, 5, 8)
    with torch.no_grad():
        outputs = [m(x, None, PADDING) for m in (model, with_weights_of(model, real))]
    close(*outputs, 1e-5)
    assert not outputs[0][PADDING].any()
    close(torch.compile(model, backend="eager", fullgraph=True)(x), model(x), 1e-5)


@each_layer
def test_it_is_pickled_and_copied_after_a_step(name):
    real, arguments = built(name)
    model = to_quaternion(real.float(), weights="nearest").double()
    tree_leaves(model(*arguments))[0].sum().backward()
    torch.optim.SGD(model.parameters(), 0.1).step()
    torch.save(model, stored := io.BytesIO())
    expected = tree_leaves(with_weights_of(model, real.double())(*arguments))
    for twin in (
        torch.load(io.BytesIO(stored.getvalue()), weights_only=False),
        copy.deepcopy(model),
    ):
        close(tree_leaves(twin(*arguments)), expected)


@pytest.mark.parametrize("name", ["Linear", "Conv2d", "ConvTranspose1d"])
def test_nearest_weights_solve_the_least_squares_problem(name):
    real, _ = built(name)
    weight = to_quaternion(real, weights="nearest").quaternion_weight.detach()
    basis = torch.autograd.functional.jacobian(lambda w: real_weight(real, w).flatten(), weight)
    solution = torch.linalg.lstsq(basis.flatten(1), real.weight.detach().flatten()[:, None])[0]
    close(weight, solution.view_as(weight))


def test_fresh_weights_keep_the_scale_and_the_seed_fixes_them():
    real = nn.Sequential(nn.Linear(128, 128), nn.Linear(128, 8))
    nn.init.normal_(real[0].weight, std=0.02), nn.init.zeros_(real[1].weight)
    models = [torch.manual_seed(1) and to_quaternion(real, weights="fresh") for _ in range(2)]
    close(models[0].state_dict(), models[1].state_dict(), 0)
    weight = models[0][0].weight
    assert weight.std().item() == pytest.approx(0.02, rel=0.05)
    assert torch.cosine_similarity(weight.flatten(), real[0].weight.flatten(), 0).abs() < 0.05
    assert not models[0][1].weight.any()
    models[0][1].reset_parameters()
    assert models[0][1].weight.std().item() == pytest.approx((3 * 128) ** -0.5, rel=0.15)


class Constrained(nn.Linear):
    def forward(self, input):
        self.weight.data = self.weight.data.renorm(2, 0, 1)
        return super().forward(input)


class Renamed(nn.Linear):
    pass


def test_the_table_says_what_stayed_real_and_why():
    real = nn.ModuleDict(
        {
            "embedding": nn.Embedding(8, 4),
            "head": nn.Linear(4, 8),
            "stem": nn.Conv2d(3, 8, 1),
            "depthwise": nn.Conv2d(8, 8, 3, groups=8),
            "block": nn.Sequential(nn.Linear(4, 4), nn.Sequential(nn.Linear(4, 4))),
            "a": nn.ModuleDict({"gate": nn.Linear(4, 4), "value": nn.Linear(4, 4)}),
            "encoder": nn.Linear(8, 4),
            "decoder": nn.Linear(4, 8),
            "pruned": prune.l1_unstructured(nn.Linear(4, 4), "weight", 0.5),
            "normed": parametrizations.spectral_norm(nn.Linear(4, 4)),
            "lazy": nn.LazyLinear(4),
            "complex": nn.Linear(4, 4, dtype=torch.cfloat),
            "constrained": Constrained(4, 4),
            "renamed": Renamed(4, 4).requires_grad_(False),
            "ours": qtorch.nn.QLinear(1, 1),
        }
    )
    real.head.weight = real.embedding.weight
    real.decoder.weight = nn.Parameter(real.encoder.weight.T)
    real["again"] = real.renamed
    model = to_quaternion(real, weights="nearest", keep=["block", "*.gate"])
    assert reasons(model) == {
        "embedding": "real: not a dense, convolutional, recurrent or attention layer",
        "head": "real: it is tied to embedding.weight",
        "stem": "real: 4 does not divide in_channels = 3",
        "depthwise": "real: 4 does not divide in_channels / groups = 1, out_channels / groups = 1",
        **dict.fromkeys(("block.0", "block.1.0", "a.gate"), "real: in keep"),
        **dict.fromkeys(("a.value", "renamed"), "converted"),
        "encoder": "real: it is tied to decoder.weight",
        "decoder": "real: it is tied to encoder.weight",
        **dict.fromkeys(("pruned", "normed"), "real: it is pruned or parametrized"),
        "lazy": "real: it is lazy: run the model once first",
        "complex": "real: its weight is not a plain tensor of floats",
        "constrained": "real: it has a forward of its own",
        "ours": "quaternion already",
    }
    changed = model.state_dict().keys() - real.state_dict().keys()
    assert changed == {f"{name}.quaternion_weight" for name in ("a.value", "renamed", "again")}
    assert model.head.weight is model.embedding.weight
    assert model.again is model.renamed
    assert not model.renamed.quaternion_weight.requires_grad
    assert reasons(real)["a.gate"] == "real: can be converted"
    assert reasons(to_quaternion(model, weights="fresh"))["a.gate"] == "converted"


def cnn():
    def unit(inputs, outputs):
        return nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU(True)

    return nn.Sequential(*unit(64, 64), nn.MaxPool2d(2), *unit(64, 128))


@pytest.mark.parametrize("channels_last", [None, False])
def test_a_cnn_copies_no_feature_map(channels_last):
    model = to_quaternion(cnn(), weights="nearest", channels_last=channels_last)
    x = torch.randn(7, 64, 12, 12).to(memory_format=torch.channels_last).requires_grad_()
    upstream = torch.randn_like(model(x))
    with torch.profiler.profile(record_shapes=True) as profile, paths_taken() as taken:
        output = model(x)
        torch.autograd.grad(output, [x, *model.parameters()], upstream)
    assert any(path.startswith("convolution") for path in taken)
    assert output.is_contiguous(memory_format=torch.channels_last)
    copies = [e.input_shapes[0] for e in profile.events() if e.name == "aten::copy_"]
    assert not [shape for shape in copies if shape[:1] == [7]]
    from_contiguous = model(x.contiguous())
    assert from_contiguous.is_contiguous() == (channels_last is False)


class Viewing(nn.Sequential):
    def forward(self, x):
        return self[0](x).view(len(x), -1)


def viewing_by_a_hook(conv):
    conv.register_forward_hook(lambda _, __, output: output.view(len(output), -1))
    return conv


def viewing_by_a_patch(conv):
    block = nn.Sequential(conv)
    block.forward = partial(Viewing.forward, block)
    return block


@pytest.mark.parametrize("viewing", [Viewing, viewing_by_a_hook, viewing_by_a_patch])
def test_a_models_own_code_gets_torchs_layout(viewing):
    real, x = viewing(nn.Conv2d(4, 8, 2)), torch.randn(2, 4, 5, 5)
    model = to_quaternion(real, weights="nearest")
    close(model(x), with_weights_of(model, real)(x), 1e-5)
    assert "channels_last=True is faster" in conversion_table(model)
    fast = to_quaternion(real, weights="nearest", channels_last=True)
    assert "channels_last" not in conversion_table(fast)
    with pytest.raises(RuntimeError, match="reshape"):
        fast(x)


@pytest.mark.parametrize("kind", [nn.Conv1d, nn.Conv2d, nn.Conv3d, nn.ConvTranspose2d])
def test_a_restored_pointwise_weight_has_torchs_strides(kind):
    real = kind(8, 12, 1)
    assert to_real(to_quaternion(real, weights="nearest")).weight.stride() == real.weight.stride()


@pytest.mark.parametrize("rows", [1, 3, 64, 600])
def test_a_dense_output_can_be_viewed_and_changed_in_place(rows):
    output = to_quaternion(nn.Linear(256, 240), weights="nearest")(torch.randn(rows, 256))
    output.relu_().view(-1).sum().backward()


@pytest.mark.filterwarnings("ignore:.*(deprecated|quantize_per_tensor)")
def test_an_encoder_layer_calls_its_children_in_evaluation_and_so_can_be_quantized():
    real = nn.TransformerEncoderLayer(16, 2, 32, activation="gelu", batch_first=True).eval()
    model, x = to_quaternion(real, weights="nearest"), torch.randn(2, 5, 16)
    twin = with_weights_of(model, real)
    for layer, fused in ((twin, True), (model, False)):
        with torch.no_grad(), torch.profiler.profile() as profile:
            output = layer(x)
        assert any("encoder_layer_fwd" in event.name for event in profile.events()) == fused
        close(output, twin(x), 1e-5)
    close(torch.ao.quantization.quantize_dynamic(to_real(model))(x), twin(x), 0.02)


@pytest.mark.parametrize(
    "holding", [lambda w: [w], lambda w: {"decoder": (w,)}, lambda w: partial(torch.mm, w)]
)
def test_a_weight_that_is_also_held_unregistered_counts_as_tied(holding):
    real = nn.Sequential(nn.Linear(4, 4), nn.Linear(4, 4))
    real.extra = holding(real[0].weight)
    assert reasons(to_quaternion(real, weights="nearest")) == {
        "0": "real: it is tied to extra",
        "1": "converted",
    }


def test_optimizers_find_the_quaternions():
    real = nn.Sequential(nn.Linear(8, 4), nn.LSTM(4, 4), nn.Conv1d(4, 4, 4))
    model = to_quaternion(real, weights="fresh")
    found = {
        id(p) for g in qtorch.optim.param_groups(model) if g["quaternion"] for p in g["params"]
    }
    assert found == {id(p) for name, p in model.named_parameters() if "quaternion_" in name}


@each_layer
def test_its_quaternions_are_marked_and_its_real_forms_are_not(name):
    model = to_quaternion(built(name)[0], weights="fresh")
    for twin in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model)), to_real(model)):
        assert all(is_marked(p) == ("quaternion_" in key) for key, p in twin.named_parameters())


@pytest.mark.parametrize(
    "tool",
    [
        parametrizations.spectral_norm,
        parametrizations.orthogonal,
        nn.utils.spectral_norm,
        partial(prune.l1_unstructured, amount=0.3),
    ],
)
def test_tools_that_misread_quaternions_are_refused(tool):
    layer, x = copy.deepcopy(to_quaternion(nn.Linear(16, 16), weights="fresh")), torch.randn(16)
    expected = layer(x)
    with pytest.raises(TypeError, match=r"qtorch\.nn\.utils"):
        tool(layer, "quaternion_weight")
    with pytest.raises((RuntimeError, KeyError)):
        tool(layer, "weight")
    close(layer(x), expected, 0)
    assert list(layer.state_dict()) == ["bias", "weight", "quaternion_weight"]


def test_refusals():
    real = nn.ModuleDict({"block": nn.ModuleDict({"head": nn.Linear(4, 4)})})
    with pytest.raises(ValueError, match=r"Try '\*.head' for 'block.head'"):
        to_quaternion(real, keep="head")
    with pytest.raises(TypeError, match="names or patterns, got Linear"):
        to_quaternion(real, keep=[real.block.head])
    with pytest.raises(ValueError, match="weights must be one of"):
        to_quaternion(real, weights="random")
    with pytest.raises(TypeError, match="got OrderedDict"):
        to_quaternion(real.state_dict())
    with pytest.raises(TypeError, match="scripted"):
        to_quaternion(torch.jit.script(real.block.head))
    with pytest.raises(RuntimeError, match="to_real"):
        torch.jit.script(to_quaternion(torch.nn.Sequential(real.block.head), weights="fresh"))
    with pytest.warns(UserWarning, match="(?s)no layer was converted.*in_features = 3"):
        to_quaternion(nn.Linear(3, 4), weights="nearest")
    with pytest.raises(ValueError, match=r"8 channels .* \(1, 4, 5, 5\)"):
        to_quaternion(nn.Conv2d(8, 8, 1), weights="nearest")(torch.ones(1, 4, 5, 5))
    hooked = real.block.head.bias.register_hook(torch.zeros_like)
    for convert in (to_real, partial(to_quaternion, weights="fresh")):
        with pytest.raises(ValueError, match=r"block\.head\.bias has gradient hooks"):
            convert(real)
    hooked.remove()
    to_real(real)


@pytest.mark.slow
@pytest.mark.parametrize("geometry", [{"padding": 0}, {"stride": 2, "padding": 1}], ids=str)
def test_a_compiled_cnn_trains_on_images_of_any_size(geometry):
    real = nn.Sequential(nn.Conv2d(4, 8, 3, **geometry), nn.ReLU(), nn.Conv2d(8, 8, 3)).double()
    model = to_quaternion(real, weights="nearest")
    twin = with_weights_of(model, real)
    compiled = torch.compile(model, fullgraph=True, dynamic=True, options={"fx_graph_cache": False})
    for size in ((9, 11), (14, 10)):
        x = randn(2, 4, *size).requires_grad_()
        outputs = compiled(x), twin(x)
        close(*outputs)
        close(*(torch.autograd.grad(output.square().sum(), x) for output in outputs))
