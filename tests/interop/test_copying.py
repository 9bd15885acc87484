"""A converted copy runs its own layers, or says that it cannot. It never runs the original's."""

import copy
import gc
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import MethodType, SimpleNamespace

import pytest
import torch
from torch import nn

from qtorch.interop import to_quaternion, to_real
from tests.interop.references import real_weight
from tests.oracles import close, randn

REFUSAL = "refers to the original model.*method or a functools.partial"


class Net(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.seen = nn.Linear(8, 8).double(), []
        self.call = self.run
        self.register_buffer("gain", torch.ones(8))

    def run(self, x):
        return self.layer(x)

    def forward(self, x):
        return self.call(x)


class Branching(Net):
    """torch.fx cannot follow it."""

    def forward(self, x):
        return self.call(x) if x.isfinite().all() else x


def calling(inner):
    return lambda x: inner(x)


def through_an_object(net):
    parts = SimpleNamespace(layer=net.layer)
    return lambda x: parts.layer(x)


def patched(net):
    old = net.run
    return MethodType(lambda self, x: old(x), net)


#: Functions whose use of the original shows only when they run.
CAPTURING = {
    "the model": lambda net: lambda x: net.layer(x),
    "an object": through_an_object,
    "a method": lambda net: calling(net.layer.forward),
    "a partial": lambda net: partial(calling(net.layer)),
    "a method's closure": patched,
    "a weight": lambda net: (lambda weight: lambda x: x @ weight)(net.layer.weight),
    "a buffer": lambda net: (lambda gain: lambda x: x * gain)(net.gain),
    "a result": lambda net: (lambda layer: lambda x: layer)(net.layer),
    "the mode": lambda net: lambda x: nn.functional.dropout(x, 0.5, net.training),
    "a list": lambda net: (lambda seen: lambda x: seen.append(0) or x)(net.seen),
    "a new attribute": lambda net: lambda x: setattr(net, "last", x) or x,
}

#: Those that show it without running.
DECLARING = {
    "compiled": lambda net: torch.compile(net.run, backend="eager"),
    "decorated": lambda net: torch.enable_grad()(torch.autocast("cpu", None, False)(net.run)),
    "default": lambda net: lambda x, inner=net.layer: inner(x),
    "keyword default": lambda net: lambda x, *, inner=net.layer: inner(x),
    "a list's method": lambda net: net.seen.append,
    "weak": lambda net: weakref.ref(net.layer),
}


@pytest.mark.parametrize("convert", [to_quaternion, to_real])
@pytest.mark.parametrize("name", [*CAPTURING, *DECLARING])
def test_conversion_refuses_a_function_that_uses_the_original(name, convert):
    real = Net() if name in CAPTURING else Branching()
    real.call = (CAPTURING | DECLARING)[name](real)
    attributes = dict(vars(real))
    with pytest.raises(ValueError, match=REFUSAL):
        convert(real)
    assert vars(real) == attributes


@pytest.mark.parametrize("place", ["attribute", "forward", "hook"])
@pytest.mark.parametrize("name", CAPTURING)
def test_what_conversion_cannot_see_is_refused_at_every_call(name, place):
    real, x = Branching(), randn(3, 8)
    function, before = CAPTURING[name](real), real(x)
    if place == "hook":
        real.register_forward_hook(lambda _, inputs, output: function(output))
    elif place == "forward":
        real.forward = lambda x: function(x) if x.isfinite().all() else x
    else:
        real.call = function
    model = to_quaternion(real, weights="nearest")
    for _ in range(2):
        with pytest.raises(ValueError, match=REFUSAL):
            model(x)
    close(real.run(x), before, 0)


def test_so_is_a_branch_that_only_a_later_call_takes():
    real = Branching()
    real.call = lambda x: real.layer(x) if len(x) > 1 else x
    model = to_quaternion(real, weights="nearest")
    model(randn(1, 8))
    with pytest.raises(ValueError, match=REFUSAL):
        model(randn(2, 8))


def test_a_compiled_call_is_refused_too():
    real = Net()
    real.register_forward_hook(lambda _, inputs, output: real.layer(output))
    with pytest.raises(ValueError, match=REFUSAL):
        torch.compile(to_quaternion(real, weights="nearest"), backend="eager")(randn(3, 8))


def with_accelerate(net):
    hooks = pytest.importorskip("accelerate.hooks")
    return hooks.add_hook_to_module(net, hooks.AlignDevicesHook("cpu"))


def compiled_in_place(net):
    net.compile(backend="eager")
    return net


def having(name, make):
    return lambda net: setattr(net, name, make(net)) or net


HARMLESS = {
    "method": having("forward", lambda net: net.run),
    "partial": having("forward", lambda net: partial(Net.run, net)),
    "partial of a lambda": having("call", lambda net: partial(lambda m, x: m.layer(x), net)),
    "bound lambda": having("forward", lambda net: MethodType(lambda m, x: m.layer(x), net)),
    "lambda": having("call", lambda net: nn.Sequential(net.layer, Lambda(lambda x: 1 * x))),
    "accelerate": with_accelerate,
    "compiled": lambda net: torch.compile(net, backend="eager"),
    "compiled in place": compiled_in_place,
}


class Lambda(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


@pytest.mark.parametrize("name", HARMLESS)
def test_other_functions_run_the_copy(name):
    real, x = HARMLESS[name](Net()), randn(3, 8)
    before = real(x)
    model = to_quaternion(real, weights="nearest")
    weight = real_weight(real.layer, model.layer.quaternion_weight)
    expected = nn.functional.linear(x, weight, real.layer.bias)
    twins = to_real(model), copy.deepcopy(model)
    close(output := model(x), expected)
    assert all(grad.any() for grad in torch.autograd.grad(output.sum(), [*model.parameters()]))
    nn.init.zeros_(model.layer.bias)
    for twin in twins:
        close(twin(x), expected)
    close(real(x), before, 0)


def test_a_hook_reports_only_real_calls_and_leaves_the_model_compilable():
    real, x, outputs = nn.Sequential(Net(), Lambda(lambda x: x.relu())), randn(3, 8), []
    real[0].register_forward_hook(lambda _, inputs, output: outputs.append(output))
    model = to_quaternion(real, weights="nearest")
    assert not outputs
    expected = model(x)
    close(torch.compile(model, backend="eager", fullgraph=True)(x), expected)
    close([output.relu() for output in outputs], [expected] * 2)


def test_first_calls_in_two_threads_leave_the_original_whole():
    inside, x = threading.Barrier(2, timeout=60), torch.ones(4)
    real = nn.Linear(4, 4)
    attributes = dict(vars(real))
    real.register_forward_hook(lambda *_: (inside.wait(), None)[1])
    with ThreadPoolExecutor(2) as pool:
        close(*pool.map(to_quaternion(real, weights="nearest"), [x, x]))
    assert vars(real) == attributes


def test_the_copy_does_not_keep_the_original_alive():
    real = nn.Sequential(nn.Linear(4, 4), Lambda(lambda x: x))
    model, original = to_quaternion(real, weights="nearest"), weakref.ref(real[0].weight)
    del real
    gc.collect()
    assert original() is None
    assert model(torch.ones(4)).shape == (4,)
