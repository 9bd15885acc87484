"""QuaternionAdam's batched step."""

import copy
import re
from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from qtorch._kernels import trust
from qtorch.optim import QuaternionAdam
from tests.oracles import close, randn


def by_definition(p, grads, lr):
    mean = square = 0
    for step, grad in enumerate(grads, 1):
        power = grad.square().mean(-1, keepdim=True) if p.shape[-1] == 4 else grad.square()
        mean, square = 0.9 * mean + 0.1 * grad, 0.999 * square + 0.001 * power
        p = p - lr * mean / (1 - 0.9**step) / ((square / (1 - 0.999**step)).sqrt() + 1e-8)
    return p


@pytest.mark.parametrize("capturable", [False, True])
def test_a_batch_follows_the_definition_across_a_reload(capturable, gpu):
    starts = [randn(3, 2, 4), randn(2, 5, 4).transpose(0, 1), randn(4), randn(3), randn(2, 5)]
    histories = [[torch.randn_like(p) for _ in range(4 - n % 2)] for n, p in enumerate(starts)]
    params = [p.to(gpu, copy=True).requires_grad_() for p in starts]
    optimizer = QuaternionAdam(params, 0.1, capturable=capturable)
    for step in range(4):
        for p, history in zip(params, histories, strict=True):
            p.grad = history[step].to(gpu) if step < len(history) else None
        optimizer.step()
        state, optimizer = copy.deepcopy(optimizer.state_dict()), QuaternionAdam(params)
        optimizer.load_state_dict(state)
    for p, start, history in zip(params, starts, histories, strict=True):
        close(p.detach(), by_definition(start, history, 0.1), 1e-6 if capturable else 1e-10)


@pytest.mark.cuda
def test_a_cuda_graph_replays_the_step():
    start, grad = torch.randn(2, 3, 4, device="cuda")
    p = start.clone().requires_grad_()
    p.grad, graph = grad, torch.cuda.CUDAGraph()
    optimizer = QuaternionAdam([p], 0.1, capturable=True)
    optimizer.step()
    with torch.cuda.graph(graph):
        optimizer.step()
    p.grad.neg_()
    for _ in range(3):
        graph.replay()
    close(p.detach(), by_definition(start, [-grad, grad, grad, grad], 0.1), 1e-5)


class Calls(TorchDispatchMode):
    """Counts ops that are neither views nor allocations, as a GPU would launch them."""

    def __init__(self):
        super().__init__()
        self.names = Counter()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if name.startswith("_foreach"):
            # Lists take one kernel if their layouts match, and else one for each tensor.
            lists = [a for a in args if isinstance(a, list) and isinstance(a[0], torch.Tensor)]
            match = all(len(set(map(layout, row))) == 1 for row in zip(*lists, strict=True))
            self.names[name] += 1 if match else len(lists[0])
        elif func.namespace == "aten" and not (func.is_view or re.search("empty|_view", name)):
            self.names[name] += 1
        return func(*args, **(kwargs or {}))


def layout(tensor):
    return tuple((n, n > 1 and s) for n, s in zip(tensor.shape, tensor.stride(), strict=True))


@pytest.mark.parametrize("triton", [True, False], ids=["Triton", "no Triton"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=str)
@pytest.mark.parametrize(
    "options",
    [{}, {"amsgrad": True, "weight_decay": 0.1}, {"capturable": True}, {"unit": True}],
    ids=str,
)
def test_adams_calls_do_not_grow_with_the_parameters(options, dtype, triton, gpu, monkeypatch):
    if not triton:
        monkeypatch.setenv(trust.SWITCH, "1")

    def calls(count):
        starts = [torch.full((n + 1, 4), 0.5) for n in range(count)]
        if "unit" not in options:
            kernel = torch.ones(2, 3, 3, 3).to(memory_format=torch.channels_last)
            starts += [torch.ones(3), kernel] * count
        params = [start.to(gpu, dtype, copy=True).requires_grad_() for start in starts]
        optimizer = QuaternionAdam(params, **options)
        for parameter in params:
            parameter.grad = torch.randn_like(parameter)
        for _ in range(2):
            optimizer.step()
        with Calls() as counted:
            optimizer.step()
        return counted.names

    few = calls(2)
    assert few["_foreach_addcdiv_"]
    assert few == calls(30)
    assert "_local_scalar_dense" not in few


def test_a_rate_of_several_numbers_is_refused():
    with pytest.raises(ValueError, match="lr must be one number"):
        QuaternionAdam([torch.zeros(4, requires_grad=True)], torch.ones(2), capturable=True)
