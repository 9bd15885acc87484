"""Every layer's real form equals its oracle, and serves torch's tools without qtorch."""

import copy
import json
import pickle
import re
import subprocess
import sys
from operator import attrgetter
from pathlib import Path

import pytest
import torch
from torch.nn.utils.rnn import pack_padded_sequence
from torch.utils._pytree import tree_leaves

import qtorch
from qtorch import nn
from qtorch._core.parameters import is_marked
from qtorch.interop import to_quaternion, to_real
from qtorch.interop._to_real import _LAYERS
from tests.contract import oracles
from tests.contract.cases import SMALL, flat
from tests.nn import references
from tests.oracles import close, randn

RELEASED = json.loads(
    (Path(__file__).parents[1] / "public/releases/0.2.0/signatures.json").read_text()
)


def is_promised(case):
    """A later layer need have no real form, and is tested here once it has one."""
    name = case.name.split()[0]
    return name in RELEASED or name.startswith("models.") or attrgetter(name)(qtorch) in _LAYERS


NO_FORM = r"Loss|causal|QuatE"
MODULES = [case for case in SMALL if case.module and is_promised(case)]
WITH_FORM = [case for case in MODULES if not re.search(NO_FORM, case.name)]


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


def real_and_expected(case):
    module, inputs = case.build()
    return to_real(module), inputs, oracles.expected(case, module, inputs)


class Calling(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, a, b, c):
        return self.layer(*(a, b, c)[: self.count])


@each(WITH_FORM)
def test_equals_the_oracle_in_torchs_layers_and_can_be_traced(case):
    real, inputs, expected = real_and_expected(case)
    close(flat(real(*inputs)), flat(expected), 1e-9)
    assert not [m for m in real.modules() if "qtorch" in str(type(m).__mro__)]
    assert all(p.requires_grad and p.is_leaf and not is_marked(p) for p in real.parameters())
    caller = Calling(real)
    caller.count = len(inputs)
    close(flat(torch.fx.symbolic_trace(caller)(*(3 * inputs)[:3])), flat(expected), 1e-9)


@pytest.mark.slow
def test_all_load_run_and_script_without_qtorch(tmp_path):
    stored = {}
    for case in WITH_FORM:
        real, inputs, expected = real_and_expected(case)
        stored[case.name] = copy.deepcopy(real), inputs, flat(expected).detach()
    torch.save(stored, tmp_path / "models.pt")
    script = """
import sys, torch
from torch.utils._pytree import tree_leaves
sys.modules["qtorch"] = sys.modules["tests"] = None
for name, (model, inputs, expected) in torch.load("models.pt", weights_only=False).items():
    print(name, flush=True)
    # A bare recurrent layer of torch's has no forward once scripted, and torch 2.16 cannot script.
    scripts = hasattr(torch.jit, "script") and not isinstance(model, torch.nn.RNNBase)
    for run in (model, torch.jit.script(model) if scripts else model):
        output = torch.cat([leaf.flatten() for leaf in tree_leaves(run(*inputs))])
        torch.testing.assert_close(output, expected)
"""
    (tmp_path / "load.py").write_text(script)
    done = subprocess.run([sys.executable, "load.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-100:] + done.stderr


@each([case for case in MODULES if case not in WITH_FORM])
def test_the_others_are_named(case):
    model = torch.nn.ModuleDict({"first": nn.QLinear(1, 1), "odd": case.build()[0]})
    with pytest.raises(ValueError, match=r"\n  odd\S* \(\w+\): "):
        to_real(model)
    assert type(to_real(model, keep="odd").odd) is type(model.odd)


def test_every_layer_without_a_form_is_named_at_once():
    hooked = nn.QLinear(1, 1)
    hooked.register_forward_hook(lambda module, inputs, output: 2 * output)
    with pytest.raises(ValueError, match=r"0 \(QLMS\): .*\n.*1 \(QLinear\): it has forward hooks"):
        to_real(torch.nn.Sequential(qtorch.filters.QLMS(2, 1), hooked))
    hooked = nn.QLinear(1, 1)
    hooked.register_full_backward_pre_hook(lambda module, grads: (2 * grads[0],))
    with pytest.raises(ValueError, match="it has backward hooks"):
        to_real(hooked)


def trained_norm(norm, *shape):
    for parameter in norm.double().parameters():
        torch.nn.init.normal_(parameter)
    norm(3 * randn(*shape).cumsum(-1) + 1)
    return norm.eval()


@pytest.mark.parametrize("options", [{}, {"whiten": True}])
def test_batch_norm_in_evaluation(options):
    norm, x = trained_norm(nn.QBatchNorm2d(3, **options), 4, 3, 2, 2, 4), randn(2, 3, 5, 2, 4)
    close(torch.jit.script(to_real(norm))(x), references.frozen_batch_norm(norm, x))


def sequence_calls():
    packed = pack_padded_sequence(randn(5, 3, 2, 4), [2, 5, 3], enforce_sorted=False)
    lstm = nn.QLSTM(2, 3, 2, bidirectional=True, proj_size=1)
    yield lstm, (packed, (randn(4, 3, 1, 4), randn(4, 3, 3, 4))), {}
    yield nn.QRNN(2, 3, 1, "relu", False, True), (randn(5, 2, 4), randn(1, 3, 4)), {}
    yield nn.QGRUCell(2, 3), (randn(2, 4), randn(3, 4)), {}
    attention = nn.QMultiheadAttention(2, 2, 0.0, False, True, True, 1, 3, True)
    yield attention, (randn(2, 3, 2, 4), randn(2, 5, 1, 4), randn(2, 5, 3, 4)), {"is_causal": True}
    padding = torch.tensor([[False] * 5, [False] * 3 + [True] * 2])
    options = {"tgt_is_causal": True, "src_key_padding_mask": padding, "memory_mask": randn(3, 5)}
    yield nn.QTransformer(2, 2, 1, 1, 3), (randn(5, 2, 2, 4), randn(3, 2, 2, 4)), options


def other_calls():
    yield nn.QConvTranspose1d(2, 3, 3, 2), (randn(2, 4, 4), [10]), {}
    yield nn.QConv2d(2, 4, 3, 2, 1, 1, 2, False, "reflect"), (randn(2, 5, 5, 4),), {}
    yield nn.QMaxPool2d(3, 2, 1, 1, True, True), (randn(2, 6, 5, 4),), {}
    yield nn.QInstanceNorm1d(2), (randn(2, 5, 4),), {}
    yield trained_norm(nn.QBatchNorm1d(2, bias=False), 5, 2, 4), (randn(3, 2, 4),), {}
    yield nn.QLayerNorm((3, 2), bias=False), (randn(3, 2, 4),), {}
    yield nn.QRMSNorm(2), (1e-8 * randn(3, 2, 4),), {}
    yield nn.QModReLU(3, 0.5, dim=-2), (randn(2, 3, 2, 4).index_fill(0, torch.tensor(0), 0),), {}
    yield nn.QModReLU(), (randn(4),), {}
    yield nn.QFlatten(-3, -2), (randn(2, 3, 5, 2, 4),), {}
    for dim, layout in ((1, "blocks"), (-2, "interleaved"), (-3, "blocks")):
        yield nn.QFromReal(dim, layout), (randn(4, 8, 3),), {}
        yield nn.QToReal(dim, layout), (randn(2, 3, 5, 4),), {}


@pytest.mark.parametrize(
    ("layer", "arguments", "options"),
    [
        pytest.param(*call, id=type(call[0]).__name__)
        for call in (*sequence_calls(), *other_calls())
    ],
)
def test_options_and_optional_arguments(layer, arguments, options):
    layer = layer.double().eval()
    close(*(tree_leaves(m(*arguments, **options)) for m in (to_real(layer), layer)))


def test_a_wrapper_is_copied_and_pickled_again_after_loading():
    layer, x = nn.QLSTM(2, 3), torch.randn(5, 2, 2, 4)
    real = to_real(layer)
    assert copy.copy(real).layer is real.layer
    for _ in range(2):
        real = pickle.loads(pickle.dumps(real))
        close(real(x), layer(x), 1e-5)


def test_dropout_still_drops_whole_channels_and_follows_the_mode():
    real, x = to_real(nn.QDropout1d(0.5)), torch.ones(8, 8, 3, 4)
    dropped = real(x).flatten(2)
    assert (dropped == dropped[..., :1]).all()
    assert dropped.unique().tolist() == [0, 2]
    close(real.eval()(x), x, 0)


def test_pruned_parametrized_and_shared_layers_leave_the_model_as_it_was():
    shared = nn.utils.prune(nn.QLinear(2, 2), "weight", 0.5)
    normed = torch.nn.utils.parametrizations.weight_norm(nn.QLinear(2, 2))
    converted = nn.utils.prune(
        to_quaternion(torch.nn.Linear(8, 8), weights="nearest"), "quaternion_weight", 0.5
    )
    model = torch.nn.Sequential(shared, normed, shared, nn.QToReal(), converted).double()
    shared.weight_orig.detach().add_(1)  # as a step would, after which its weight is stale
    real, x = to_real(model), randn(3, 2, 4)
    close(real(x), model(x))
    assert real[0] is real[2]
    assert all(p.requires_grad for p in real.parameters())


@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.QConv1d(2, 2, 1),
        lambda: nn.QGRU(2, 2),
        lambda: nn.QMultiheadAttention(2, 1),
        lambda: nn.QLayerNorm(2),
        lambda: nn.equivariant.Linear(2, 2),
        lambda: to_quaternion(torch.nn.LSTM(4, 4), weights="fresh"),
    ],
)
def test_tied_weights_stay_tied_and_equal_ones_apart(build):
    layer = build()
    tied = copy.deepcopy(layer, {id(p): p for p in layer.parameters()})
    real = to_real(torch.nn.ModuleList([layer, tied, copy.deepcopy(layer)]))
    first, second, third = ([*map(id, part.parameters())] for part in real)
    assert first == second
    assert len({*first, *third}) == 2 * len([*layer.parameters()])


@pytest.mark.parametrize(
    "build",
    [
        lambda: nn.QDropout(0.4),
        lambda: nn.QDropout2d(0.4),
        lambda: nn.QGRU(2, 2, 2, dropout=0.4),
        lambda: nn.QTransformerEncoderLayer(2, 2, 3, 0.4),
    ],
)
@pytest.mark.parametrize("converted_in_training", [False, True])
def test_dropout_draws_the_same_in_training(build, converted_in_training):
    layer, x = build().double().train(converted_in_training), randn(5, 3, 2, 4)
    real = to_real(layer)
    for mode in (True, False):
        close(*(torch.manual_seed(0) and m.train(mode)(x) for m in (real, layer)))


@pytest.mark.filterwarnings("ignore:.*(deprecated|quantize_per_tensor)")
def test_dynamic_quantization_reaches_the_weights():
    class Net(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.lstm, self.dense = nn.QLSTM(4, 8), nn.QLinear(8, 4)
            self.head = to_quaternion(torch.nn.Linear(16, 8), weights="nearest")

        def forward(self, x):
            return self.head(self.dense(self.lstm(x)[0]).flatten(-2))

    model, x = Net().eval(), torch.randn(5, 2, 4, 4)
    quantized = torch.ao.quantization.quantize_dynamic(to_real(model))
    assert not list(quantized.parameters())
    close(quantized(x), model(x), 0.01)


class Listing(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.dense, self.gru = nn.QLinear(2, 3), nn.QGRU(3, 2)
        self.steps = [self.dense, self.recur]

    def recur(self, x):
        return self.gru(x, x.new_ones(1, self.gru.hidden_size, 4))[0]

    def forward(self, x):
        return self.steps[1](self.steps[0](x.view(-1, self.dense.in_features, 4)))


def test_a_parent_still_finds_its_layers_and_their_sizes():
    model, x = Listing(), torch.randn(5, 8)
    real = to_real(model)
    close(real(x), model(x), 1e-5)
    assert all(grad.any() for grad in torch.autograd.grad(real(x).sum(), [*real.parameters()]))
    assert copy.deepcopy(real.dense).in_features == 2
