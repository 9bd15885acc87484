"""Each kernel runs on the calls that it is for, and on no others."""

from contextlib import AbstractContextManager

import pytest
import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_leaves, tree_map_only

from qtorch._core.eight import PLANES
from qtorch._core.table import A_TIMES_B
from qtorch._kernels import KERNELS, catalog, recording
from qtorch.filters import QLMS
from tests.devices import OneDevice
from tests.oracles import randn

TABLES = PLANES[A_TIMES_B]


def filter_call():
    layer = QLMS(2, 3, 2, horizon=2).double()
    state = {name: buffer for name, buffer in layer.named_buffers() if name != "paused"}
    signals = randn(5, 2, 4), randn(5, 3, 4), torch.ones(5, dtype=torch.bool)

    def call(state, *signals):
        return catalog.run_filter(layer, layer._layout(), layer._rule(state), state, *signals, True)

    return call, [state, *signals]


def fixed(kernel, *options):
    return lambda *tensors: kernel(*tensors, *options)


#: For each kernel, a function of its tensors alone, and tensors that it takes.
CALLS = {
    "multiply": lambda: (catalog.multiply, [torch.ones(2**18, 4).double() for _ in range(2)]),
    "expand": lambda: (fixed(catalog.expand, A_TIMES_B), [randn(30, 20, 4)]),
    "fold": lambda: (fixed(catalog.fold, A_TIMES_B), [randn(120, 80)]),
    "spread": lambda: (fixed(catalog.spread, TABLES.a), [randn(600, 4)]),
    "spread_temporarily": lambda: (
        fixed(catalog.spread_temporarily, TABLES[:2]),
        [[randn(600, 4), randn(3, 4)]],
    ),
    "gather": lambda: (fixed(catalog.gather, TABLES.result), [[randn(600) for _ in range(8)]]),
    "eight_product": lambda: (
        fixed(catalog.eight_product, TABLES),
        [randn(30, 20, 4), randn(9, 20, 4)],
    ),
    "eight_gradients": lambda: (
        fixed(catalog.eight_gradients, TABLES),
        [randn(30, 9, 4), randn(30, 20, 4), randn(9, 20, 4)],
    ),
    "adam_update": lambda: (
        fixed(catalog.adam_update, catalog.AdamSettings(0.1, 0.1, 1, 1e-8, -0.1)),
        [*(randn(5000, 4) for _ in range(3)), randn(5000, 1).abs()],
    ),
    "run_filter": filter_call,
}
#: The sizes that no other operand constrains, as (operand, dimension).
FREE_SIZES = {
    "expand": {(0, 0), (0, 1)},
    "spread": {(0, 0)},
    "spread_temporarily": {(0, 0), (1, 0)},
    "eight_product": {(0, 0), (1, 0)},
}
WRITTEN = {"adam_update": {0, 2, 3}, "run_filter": {0, 1, 2, 3}}
every_kernel = pytest.mark.parametrize("name", KERNELS)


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
    assert not catalog.expand.accepts(randn(2, 2, 4), A_TIMES_B)
