"""What only a GPU shows: its own kernels at real sizes, waits for the host, and CUDA graphs."""

import copy
from functools import partial

import pytest
import torch
from torch.nn.utils.rnn import pack_sequence, unpack_sequence

from qtorch import nn
from tests import oracles as ref
from tests.nn import references
from tests.oracles import close, randn, relative_error

pytestmark = pytest.mark.cuda

MAP = (8, 64, 12, 12, 4)
WIDE = {
    **{
        f"dense {algorithm}": (
            partial(nn.QLinear, 256, 192, algorithm=algorithm),
            (300, 256, 4),
            lambda m, x: ref.linear(x, m.weight, m.bias),
        )
        for algorithm in ("eight", "expand_input", "expand_weight")
    },
    **{
        f"{kind.__name__} {algorithm}": (
            partial(kind, 64, 48, 3, 2, 1, algorithm=algorithm),
            MAP,
            references.convolution,
        )
        for kind in (nn.QConv2d, nn.QConvTranspose2d)
        for algorithm in ("eight", "expand_weight")
    },
    "batch norm": (partial(nn.QBatchNorm2d, 64), MAP, references.batch_norm),
    "whitening": (partial(nn.QBatchNorm2d, 64, whiten=True), MAP, references.batch_norm),
    "group norm": (partial(nn.QGroupNorm, 8, 64), MAP, references.group_norm),
    "layer norm": (partial(nn.QLayerNorm, 256), (300, 256, 4), references.layer_norm),
    "lstm": (partial(nn.QLSTM, 32, 48, 2), (5, 8, 32, 4), lambda *a: references.recurrent(*a)[0]),
}
every_layer = pytest.mark.parametrize("name", WIDE)
TOLERANCES = {"ieee": 5e-5, "tf32": 3e-3, "bfloat16": 3e-2, "float16": 4e-3}


def first(result):
    return result[0] if isinstance(result, tuple) else result


def with_gradients(output, layer, x, upstream):
    leaves = [x, *layer.parameters()]
    return [output, *torch.autograd.grad(output, leaves, upstream.to(output))]


@every_layer
@pytest.mark.parametrize("precision", TOLERANCES)
def test_each_precision_follows_the_definition(name, precision, float32_precision):
    build, shape, definition = WIDE[name]
    exact, x = build().double(), randn(*shape).requires_grad_()
    output = definition(exact, x)
    upstream = torch.randn_like(output)
    expected = with_gradients(output, exact, x, upstream)

    float32_precision("tf32" if precision == "tf32" else "ieee")
    layer, x = copy.deepcopy(exact).to("cuda", torch.float32), x.to("cuda", torch.float32)
    half = getattr(torch, precision, None)
    with torch.autocast("cuda", half, enabled=half is not None):
        output = first(layer(x))
    for got, wanted in zip(with_gradients(output, layer, x, upstream), expected, strict=True):
        assert relative_error(got, wanted) < TOLERANCES[precision]


@every_layer
def test_training_is_captured_in_a_cuda_graph(name):
    """Capture fails at any wait for the host."""
    build, shape, _ = WIDE[name]
    layer, x = build().cuda(), torch.randn(shape, device="cuda", requires_grad=True)
    upstream = torch.randn_like(first(layer(x)))

    def train():
        return [t.detach() for t in with_gradients(first(layer(x)), layer, x, upstream)]

    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        train()
    with torch.cuda.graph(graph, stream=stream):
        captured = train()
    x.detach().normal_()
    graph.replay()
    for got, wanted in zip(captured, train(), strict=True):
        assert relative_error(got, wanted) < 1e-4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("bias", [True, False])
@pytest.mark.parametrize("bidirectional", [True, False])
@pytest.mark.parametrize(
    "kind", [nn.QRNN, nn.QGRU, nn.QLSTM, partial(nn.QLSTM, proj_size=2)], ids=range(4)
)
def test_cudnn_finds_recurrent_weights_in_its_own_order(kind, bidirectional, bias):
    """Otherwise it warns."""
    layer = kind(1, 3, 2, bias=bias, bidirectional=bidirectional).double()
    sequences = [randn(length, 1, 4) for length in (4, 2)]
    expected = [references.recurrent(layer, x[:, None])[0][:, 0] for x in sequences]
    gradients = torch.autograd.grad(torch.cat(expected).sin().sum(), [*layer.parameters()])
    outputs = unpack_sequence(layer.cuda()(pack_sequence(sequences).cuda())[0])
    close(outputs, expected)
    close(torch.autograd.grad(torch.cat(outputs).sin().sum(), [*layer.parameters()]), gradients)
