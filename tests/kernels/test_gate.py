"""Each kernel runs on the calls that it is for, and on no others."""

from contextlib import AbstractContextManager
from functools import cache

import pytest
import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._pytree import tree_leaves, tree_map_only

from qtorch._core.table import A_TIMES_B
from qtorch._kernels import KERNELS, recording
from qtorch._kernels.gate import Kernel
from qtorch._ops.real_form import expand_kernel
from qtorch._ops.samples import SAMPLES
from tests.devices import OneDevice
from tests.oracles import randn

SAMPLE_OF = {name: sample for sample in SAMPLES.values() for name in sample.takes("cpu")}
every_kernel = pytest.mark.parametrize("name", sorted(SAMPLE_OF))

_NORMS = "batch_norm", "batch_norm_by", "group_norm", "whiten", "whiten_by"
#: The sizes that no other operand constrains, as (operand, dimension).
FREE_SIZES = {
    "expand": {(0, 0), (0, 1)},
    "spread": {(0, 0), (0, 1)},
    "spread_temporarily": {(operand, dim) for operand in (0, 1) for dim in range(4)},
    "eight_product": {(0, 0), (1, 0)},
    "stacked_product": {(0, 1), (1, 1)},
    **{name: {(0, 0)} for name in ("direct_product", "tiled_product", "layer_norm", "mod_relu")},
    **{name: {(0, 0)} for name in ("equivariant_gate", "equivariant_norm")},
    "gather": {(0, 1)},
    "tiled_convolution": {(0, 0), (0, 2), (0, 3), (1, 2), (1, 3)},
    "max_pool": {(0, dim) for dim in range(4)},
    **{name: {(0, 0), (0, 2), (0, 3)} for name in _NORMS},
}


@cache
def calls_in(sample):
    """The arguments of each kernel's first call, in training on the sample."""
    found, bind = {}, Kernel._bind

    def watched(kernel, operands, arguments):
        if (run := bind(kernel, operands, arguments)) is not None:
            found.setdefault(kernel.name, copied(arguments))
        return run

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Kernel, "_bind", watched)
        # The filter's last call has every buffer filled, and a trajectory.
        call = SAMPLES[sample].calls[-1 if sample == "QLMS" else 0]
        SAMPLES[sample].train(call, lambda shape, _: randn(*shape))
    return found


def copied(arguments):
    copies = {}
    return tree_map_only(
        torch.Tensor, lambda t: copies.setdefault(id(t), t.detach().clone()), arguments
    )


def call_of(name):
    """The kernel, arguments that it takes, and the tensors among them that it uses."""
    arguments = copied(calls_in(SAMPLE_OF[name].name)[name])
    if name == "run_filter":
        del arguments[3]["paused"]
    tensors = [t for t in tree_leaves(arguments) if isinstance(t, torch.Tensor) and t.numel()]
    return KERNELS[name], arguments, list(dict.fromkeys(tensors))


def runs(kernel, arguments, old=None, new=None):
    """Whether it runs with one tensor replaced."""
    with recording() as ran:
        result = kernel(*tree_map_only(torch.Tensor, lambda t: new if t is old else t, arguments))
    assert (result is not None) == bool(ran)
    return bool(ran)


def test_every_kernel_is_in_one_sample():
    listed = [kernel.name for sample in SAMPLES.values() for kernel in sample.kernels]
    assert sorted(listed) == sorted(KERNELS)


@every_kernel
def test_a_kernel_leaves_storage_resizable_and_raises_the_versions_of_what_it_writes(name):
    kernel, arguments, tensors = call_of(name)
    before = [(t._version, t.clone()) for t in tensors]
    with recording() as ran:
        result = kernel(*arguments)
    if isinstance(result, AbstractContextManager):
        with result:
            pass
    assert ran == {name: 1}
    for tensor, (version, values) in zip(tensors, before, strict=True):
        assert (tensor._version > version) != torch.equal(tensor, values)
    results = [t for t in tree_leaves(result) if isinstance(t, torch.Tensor)]
    assert all(t.untyped_storage().resizable() for t in tensors + results)


@every_kernel
def test_every_size_is_checked(name):
    kernel, arguments, tensors = call_of(name)
    for index, tensor in enumerate(tensors):
        for dim in range(tensor.ndim):
            longer = torch.cat([tensor, tensor.narrow(dim, 0, 1)], dim)
            free = (index, dim) in FREE_SIZES.get(name, ())
            assert runs(kernel, arguments, tensor, longer) == free
        assert not runs(kernel, arguments, tensor, tensor[..., None])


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
def test_one_unfit_operand_is_enough_to_decline(name):
    kernel, arguments, tensors = call_of(name)
    with forward_ad.dual_level():
        assert runs(kernel, arguments)
        for tensor in filter(torch.is_floating_point, tensors):
            for fault, spoil in UNFIT.items():
                assert not runs(kernel, arguments, tensor, spoil(tensor)), fault


@pytest.mark.parametrize("name", ["multiply", "gather", "eight_product", "adam_update"])
def test_dtypes_must_agree(name):
    kernel, arguments, tensors = call_of(name)
    for tensor in tensors:
        assert not runs(kernel, arguments, tensor, tensor.float())


def test_eight_separate_planes_must_agree_too():
    kernel, (stacked, *options), _ = call_of("gather")
    planes = list(stacked)
    assert runs(kernel, (planes, *options))
    assert not runs(kernel, (planes[1:], *options))
    for unfit in (planes[3][1:], planes[3].float(), freed(planes[3])):
        assert not runs(kernel, (planes, *options), planes[3], unfit)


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
        assert expand_kernel(b, A_TIMES_B) is None
        return x + 1

    assert expand_kernel(b, A_TIMES_B) is not None
    TRACERS[tracer](function, randn(3))


def test_small_work_is_left_to_torch():
    assert expand_kernel.plan(randn(2, 2, 4), A_TIMES_B) is None
