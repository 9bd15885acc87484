"""Recurrent layers under compile, export and ONNX, at lengths that the tracer has not seen."""

import subprocess
import sys
from functools import partial

import pytest
import torch
from torch.export import Dim
from torch.nn.utils.rnn import pack_sequence, unpack_sequence
from torch.utils._pytree import tree_leaves
from torch.utils.checkpoint import checkpoint

from qtorch import nn
from qtorch._ops.recurrence import operator
from tests.contract.cases import flat
from tests.nn import references
from tests.nn.test_layers import with_bias
from tests.oracles import close, randn

LAYERS = {
    "RNN": partial(nn.QRNN, 2, 3, 2, bidirectional=True),
    "ReLU RNN": partial(nn.QRNN, 2, 3, nonlinearity="relu", bias=False),
    "GRU": partial(nn.QGRU, 2, 3, 2, bidirectional=True),
    "LSTM": partial(nn.QLSTM, 2, 3, 2, bidirectional=True),
    "projected LSTM": partial(nn.QLSTM, 2, 3, bias=False, proj_size=1),
}
SIZES = {0: Dim("length"), 1: Dim("batch")}


def arguments(layer, length, batch, dtype=torch.float64):
    count = layer.num_layers * (1 + layer.bidirectional)
    state = [torch.randn_like(t, dtype=dtype) for t in references.zero_state(layer, count, batch)]
    return randn(length, batch, 2, 4).to(dtype), tuple(state) if len(state) == 2 else state[0]


def oracle(layer, x, state):
    return references.recurrent(layer, x.double(), tuple(t.double() for t in tree_leaves(state)))


def dynamic_shapes(layer):
    state = {1: SIZES[1]}
    return SIZES, (state, state) if layer.mode == "LSTM" else state


def trained(results, leaves, **options):
    output = flat(results)
    return output, torch.autograd.grad(output.sin().sum(), leaves, **options)


def compiled(function, backend="aot_eager", **options):
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend=backend, **options)


@pytest.fixture
def forwards(monkeypatch):
    """Has an entry for each time that an operator has run a fused kernel."""
    calls, fused = [], operator.fused
    monkeypatch.setattr(operator, "fused", lambda *given: calls.append(None) or fused(*given))
    return calls


@pytest.mark.parametrize("name", LAYERS)
def test_compiled_training_runs_the_fused_kernel_once(name, forwards):
    layer = with_bias(LAYERS[name]())
    given = arguments(layer, 5, 2)
    leaves = [*(t.requires_grad_() for t in tree_leaves(given)), *layer.parameters()]
    close(trained(compiled(layer)(*given), leaves), trained(oracle(layer, *given), leaves))
    assert len(forwards) == 1


def test_a_compiled_graph_does_not_grow_with_the_length():
    sizes = []
    run = compiled(
        nn.QGRU(2, 3), lambda graph, _: sizes.append(len(graph.graph.nodes)) or graph, dynamic=False
    )
    for length in (2, 40):
        run(torch.randn(length, 2, 4))
    assert sizes == [sizes[0]] * 2


def test_a_recording_goes_with_its_graph_and_is_made_again_when_missing(forwards):
    layer, x = with_bias(nn.QLSTM(2, 3)), randn(4, 2, 2, 4)
    layer.weight_ih_l0.requires_grad_(False)
    leaves, run = list(layer.parameters())[1:], compiled(layer)
    before = len(operator._RECORDINGS)
    results = [run(x), run(2 * x)]
    assert len(operator._RECORDINGS) == before + 2
    del results[1]
    assert len(operator._RECORDINGS) == before + 1
    expected = trained(references.recurrent(layer, x), leaves)
    for count in (2, 3):
        close(trained(results[0], leaves, retain_graph=True), expected)
        assert len(forwards) == count
    close(trained(checkpoint(run, x, use_reentrant=False), leaves), expected)
    assert len(operator._RECORDINGS) == before


def operands():
    shapes = (3, 2, 2), (1, 2, 3), (1, 2, 3), (12, 2), (12, 3), (12,), (12,)
    options = None, [True] * 7, "LSTM", "weight_ih weight_hh bias_ih bias_hh", False
    return [randn(*shape).requires_grad_() for shape in shapes], options


def test_a_recording_of_overwritten_operands_is_not_used():
    tensors, options = operands()
    expected = torch.autograd.grad(
        torch.lstm(tensors[0], tensors[1:3], tensors[3:], True, 1, 0, True, False, False)[0].sum(),
        tensors,
    )
    with torch.no_grad():
        temporaries = [tensor.clone() for tensor in tensors]
        output, h, c, ticket = torch.ops.qtorch.recurrence(temporaries, *options)
        for temporary in temporaries:
            temporary.zero_()
        grads = [torch.ones_like(output), 0 * h, 0 * c]
        close(torch.ops.qtorch.recurrence_gradients(grads, ticket, tensors, *options), expected)


def test_the_operators_pass_opcheck_and_have_two_derivatives():
    tensors, options = operands()
    recurrence = torch.ops.qtorch.recurrence
    torch.library.opcheck(recurrence, (tensors, *options))
    values = [tensor.detach().float() for tensor in tensors]  # which oneDNN takes
    *grads, ticket = recurrence(values, *options)
    torch.library.opcheck(torch.ops.qtorch.recurrence_gradients, (grads, ticket, values, *options))
    for check in (torch.autograd.gradcheck, torch.autograd.gradgradcheck):
        assert check(lambda *t: tuple(recurrence(list(t), *options)[:-1]), tensors, fast_mode=True)


def test_compiled_dropout_has_one_mask_for_every_backward():
    layer, x = nn.QGRU(2, 3, 2, dropout=0.5).double(), randn(4, 1, 2, 4).requires_grad_()
    run = compiled(layer)
    assert not torch.allclose(run(x)[0], run(x)[0])
    assert torch.autograd.gradcheck(
        lambda x: (torch.manual_seed(0), run(x)[0])[1], x, fast_mode=True
    )
    close(run.eval()(x)[0], references.recurrent(layer, x)[0])


def test_compiled_packed_sequences():
    layer = with_bias(nn.QLSTM(2, 3, bidirectional=True))
    sequences, leaves = [randn(length, 2, 4) for length in (2, 4, 1)], list(layer.parameters())
    packed = pack_sequence(sequences, enforce_sorted=False)
    torch.compiler.reset()
    output = torch.compile(layer, backend="aot_eager")(packed)[0]
    expected = [references.recurrent(layer, x[:, None])[0] for x in sequences]
    close(trained(unpack_sequence(output), leaves), trained(expected, leaves))


@pytest.mark.slow
def test_inductor_under_autocast_at_any_length(device, forwards):
    layer = with_bias(nn.QLSTM(2, 3, batch_first=True))
    twin = nn.QLSTM(2, 3, batch_first=True, device=device)
    twin.load_state_dict(layer.state_dict())
    run = compiled(twin, "inductor", dynamic=True)
    for length, stance in ((7, "default"), (9, "fail_on_recompile")):
        x = randn(length, 5, 2, 4)
        with torch.autocast(device, torch.bfloat16), torch.compiler.set_stance(stance):
            output = run(x.transpose(0, 1).contiguous().to(device, torch.float32))[0]
        assert output.dtype == torch.bfloat16
        actual = flat(trained(output.transpose(0, 1).float(), list(twin.parameters())))
        expected = flat(trained(references.recurrent(layer, x)[0], list(layer.parameters())))
        assert (actual.cpu() - expected).norm() < 0.03 * expected.norm()
    assert len(forwards) == 2


def test_export_at_a_fixed_length_keeps_torchs_kernel():
    program = torch.export.export(nn.QGRU(2, 3), (torch.randn(5, 2, 2, 4),))
    assert torch.ops.aten.gru.input in [node.target for node in program.graph.nodes]


@pytest.mark.slow
def test_an_exported_program_trains_at_any_size_without_qtorch(tmp_path):
    layer = with_bias(nn.QLSTM(2, 3, 2, proj_size=1))
    program = torch.export.export(
        layer, arguments(layer, 5, 3), dynamic_shapes=dynamic_shapes(layer), strict=True
    )
    given = arguments(layer, 9, 1)
    leaves = [given[0].requires_grad_()]
    expected = trained(oracle(layer, *given), leaves)
    torch.export.save(program, tmp_path / "layer.pt2")
    torch.save((given, expected), tmp_path / "data.pt")
    script = """
import sys, torch
sys.modules["qtorch"] = None
given, expected = torch.load("data.pt")
output, state = torch.export.load("layer.pt2").module()(*given)
output = torch.cat([part.flatten() for part in (output, *state)])
torch.testing.assert_close((output, torch.autograd.grad(output.sin().sum(), given[0])), expected)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::UserWarning")
@pytest.mark.parametrize(
    ("name", "dynamo"),
    [(name, True) for name in LAYERS] + [(name, False) for name in ("RNN", "GRU", "LSTM")],
)
def test_onnx_runs_at_other_sizes(name, dynamo, tmp_path):
    import onnx
    import onnxruntime

    layer, path = with_bias(LAYERS[name]()).float().eval(), tmp_path / "layer.onnx"
    example = arguments(layer, 5, 3, torch.float32)
    names = ["x", "h", "c"][: len(tree_leaves(example))]
    sizes = (
        {"dynamic_shapes": dynamic_shapes(layer)}
        if dynamo
        else {"dynamic_axes": {name: [0, 1] if name == "x" else [1] for name in names}}
    )
    torch.onnx.export(layer, example, path, input_names=names, dynamo=dynamo, **sizes)
    kinds = [node.op_type for node in onnx.load(path).graph.node]
    assert kinds.count("Scan" if layer.proj_size else name.split()[-1]) == layer.num_layers
    session = onnxruntime.InferenceSession(path, providers=["CPUExecutionProvider"])
    for length, batch in ((1, 1), (11, 4)):
        given = arguments(layer, length, batch, torch.float32)
        feed = {name: t.numpy() for name, t in zip(names, tree_leaves(given), strict=True)}
        results = [torch.from_numpy(result).double() for result in session.run(None, feed)]
        close(results, tree_leaves(oracle(layer.double(), *given)), 1e-5)
