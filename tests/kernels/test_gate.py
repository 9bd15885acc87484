"""Each kernel runs on the calls that it is for, and on no others."""

from contextlib import AbstractContextManager

import pytest
import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_leaves, tree_map_only

from qtorch._core.table import A_TIMES_B
from qtorch._kernels import catalog, recording
from tests.contract.paths import CPU_KERNELS
from tests.devices import OneDevice
from tests.kernels.calls import CALLS, FREE_SIZES, WRITTEN
from tests.oracles import randn

every_kernel = pytest.mark.parametrize("name", CPU_KERNELS)


def runs(call, arguments):
    with recording() as ran:
        result = call(*arguments)
    assert (result is not None) == bool(ran)
    return bool(ran)


def replaced(arguments, old, new):
    return tree_map_only(torch.Tensor, lambda t: new if t is old else t, arguments)


@every_kernel
def test_a_kernel_leaves_storage_resizable_and_raises_the_versions_of_what_it_writes(name):
    call, arguments = CALLS[name]()
    tensors = tree_leaves(arguments)
    before = [t._version for t in tensors]
    with recording() as ran:
        result = call(*arguments)
    if isinstance(result, AbstractContextManager):
        with result:
            pass
    assert ran == {name: 1}
    assert {n for n, t in enumerate(tensors) if t._version > before[n]} == WRITTEN.get(name, set())
    results = [t for t in tree_leaves(result) if isinstance(t, torch.Tensor)]
    assert all(t.untyped_storage().resizable() for t in tensors + results)


@every_kernel
def test_every_size_is_checked(name):
    call, arguments = CALLS[name]()
    for index, tensor in enumerate(tree_leaves(arguments)):
        for dim, size in enumerate(tensor.shape):
            shorter = tensor.narrow(dim, 0, size - 1).contiguous()
            free = (index, dim) in FREE_SIZES.get(name, ())
            assert runs(call, replaced(arguments, tensor, shorter)) == free
        assert not runs(call, replaced(arguments, tensor, tensor[..., None]))


class Subclass(torch.Tensor):
    pass


def freed(tensor):
    tensor = tensor.clone()
    tensor.untyped_storage().resize_(0)
    return tensor


UNFIT = {
    "another device": lambda t: t.to("meta"),
    "half": lambda t: t.half(),
    "subclass": lambda t: t.as_subclass(Subclass),
    "requires grad": lambda t: t.clone().requires_grad_(),
    "freed": freed,
    "lazily negated": torch._neg_view,
    "autograd's zeros": lambda t: torch._efficientzerotensor(t.shape, dtype=t.dtype),
    "dual": lambda t: forward_ad.make_dual(t, t.clone()),
}


@every_kernel
@pytest.mark.parametrize("change", UNFIT)
def test_one_unfit_operand_is_enough_to_decline(name, change):
    call, arguments = CALLS[name]()
    with forward_ad.dual_level():
        assert runs(call, arguments)
        for tensor in filter(torch.is_floating_point, tree_leaves(arguments)):
            assert not runs(call, replaced(arguments, tensor, UNFIT[change](tensor)))


@pytest.mark.parametrize("name", ["multiply", "gather", "eight_product", "adam_update"])
def test_dtypes_must_agree(name):
    call, arguments = CALLS[name]()
    for tensor in tree_leaves(arguments):
        assert not runs(call, replaced(arguments, tensor, tensor.float()))


class Module(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def under_a_mode(function, x):
    with OneDevice():
        function(x)


TRACERS = {
    "compile": lambda f, x: torch.compile(f, fullgraph=True, backend="eager")(x),
    "export": lambda f, x: torch.export.export(Module(f), (x,)),
    "make_fx": lambda f, x: make_fx(f)(x),
    "pre_dispatch": lambda f, x: make_fx(f, pre_dispatch=True)(x),
    "jit.trace": lambda f, x: torch.jit.trace(f, x, check_trace=False),
    "vmap": lambda f, x: torch.vmap(f)(x),
    "mode": under_a_mode,
}


@pytest.mark.parametrize("tracer", TRACERS)
def test_no_kernel_runs_under_a_tracer(tracer):
    b = randn(30, 20, 4)

    def function(x):
        assert catalog.expand(b, A_TIMES_B) is None
        return x + 1

    assert catalog.expand(b, A_TIMES_B) is not None
    TRACERS[tracer](function, randn(3))


def test_small_work_is_left_to_torch():
    assert catalog.expand.plan(randn(2, 2, 4), A_TIMES_B) is None
