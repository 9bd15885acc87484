"""Ctrl-C at any line of a Newton or CG step: the step is taken whole or not at all."""

import copy
import signal
import sys
import threading
import warnings
from functools import partial

import pytest
import pytorch_lightning as pl
import torch
from torch.nn.modules import module as hooks

from qtorch import nn
from qtorch._core import single_calls, squares
from qtorch._core.tf32_switches import switched
from qtorch.optim import QuaternionCG, QuaternionNewton
from tests.interrupts import interrupt, moments
from tests.lightning.helpers import loader, trainer
from tests.optim.helpers import closure_of
from tests.tf32_script import read

GAUSS_NEWTON = partial(QuaternionNewton, curvature="gauss_newton")
KINDS = {
    "dense": QuaternionNewton,
    "conjugate gradients": QuaternionCG,
    "gauss-newton": GAUSS_NEWTON,
    "mini-batches": partial(GAUSS_NEWTON, stochastic=True, solver="cg", max_cg_iterations=2),
    "approximate": partial(QuaternionNewton, mode="approximate", block="auto"),
    "fixed": partial(QuaternionNewton, damping=1.0, solver="schur"),
}


def surroundings():
    cuda = torch.backends.cuda
    return [
        torch._dynamo.eval_frame._stance,
        torch._C._len_torch_function_stack(),
        (cuda.flash_sdp_enabled(), cuda.mem_efficient_sdp_enabled(), cuda.cudnn_sdp_enabled()),
        (torch.backends.cudnn.enabled, read()),
        (torch.is_grad_enabled(), torch.is_autocast_enabled("cpu")),
        (torch.autocast_increment_nesting(), torch.autocast_decrement_nesting()),
        warnings.filters[:],
        [len(table) for name, table in vars(hooks).items() if name.endswith("_hooks")],
        (single_calls._wanted.get(), squares._listener.get()),
    ]


class Fit(torch.nn.Module):
    """Has a quaternion layer, a rotation that has left the sphere, and state of each kind."""

    def __init__(self, kind):
        super().__init__()
        self.layer, self.x = nn.QLinear(1, 1, bias=False), torch.randn(6, 1, 4)
        self.turn = torch.nn.Parameter(torch.ones(4))
        self.register_buffer("total", torch.zeros(()))
        self.register_buffer("last", torch.zeros(()))
        self.outside = [torch.zeros(())]
        groups = [{"params": [self.layer.weight]}, {"params": [self.turn], "unit": True}]
        self.optimizer = kind(groups)
        self.step()
        self.turn.data *= 1.01

    def forward(self):
        self.total.add_(1)
        self.last = self.last + torch.rand(())
        self.outside[0].add_(1)
        return torch.nn.functional.mse_loss(self.layer(self.x).tanh() + self.turn, self.x)

    def step(self):
        self.optimizer.step(closure_of(self.optimizer, self))

    def everything(self):
        state = self.optimizer.state["search"]
        tensors = [*self.parameters(), *self.buffers(), *self.outside, torch.get_rng_state()]
        return [
            [value.tolist() for value in tensors],
            {k: v.tolist() if torch.is_tensor(v) else v for k, v in state.items()},
            getattr(self.optimizer, "last_step", None),
            [len(p._backward_hooks or ()) for p in self.parameters()],
        ]


def interrupt_each(kind, choose, stop=interrupt):
    start, random = Fit(kind), torch.get_rng_state()

    def fresh():
        torch.set_rng_state(random)
        return copy.deepcopy(start)

    done = fresh()
    before, found = done.everything(), surroundings()
    done.step()
    after, fit, chosen = done.everything(), None, choose(moments(fresh().step))
    assert after != before
    for moment in chosen:
        fit = fit or fresh()  # so each step follows an interrupted one
        stop(fit.step, moment)
        assert surroundings() == found, moment
        if (now := fit.everything()) != before:
            assert now == after, moment
            fit = None
    # On another thread, which a lock that is still held would stop.
    fit = fit or fresh()
    step = torch.autocast("cpu", enabled=torch.is_autocast_enabled("cpu"))(fit.step)
    (other := threading.Thread(target=step, daemon=True)).start()
    other.join(60)
    assert fit.everything()[:3] == after[:3]
    return chosen


def within(*files):
    return lambda found: [m for m in found if m[0][0].endswith(tuple(f"{f}.py" for f in files))]


GUARDS = within("undo", "shared_setting", "optim/_base", "_closure/runner", "_closure/kernels")


@pytest.mark.parametrize("name", KINDS)
def test_a_sample_of_lines(name):
    assert interrupt_each(KINDS[name], lambda found: found[len(name) :: 100])


def test_the_lines_that_clean_up():
    assert len(interrupt_each(QuaternionCG, GUARDS)) > 100


@pytest.mark.slow
def test_every_line():
    seen = set()

    def unseen(found):
        ours = [moment for moment in found if moment not in seen]
        seen.update(ours)
        return ours

    for kind in KINDS.values():
        assert interrupt_each(kind, unseen)


@pytest.mark.slow
def test_tf32_and_autocast(monkeypatch):
    monkeypatch.setattr("qtorch.optim._base.could_be_rounded", lambda _: True)
    with switched(True):
        assert interrupt_each(QuaternionCG, within("tf32_switches"))
    with torch.autocast("cpu"):
        assert interrupt_each(QuaternionNewton, within("_curvature/backward", "_closure/modes"))


@pytest.mark.parametrize("name", ["__exit__", "_pop_mode_temporarily", "_push_mode"])
def test_an_interrupt_while_torch_has_our_mode_off_its_stack(name):
    def stop(step, _):
        def profile(frame, event, _):
            mode_is_off = inside and not torch._C._len_torch_function_stack()
            if event == "call" and frame.f_code.co_name == name and mode_is_off:
                raise KeyboardInterrupt

        inside = []
        hook = hooks.register_module_forward_hook(lambda *_: inside.append(1))
        sys.setprofile(profile)
        with hook, pytest.raises(KeyboardInterrupt):
            step()
        sys.setprofile(None)

    interrupt_each(QuaternionCG, lambda _: [None], stop)


@pytest.mark.parametrize(
    ("name", "opener"),
    [("dense", "_vmapmode_increment_nesting"), ("gauss-newton", "_vmap_increment_nesting")],
)
def test_an_interrupt_as_torch_opens_a_vmap(name, opener):
    def stop(step, _):
        def profile(frame, event, function):
            if event == "c_return" and function.__name__ == opener:
                raise KeyboardInterrupt

        sys.setprofile(profile)
        with pytest.raises(KeyboardInterrupt):
            step()
        torch.rand(1, generator=torch.Generator())  # which every vmap refuses

    interrupt_each(KINDS[name], lambda _: [None], stop)


def test_under_a_trainer_the_module_logs_again():
    class Interrupted(QuaternionNewton):
        def step(self, closure):
            step, found = partial(super().step, closure), surroundings()
            for moment in within("lightning_compat", "module_hooks")(moments(step)):
                interrupt(step, moment)
                assert surroundings() == found
                assert "log" not in vars(module)
            raise KeyboardInterrupt

    class Module(pl.LightningModule):
        def training_step(self, batch, _):
            self.log("loss", loss := self.weight.cosh())
            return loss

        def configure_optimizers(self):
            return Interrupted(self.parameters())

    module, fit = Module(), trainer()
    module.weight = torch.nn.Parameter(torch.tensor(50.0))
    handler = signal.getsignal(signal.SIGINT)
    with pytest.raises(SystemExit):
        fit.fit(module, loader(torch.zeros(1)))
    signal.signal(signal.SIGINT, handler)  # Lightning ignores it from then on
    assert fit.interrupted
