"""A step leaves torch as it found it, whatever other threads do meanwhile."""

import gc
import inspect
import itertools
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
import torchmetrics
from torch import is_tensor
from torch.nn.modules import module as hooks
from torch.utils import checkpoint

from qtorch import nn
from qtorch.optim import QuaternionCG, QuaternionNewton
from tests.lightning.helpers import loader, trainer
from tests.optim.helpers import closure_of, run
from tests.oracles import close, randn

GAUSS_NEWTON = partial(QuaternionNewton, curvature="gauss_newton")


def settings():
    cuda = torch.backends.cuda
    return {
        "stance": torch._dynamo.eval_frame._stance.stance,
        "attention": [cuda.flash_sdp_enabled(), cuda.mem_efficient_sdp_enabled()],
        "cudnn": torch.backends.cudnn.enabled,
        "filters": warnings.filters[:],
        "hooks": [len(table) for name, table in vars(hooks).items() if is_hook_table(name, table)],
    }


def is_hook_table(name, value):
    return name.startswith("_global_") and isinstance(value, dict)


def on_another_thread(function):
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(function).result()


class PausedStep:
    """A step on a thread of its own, which waits inside the closure's first call."""

    def __init__(self, pool, kind, fails):
        self.q = torch.ones(4, requires_grad=True)
        inside, self._go_on, optimizer = threading.Event(), threading.Event(), kind([self.q])

        def loss():
            inside.set()
            assert self._go_on.wait(60)
            assert not fails
            return self.q.square().sum()

        self._step = pool.submit(optimizer.step, closure_of(optimizer, loss))
        assert inside.wait(60)

    def finish(self):
        self._go_on.set()
        return self._step.exception()


@pytest.mark.parametrize("order", list(itertools.permutations(range(3))))
def test_overlapping_steps_may_end_in_any_order(order):
    QuaternionCG([torch.ones(4)])  # the first optimizer imports modules that add warning filters
    before, kinds = settings(), [QuaternionNewton, QuaternionCG, QuaternionNewton]
    with ThreadPoolExecutor(3) as pool:
        steps = [PausedStep(pool, kind, fails=i == 2) for i, kind in enumerate(kinds)]
        stances, errors = [], {}
        for i in order:
            stances.append(settings()["stance"])
            errors[i] = steps[i].finish()
    assert stances == ["force_eager"] * 3
    assert [type(errors[i]) for i in range(3)] == [type(None), type(None), AssertionError]
    assert [bool((step.q < 1).all()) for step in steps] == [True, True, False]
    assert settings() == before


def test_overlapping_recurrent_layers_leave_cudnn_on():
    entered, leave = [threading.Event() for _ in "ab"], [threading.Event() for _ in "ab"]

    class Pausing(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, func, types, args=(), kwargs=None):
            if func is torch.gru:
                entered[self.index].set()
                assert leave[self.index].wait(60)
                assert not torch.backends.cudnn.enabled
            return func(*args, **(kwargs or {}))

    def step(index):
        layer, mode = torch.nn.GRU(1, 1), Pausing()
        optimizer, mode.index = QuaternionNewton(layer.parameters()), index
        with mode:
            optimizer.step(closure_of(optimizer, lambda: layer(torch.ones(1, 1))[0].cosh().sum()))

    with ThreadPoolExecutor(2) as pool:
        steps = [(pool.submit(step, i), entered[i].wait(60))[0] for i in (0, 1)]
        for event, running in zip(leave, steps, strict=True):
            event.set()
            running.result()
    assert torch.backends.cudnn.enabled


def test_another_threads_modules_are_left_alone():
    norm, q, calls = torch.nn.BatchNorm1d(2), randn(4).requires_grad_(), []

    def loss():
        calls.append(on_another_thread(lambda: norm(torch.ones(3, 2))))
        return q.cosh().sum()

    run(QuaternionNewton([q]), loss, 1)
    assert norm.num_batches_tracked == len(calls) > 2


def test_a_closure_without_randomness_does_not_rewind_another_threads_numbers():
    q, calls, drawn = torch.ones(4, requires_grad=True), itertools.count(), []
    twin = torch.Generator().manual_seed(torch.manual_seed(0).initial_seed())

    def loss():
        if next(calls):
            drawn.append(on_another_thread(lambda: torch.rand(1)))
        return q.cosh().sum()

    run(QuaternionNewton([q]), loss, 1)
    assert len(drawn) > 1
    close(drawn, [torch.rand(1, generator=twin) for _ in drawn], 0)


def test_classes_are_unchanged_while_the_closure_runs():
    classes = [torch.Tensor, torch.autograd.Function, checkpoint.CheckpointFunction, pl.Trainer]
    classes += [*inspect.getmro(pl.LightningModule), torchmetrics.Metric]
    classes += [torch.nn.parallel.DistributedDataParallel, torch.nn.Linear]
    seen = []

    def look():
        seen.append([dict(vars(each)) for each in classes])

    class Module(pl.LightningModule):
        def on_train_batch_start(self, *_):
            look()

        def training_step(self, batch, index):
            look()
            return checkpoint.checkpoint(self.layer, batch[0], use_reentrant=False).cosh().sum()

        def configure_optimizers(self):
            return QuaternionNewton(self.parameters())

    module = Module()
    module.layer = torch.nn.Linear(2, 1)
    trainer().fit(module, loader(torch.randn(5, 2)))
    assert len(seen) > 2
    assert seen == seen[:1] * len(seen)


def test_no_tensors_are_kept_from_step_to_step():
    model = torch.nn.Sequential(nn.QLinear(2, 2), torch.nn.BatchNorm1d(2), torch.nn.Tanh())
    x, counts = torch.randn(40, 2, 4), []
    optimizers = [kind(model.parameters()) for kind in (GAUSS_NEWTON, QuaternionNewton)]
    for steps in (2, 5):
        for optimizer in optimizers:
            run(optimizer, lambda: torch.nn.functional.mse_loss(model(x), x.sin()), steps)
        gc.collect()
        live = sum(type(each) is torch.Tensor for each in gc.get_objects())
        stored = {id(v) for o in optimizers for v in o.state["search"].values() if is_tensor(v)}
        counts.append(live - len(stored))
    assert counts[1] <= counts[0]
