"""After Ctrl-C at any line, an optimizer that steps from ``.grad`` can save, load and carry on."""

import copy
import io

import pytest
import torch

from qtorch import optim
from qtorch._cases import CASES
from qtorch.optim._base import ClosureOptimizer
from tests.interrupts import interrupt, moments

RATE = 0.02
SHAPES = [(3, 3, 4), (3, 3, 4), (2, 4), (2, 3)]


def kind_of(case):
    return getattr(optim, case.name.split()[0].removeprefix("optim."))


ROWS = [
    case
    for case in CASES
    if case.name.startswith("optim.Quaternion") and not issubclass(kind_of(case), ClosureOptimizer)
]


class Fit:
    """Weights that are drawn to fixed targets. One is in half precision."""

    def __init__(self, case):
        starts, targets = (
            [torch.nn.functional.normalize(torch.randn(s), dim=-1) for s in SHAPES]
            for _ in range(2)
        )
        self.targets = [
            torch.nn.functional.normalize(start + 0.3 * target, dim=-1)
            for start, target in zip(starts, targets, strict=True)
        ]
        starts[2] = starts[2].bfloat16()
        self.params = [start.requires_grad_() for start in starts]
        options = case.options | {"lr": RATE, "eps": 1e-8, "weight_decay": 0.0}
        self.optimizer = kind_of(case)(self.params, **options)

    def errors(self):
        return [p.detach() - target for p, target in zip(self.params, self.targets, strict=True)]

    def step(self, gain=1.0, moving=slice(None)):
        self.optimizer.zero_grad()
        for p, error in list(zip(self.params, self.errors(), strict=True))[moving]:
            p.grad = (gain * error).to(p.dtype)
        self.optimizer.step()

    def distances(self):
        return torch.stack([error.norm() for error in self.errors()])

    def reload(self):
        torch.save(self.optimizer.state_dict(), file := io.BytesIO())
        file.seek(0)
        self.optimizer.load_state_dict(torch.load(file, weights_only=True))


#: The steps that go before, and the call to interrupt. SOAP refines its bases at step 6.
CALLS = {
    "first": (0, Fit.step),
    "later": (5, Fit.step),
    "regrouped": (2, lambda fit: fit.step(moving=slice(1, None))),
}


def interrupted(start, call, stride=1):
    """A copy of ``start`` after Ctrl-C at each line of the optimizers. The rest changes nothing."""
    trial = copy.deepcopy(start)
    for moment in moments(lambda: call(trial), visits=1)[::stride]:
        if moment[0][0].startswith(optim.__path__[0]):
            fit = copy.deepcopy(start)
            interrupt(lambda fit=fit: call(fit), moment)
            yield moment, fit


def cases():
    """Each variant's first step, and all steps of the others. The fast tests sample the lines."""
    for case in ROWS:
        if " " not in case.name:
            yield pytest.param(case, "first", 8, id=case.name)
        for name in CALLS if " " not in case.name else ["first"]:
            yield pytest.param(case, name, 1, marks=pytest.mark.slow, id=f"{case.name}-{name}")


@pytest.mark.parametrize(("case", "name", "stride"), list(cases()))
def test_an_interrupted_step_leaves_it_able_to_train(case, name, stride):
    (steps, call), start = CALLS[name], Fit(case)
    for _ in range(steps):
        start.step()
    for index, (moment, fit) in enumerate(interrupted(start, call, stride)):
        assert torch.is_grad_enabled(), moment
        fit.reload()
        before = fit.distances()
        fit.step(gain=0.0)  # which shows a mean that has no square to be divided by
        fit.step()
        gains = before - fit.distances()
        assert ((gains > 0.05 * RATE) & (gains < 20 * RATE)).all(), moment
        if index % 100 == 10:
            for _ in range(70):
                fit.step()
            assert (fit.distances() < start.distances() / 3).all(), moment


@pytest.mark.parametrize("case", [c for c in ROWS if " " not in c.name], ids=lambda c: c.name)
@pytest.mark.slow
def test_an_interrupted_load_leaves_the_old_state_or_the_new(case):
    def held(optimizer):
        state = optimizer.state_dict()
        counts = {key: entry["step"] for key, entry in state["state"].items()}
        return counts, state["param_groups"]

    fit = Fit(case)
    fit.step()
    old = copy.deepcopy(fit.optimizer)
    fit.step()
    fit.optimizer.param_groups[0]["lr"] = 1.0
    new = fit.optimizer.state_dict()
    for moment, optimizer in interrupted(old, lambda optimizer: optimizer.load_state_dict(new)):
        assert held(optimizer) in (held(old), held(fit.optimizer)), moment
        optimizer.load_state_dict(new)
        assert held(optimizer) == held(fit.optimizer), moment
