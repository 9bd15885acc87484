"""However a closure reaches some state, that state ends as it would under Adam."""

import copy
import threading
from functools import partial

import pytest
import torch
from torch.nn import functional
from torch.nn.utils import parametrizations
from torch.utils.checkpoint import checkpoint
from torchmetrics import CatMetric, MeanMetric

from qtorch import filters, nn
from qtorch.optim import QuaternionCG, QuaternionNewton
from tests.optim.helpers import closure_of, run, vector
from tests.oracles import close, randn

OPTIMIZERS = {
    "dense": QuaternionNewton,
    "cg": partial(QuaternionNewton, solver="cg", max_cg_iterations=3),
    "fixed": partial(QuaternionNewton, damping=1.0),
    "nonlinear cg": QuaternionCG,
}


class Tracker(torch.nn.Module):
    """Keeps its state in every place but a buffer."""

    def __init__(self):
        super().__init__()
        self.hidden, self.total = None, torch.zeros(())
        self.frozen = torch.nn.Parameter(torch.zeros(()), requires_grad=False)

    def track(self, h):
        mean = h.detach().mean()
        self.hidden = (mean, mean) if self.hidden is None else (self.hidden[0] + mean, mean)
        self.total += mean
        self.frozen.data = self.frozen + mean
        return h + self.hidden[0] * 0

    def state_dict(self):
        return [self.hidden, self.total, self.frozen]


# Each case gives a function of a (12, 2, 4) activation, and one that reads its state.


def of_module(build, call):
    def case():
        module = build().double()
        return partial(call, module), module.state_dict

    return case


def of_tensors(call):
    def case():
        a, b = torch.zeros(2, dtype=torch.float64), torch.ones(2, dtype=torch.float64)
        return lambda h: call(h, a, b), lambda: [a, b]

    return case


def of_metric(kind):
    def case():
        metric = kind()
        update = metric.update
        return lambda h: (update(h.detach()), h)[1], lambda: [metric.compute(), metric.update_count]

    return case


def lent_buffers():
    layer = filters.QLMS(2, 2, 2).double()
    state = copy.deepcopy(dict(layer.named_buffers()))
    call = partial(torch.func.functional_call, layer, state)
    return lambda h: h + call((h.detach(), h.detach())) * 0, lambda: state


def own_generator():
    generator = torch.Generator().manual_seed(0)
    return lambda h: h + torch.rand(4, generator=generator), generator.get_state


def by_hand(h, a, b):
    mean = h.detach().mean((0, 2))
    a.data.mul_(0.9).add_(mean)
    a[0] += 1
    torch.add(a, 1, out=a)
    torch.ops.aten.add_.Tensor(a, mean)
    torch._foreach_mul_([b], 1.5)
    return h * b[:, None]  # the graph holds a tensor that each call changes


def checkpointed(reentrant):
    return lambda module, h: checkpoint(module, h, use_reentrant=reentrant)


REAL_NORM, OUR_NORM = partial(torch.nn.BatchNorm1d, 2), partial(nn.QBatchNorm1d, 2)
CASES = {
    "checkpoint": of_module(REAL_NORM, checkpointed(False)),
    "reentrant checkpoint": of_module(REAL_NORM, checkpointed(True)),
    "ours in a checkpoint": of_module(OUR_NORM, checkpointed(False)),
    "ours in a reentrant checkpoint": of_module(OUR_NORM, checkpointed(True)),
    "forward": of_module(REAL_NORM, lambda m, h: m.forward(h)),
    "our forward": of_module(OUR_NORM, lambda m, h: m.forward(h)),
    "scripted": of_module(lambda: torch.jit.script(REAL_NORM()), lambda m, h: m.forward(h)),
    "traced": of_module(
        lambda: torch.jit.trace(REAL_NORM(), torch.randn(12, 2, 4), check_trace=False),
        lambda m, h: m(h),
    ),
    "trajectory": of_module(
        partial(filters.QLMS, 2, 2, 2), lambda m, h: m.run(h, h.flip(0), trajectory=True).error
    ),
    "filter beside the loss": of_module(
        partial(filters.QLMS, 2, 2, 2), lambda m, h: h + m.forward(h.detach(), h.detach()) * 0
    ),
    "spectral norm": of_module(
        lambda: parametrizations.spectral_norm(torch.nn.Linear(4, 4)), lambda m, h: h @ m.weight
    ),
    "older spectral norm": of_module(
        lambda: torch.nn.utils.spectral_norm(torch.nn.Linear(4, 4)), lambda m, h: m(h)
    ),
    "attributes": of_module(Tracker, Tracker.track),
    "functional": of_tensors(partial(functional.batch_norm, training=True)),
    "functional instance norm": of_tensors(functional.instance_norm),
    "by hand": of_tensors(by_hand),
    "metric": of_metric(MeanMetric),
    "metric with a list": of_metric(CatMetric),
    "functional_call": lent_buffers,
    "generator": own_generator,
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "dense")) for n in OPTIMIZERS]
)
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning:torch")
def test_state_advances_as_under_adam(name, case):
    def build(make):
        torch.manual_seed(0)
        layer, x, (stateful, read) = nn.QLinear(1, 2).double(), randn(12, 1, 4), CASES[case]()
        optimizer = make(layer.parameters())
        closure = closure_of(optimizer, lambda: (stateful(layer(x).tanh()) - x).square().mean())
        return layer, partial(optimizer.step, closure), read

    layer, step, read = build(OPTIMIZERS[name])
    twin, twin_step, twin_read = build(torch.optim.Adam)
    for _ in range(2):
        twin.load_state_dict(layer.state_dict())
        before = vector(layer)
        close(step(), twin_step())
        close(read(), twin_read())
        assert not torch.equal(vector(layer), before)


def test_what_a_closure_builds_or_initialises_is_left_alone():
    model = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.LazyBatchNorm1d(affine=False))
    x = torch.randn(20, 3)

    def loss():
        target = copy.deepcopy(torch.nn.Tanh())(x[:, :2].clone().mul_(2))
        return torch.nn.MSELoss()(model(x), target)

    losses = run(QuaternionNewton(model.parameters(), stochastic=False), loss, 4)
    assert losses[-1] < losses[0] / 2
    assert model[1].num_batches_tracked == 4 + 1


def test_another_threads_modules_are_left_alone():
    norm, q, calls = REAL_NORM(), randn(4).requires_grad_(), []

    def loss():
        calls.append(threading.Thread(target=lambda: norm(torch.ones(3, 2))))
        calls[-1].start()
        calls[-1].join()
        return q.cosh().sum()

    run(QuaternionNewton([q]), loss, 1)
    assert norm.num_batches_tracked == len(calls) > 2
