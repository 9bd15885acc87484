"""A converted layer's real weight can be read as any tensor is, and no write to it is lost."""

import copy
import operator
import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils import parametrizations, prune
from torch.utils.flop_counter import FlopCounterMode

from qtorch.interop import to_quaternion
from tests.interop.references import real_weight
from tests.oracles import close, randn

LOST = "would be lost"


def converted(kind=nn.Linear, *sizes):
    return to_quaternion(kind(*sizes or (8, 8)).double(), weights="fresh")


VIEWS = {
    "itself": lambda w: w,
    "T": lambda w: w.T,
    "data": lambda w: w.data,
    "shallow copy": copy.copy,
    "detached slice": lambda w: w.detach()[2:, ::2].mT,
    "no-op casts": lambda w: w.contiguous().double().to("cpu"),
    "reshape": lambda w: w.reshape(4, -1),
    "function": lambda w: torch.narrow(input=w, dim=0, start=1, length=2),
    "einsum": lambda w: torch.einsum("ij->ji", [w]),
    "chunk": lambda w: w.chunk(2)[1].split(2)[0],
    "iteration": lambda w: next(iter(w[None])),
    "broadcast": lambda w: torch.broadcast_tensors(torch.ones(()), w)[1],
    "complex": lambda w: torch.view_as_complex(w.view(8, 4, 2)).imag,
}
WRITES = {
    "method": lambda w: w.zero_(),
    "function": torch.relu_,
    "augmented": lambda w: operator.imod(w, 0.01),
    "item": lambda w: operator.setitem(w, 0, 1),
    "out": lambda w: torch.ones(w.shape, dtype=w.dtype, out=w),
    "out tuple": lambda w: torch.sort(w + 0, out=(w, torch.empty(0, dtype=torch.long))),
    "foreach": lambda w: torch._foreach_mul_([w + 0, w], 2),
    "inplace": lambda w: F.hardtanh(w, 0, 0.01, inplace=True),
    "max_norm": lambda w: F.embedding(torch.arange(2), w, max_norm=0.01),
    "operator": lambda w: torch.ops.aten.add_.Scalar(w, 1),
    "data": lambda w: setattr(w, "data", w + 1),
    "requires_grad": lambda w: setattr(w, "requires_grad", False),
    "Parameter": nn.Parameter,
    "hook": lambda w: w.register_hook(print),
}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_a_view_reads_the_weight_and_refuses_every_write(view, mode):
    layer = converted()
    expected = view(real_weight(layer, layer.quaternion_weight.detach()))
    for write in WRITES.values():
        with mode(), pytest.raises(RuntimeError, match=LOST):
            write(view(layer.weight))
    with mode():
        close(view(layer.weight).clone(), expected, 0)


@pytest.mark.parametrize("name", [n for n in dir(nn.init) if n[0] != "_" and n[-1] == "_"])
def test_every_initialiser_is_refused(name):
    layer = converted(nn.Conv1d, 8, 8, 3) if name == "dirac_" else converted()
    with pytest.raises(RuntimeError, match=LOST):
        getattr(nn.init, name)(layer.weight, *[0.5] * (name in ("constant_", "sparse_")))


@pytest.mark.parametrize(
    "write",
    [
        lambda: setattr(converted(), "weight", torch.ones(8, 8)),
        lambda: setattr(converted(), "weight", nn.Parameter(torch.empty(0))),
        lambda: converted().register_parameter("weight", nn.Parameter(torch.ones(8, 8))),
        lambda: prune.l1_unstructured(converted(), "weight", 0.5),
        lambda: parametrizations.spectral_norm(converted()),
        lambda: parametrizations.orthogonal(converted()),
        lambda: converted(nn.LSTM).all_weights[0][1].data[8:16].fill_(1),
        lambda: nn.init.eye_(converted(nn.GRUCell).weight_hh.data.chunk(3)[2]),
        lambda: nn.init.eye_(converted(nn.MultiheadAttention, 8, 2).in_proj_weight.data[:8]),
        lambda: torch.func.functional_call(converted(), {"weight": randn(8, 8)}, randn(8)),
        lambda: torch.inference_mode()(lambda: converted().weight.T.zero_())(),
        lambda: counted_write(),
    ],
)
def test_other_writes_are_refused(write):
    with pytest.raises(RuntimeError, match=LOST):
        write()


def counted_write():
    layer = converted()
    with FlopCounterMode(display=False):
        layer.weight.data.T.zero_()


def test_an_array_that_shares_the_weight_is_read_only():
    weight = converted().weight.detach()
    for array in (weight.numpy(), np.asarray(weight.T), weight[0].numpy(force=True)):
        with pytest.raises(ValueError, match="read-only"):
            array[0] = 1
    assert np.asarray(weight, np.float32).tolist() == weight.float().tolist()


def test_copies_are_plain_and_can_be_changed():
    weight = converted().weight.detach()
    copies = [weight.clone(), weight[[0, 1]], weight.T.contiguous(), weight.float(), weight + 0]
    copies += [copy.deepcopy(weight), pickle.loads(pickle.dumps(weight)), weight.max(0).values]
    copies += [torch.empty(8, 8).copy_(weight), weight.to_sparse(), weight.new_ones(2)]
    for twin in copies:
        assert type(twin) is torch.Tensor
        twin.zero_()
    assert f"{weight[0, 0]:.3f}" == f"{weight.tolist()[0][0]:.3f}"
    assert f"{weight[0, 0]:.4f}" in repr(weight)


def test_a_gradient_can_be_taken_with_respect_to_it():
    weight = converted().weight
    close(torch.autograd.grad(weight.square().sum(), weight)[0], 2 * weight)


def test_another_subclass_still_sees_its_calls():
    class Tagged(torch.Tensor):
        pass

    layer, x = converted(), randn(8, 8).as_subclass(Tagged)
    assert type(layer.weight @ x) is type(torch.cat([x, layer.weight])) is Tagged
    with pytest.raises(RuntimeError, match=LOST):
        torch.neg(x, out=layer.weight.data)


class Reading(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = converted()

    def forward(self, x):
        weight = self.layer.weight
        return F.linear(x.to(weight.dtype), weight.chunk(2)[1]) @ weight.T[: weight.shape[0] // 2]


@pytest.mark.parametrize(
    "prepare",
    [
        lambda model, x: model,
        lambda model, x: torch.compile(model, backend="eager", fullgraph=True),
        lambda model, x: torch.export.export(model, (x,)).module(),
        lambda model, x: torch.func.vmap(model),
    ],
    ids=["eager", "compile", "export", "vmap"],
)
def test_code_that_reads_a_weight_trains_it(prepare):
    model, x = Reading(), randn(3, 8)
    parameter = model.layer.quaternion_weight
    weight = real_weight(model.layer, parameter)
    outputs = prepare(model, x)(x), x @ weight[4:].T @ weight.T[:4]
    assert type(outputs[0]) is torch.Tensor
    close(*(torch.autograd.grad(y.sin().sum(), parameter) for y in outputs))


@pytest.mark.filterwarnings("ignore:.*not a leaf")
def test_a_weight_can_be_passed_to_compiled_code():
    layer, x = converted(), randn(3, 8)
    product = torch.compile(lambda w: x @ w.T + layer.bias, backend="eager", fullgraph=True)
    close(product(layer.weight), layer(x))
