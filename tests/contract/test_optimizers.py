"""What every optimizer in ``qtorch.optim`` promises. A new one is held to it by being exported."""

import copy
import inspect
import io
import pickle
import re
import warnings
from functools import partial

import pytest
import torch
from torch.optim import lr_scheduler, swa_utils

from qtorch import nn, optim
from qtorch.optim._base import ClosureOptimizer
from tests.contract.settings import global_settings
from tests.optim.helpers import closure_of, run, vector
from tests.oracles import close, relative_error

EXPORTED = [getattr(optim, name) for name in optim.__all__]
KINDS = [k for k in EXPORTED if inspect.isclass(k) and issubclass(k, torch.optim.Optimizer)]
SEARCHING = [kind for kind in KINDS if issubclass(kind, ClosureOptimizer)]
FIRST_ORDER = [kind for kind in KINDS if kind not in SEARCHING]

#: Options that take another path than the defaults.
VARIANTS = {
    optim.QuaternionAdam: [{"amsgrad": True}],
    optim.QuaternionNewton: [
        {"solver": "augmented"},
        {"solver": "schur"},
        {"solver": "cg"},
        {"mode": "approximate", "block": "auto", "solver": "dense"},
        {"mode": "approximate", "block": "auto", "solver": "cg"},
        {"stochastic": True},
        {"stochastic": True, "solver": "cg"},
        {"damping": 0.0},
        {"damping": 0.0, "solver": "schur"},
        {"damping": 0.1},
        {"curvature": "gauss_newton"},
        {"curvature": "gauss_newton", "solver": "cg"},
        {"curvature": "gauss_newton", "stochastic": True},
    ],
}
#: The options that have units, which a warning may name in place of the unscaled answer.
WITH_UNITS = dict.fromkeys(FIRST_ORDER, "eps=|lr=") | {optim.QuaternionNewton: "damping=0.1"}
#: torch's optimizers whose state is converted, as they keep the same moments.
CONVERTED = {optim.QuaternionAdam: (torch.optim.Adam, torch.optim.AdamW)}

every = pytest.mark.parametrize("kind", KINDS)
searching = pytest.mark.parametrize("kind", SEARCHING)
first_order = pytest.mark.parametrize("kind", FIRST_ORDER)


def build(kind, parameters, **options):
    return kind(parameters, **({} if kind in SEARCHING else {"lr": 0.03}) | options)


def problem(dtype=torch.float64, width=2):
    """A small model, and its loss in whatever dtype it has been cast to."""
    torch.manual_seed(0)
    layers = nn.QLinear(1, width), torch.nn.Tanh(), nn.QLinear(width, 1)
    model, x = torch.nn.Sequential(*layers).to(dtype), torch.randn(20, 1, 4)

    def loss(model=model):
        signal = x.to(model[0].weight)
        return (model(signal) - signal.sin()).square().mean()

    return model, loss


def trained(kind, steps=2, dtype=torch.float64, width=2, **options):
    model, loss = problem(dtype, width)
    optimizer = build(kind, model.parameters(), **options)
    run(optimizer, loss, steps)
    return model, loss, optimizer


def stored(optimizer):
    file = io.BytesIO()
    torch.save(optimizer.state_dict(), file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


def assert_refused(optimizer, state, message="cannot load this state"):
    before = stored(optimizer)
    with pytest.raises(ValueError, match=message):
        optimizer.load_state_dict(state)
    close(optimizer.state_dict()["state"], before["state"], 0)
    assert optimizer.state_dict()["param_groups"] == before["param_groups"]


# Units.


def scaled_fit(make, dtype, loss_unit=1.0, unit=1.0, data_unit=1.0, steps=12):
    """The unscaled loss that a fit reaches, and its warnings."""
    torch.manual_seed(0)
    x, target = torch.randn(30, 2, 4, dtype=dtype), 0.2 * torch.randn(2, 4, dtype=dtype)
    weight = (0.05 * unit / data_unit * torch.randn_like(target)).requires_grad_()
    bias = torch.zeros(1, dtype=dtype, requires_grad=True)
    y = ((x * target).sum(1) + 0.1).tanh() + 0.05 * torch.randn(30, 4, dtype=dtype)

    def loss():
        output = ((data_unit * x * weight).sum(1) + bias) / unit
        return loss_unit * torch.nn.functional.mse_loss(output.tanh(), y)

    with warnings.catch_warnings(record=True, action="always") as caught:
        reached = run(make([weight, bias]), loss, steps)[-1] / loss_unit
    return reached, " ".join(str(warning.message) for warning in caught)


def unit_cases():
    for kind in KINDS:
        for options in [{}, *VARIANTS.get(kind, ())]:
            for dtype in (torch.float32, torch.float64):
                marks = [pytest.mark.slow] * (bool(options) or dtype == torch.float64)
                name = f"{kind.__name__}-{options}-{dtype}"
                yield pytest.param(kind, options, dtype, marks=marks, id=name)


@pytest.mark.parametrize(("kind", "options", "dtype"), list(unit_cases()))
def test_units_change_nothing_or_a_warning_names_the_option(kind, options, dtype):
    steps = 20 if kind in FIRST_ORDER or kind is optim.QuaternionCG else 6
    fit = partial(scaled_fit, partial(build, kind, **options), dtype, steps=steps)
    expected, said = fit()
    assert not said
    assert expected < fit(steps=0)[0] / 2
    for unit in (1e-10, 1e10):
        for scaled in ("loss_unit", "unit", "data_unit"):
            reached, said = fit(**{scaled: unit})
            if said:
                assert re.search(WITH_UNITS.get(kind, "$^"), said), said
            else:  # beside a far larger curvature, a fixed damping vanishes, which does no harm
                assert reached < 1.05 * expected, (scaled, unit)


# Precision.


@every
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_half_precision_run_keeps_a_wide_state_and_resumes_bit_for_bit(kind, dtype):
    model, loss, optimizer = trained(kind, dtype=dtype)
    twin, state = copy.deepcopy(model), stored(optimizer)
    resumed = build(kind, twin.parameters())
    resumed.load_state_dict(state)
    close(resumed.state_dict()["state"], state["state"], 0)
    values = [value for entry in state["state"].values() for value in entry.values()]
    assert all(value.itemsize >= 4 for value in values if isinstance(value, torch.Tensor))
    assert run(resumed, partial(loss, twin), 2) == run(optimizer, loss, 2)


@first_order
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("size", [300.0, 1e-4])
def test_half_precision_steps_are_those_of_double_precision(kind, dtype, size):
    gradients, ends = (size * torch.randn(6, 3, 2, 4)).to(dtype), []
    gradients[0], gradients[1:, 0] = size, 0
    for precision in (dtype, torch.float64):
        q = torch.zeros(3, 2, 4, dtype=precision, requires_grad=True)
        optimizer = build(kind, [q])
        for gradient in gradients:
            q.grad = gradient.to(precision)
            optimizer.step()
        ends.append(q)
    assert relative_error(*ends) < 2 * torch.finfo(dtype).eps


@pytest.mark.parametrize(
    ("kind", "options"),
    # Under "auto", Newton takes the cast's change of the loss for a new batch, for one step.
    [(kind, {}) for kind in KINDS if kind is not optim.QuaternionNewton]
    + [(optim.QuaternionNewton, {"stochastic": value}) for value in (False, True)],
)
@pytest.mark.parametrize(
    ("first", "second"),
    [(torch.float32, torch.float64), (torch.float64, torch.float32), (torch.float32, torch.half)],
)
def test_a_model_can_be_cast_between_steps(kind, options, first, second):
    model, loss, optimizer = trained(kind, dtype=first, **options)
    _, twin_loss, twin_optimizer = trained(kind, dtype=first, **options)
    expected = run(twin_optimizer, twin_loss, 2)
    model.to(second)
    # In half precision, a search may accept other trials.
    close(run(optimizer, loss, 2), expected, 0.03 if second == torch.half else 1e-4)


# Stored states.

TORCHS = [torch.optim.SGD, torch.optim.LBFGS, torch.optim.RMSprop, torch.optim.Adagrad]
TORCHS += [torch.optim.Adam, torch.optim.AdamW, torch.optim.NAdam, torch.optim.RAdam]


@every
@pytest.mark.parametrize("steps", [0, 1])
def test_another_optimizers_state_is_refused(kind, steps):
    optimizer = trained(kind)[2]
    for other in TORCHS + KINDS:
        if other is not kind and other not in CONVERTED.get(kind, ()):
            assert_refused(optimizer, trained(other, steps)[2].state_dict(), "another optimizer's")


@every
@pytest.mark.parametrize("width", [1, 3])
def test_another_models_state_is_refused(kind, width):
    assert_refused(trained(kind)[2], trained(kind, 3, width=width)[2].state_dict(), "shape")


@every
def test_a_damaged_state_is_refused(kind):
    model, _, optimizer = trained(kind, 1)
    for state in ({}, model.state_dict(), {"state": {}, "param_groups": []}):
        assert_refused(optimizer, state)
    name, entry = next(iter(stored(optimizer)["state"].items()))
    for key in [*entry, "unknown"]:
        for value in ("text", torch.ones(3, 5)):
            state = stored(optimizer)
            state["state"][name][key] = value
            assert_refused(optimizer, state)
    state = stored(optimizer)
    state["param_groups"][0]["lr"] = -1.0
    assert_refused(optimizer, state, "lr")


@every
def test_loading_runs_the_users_hooks_and_shares_no_memory(kind):
    _, loss, optimizer = trained(kind)
    state, seen = stored(optimizer), []
    before = copy.deepcopy(state["state"])
    fresh = build(kind, optimizer.param_groups[0]["params"])
    fresh.register_load_state_dict_pre_hook(lambda _, wrapped: wrapped["inside"])
    fresh.register_load_state_dict_post_hook(lambda loaded: seen.append(len(loaded.state)))
    fresh.load_state_dict({"inside": state})
    run(fresh, loss, 1)
    assert seen == [len(before)]
    close(state["state"], before, 0)


@every
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_copy_carries_on_alike(kind, duplicate):
    model, loss, optimizer = trained(kind)
    twin, copied = duplicate((model, optimizer))
    copied.load_state_dict(stored(optimizer))
    assert run(copied, partial(loss, twin), 2) == run(optimizer, loss, 2)


# torch's tools.

SCHEDULERS = {
    "one cycle": partial(lr_scheduler.OneCycleLR, total_steps=9),
    "cyclic": lambda o, lr, **options: lr_scheduler.CyclicLR(o, lr / 2, lr, 2, **options),
    "swa": lambda o, lr: swa_utils.SWALR(o, lr / 2, 2),
    "plateau": lambda o, _: lr_scheduler.ReduceLROnPlateau(o, "max", 0.5, 0),
    "warm-up from zero": lambda o, _: lr_scheduler.LambdaLR(o, lambda step: step / 4),
}


@every
@pytest.mark.parametrize("name", SCHEDULERS)
def test_schedulers_treat_it_as_its_twin(kind, name):
    histories, schedule = [], SCHEDULERS[name]
    lr = build(kind, problem()[0].parameters()).defaults["lr"]
    if kind in SEARCHING and "cycl" in name:  # as for LBFGS, there is no momentum to cycle
        with pytest.raises(ValueError, match="cycle_momentum"):
            schedule(kind(problem()[0].parameters()), lr)
        schedule = partial(schedule, cycle_momentum=False)
    for make in (torch.optim.Adam, kind):
        model, loss = problem()
        optimizer = make(model.parameters(), lr)
        scheduler, start, group = schedule(optimizer, lr), loss(), optimizer.param_groups[0]
        histories.append([])
        for step in range(4):
            run(optimizer, loss, 1)
            scheduler.step(*[-step] * (name == "plateau"))
            histories[-1].append(group["lr"])
    assert histories[0] == histories[1]
    assert loss() < start
    build(kind, model.parameters()).load_state_dict(stored(optimizer))


@first_order
def test_a_grad_scaler_and_clipping(kind):
    ends = []
    for enabled in (False, True):
        model, loss = problem(torch.float32)
        optimizer, scaler = (
            build(kind, model.parameters()),
            torch.amp.GradScaler("cpu", enabled=enabled),
        )
        for factor in [1, *[torch.inf] * enabled, 1]:  # the scaler skips an overflow
            optimizer.zero_grad()
            scaler.scale(factor * loss()).backward()
            scaler.unscale_(optimizer)
            torch.nn.utils.clip_grad_norm_(model.parameters(), 0.1)
            scaler.step(optimizer)
            scaler.update()
        ends.append(vector(model))
    close(*ends, 1e-6)


@searching
def test_a_grad_scaler_clipping_and_a_missing_closure_are_named(kind):
    model, loss = problem(torch.float32)
    optimizer, scaler, before = kind(model.parameters()), torch.amp.GradScaler("cpu"), vector(model)
    scaler.scale(loss()).backward()
    for step in (optimizer.step, partial(scaler.step, optimizer)):
        with pytest.raises(RuntimeError, match=r"needs a closure.*Hugging Face.*GradScaler"):
            step()

    def clipping():
        closure_of(optimizer, loss)()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.1)

    with pytest.raises(RuntimeError, match="gradient clipping"):
        optimizer.step(clipping)
    assert torch.equal(vector(model), before)


@every
@pytest.mark.parametrize("added", [False, True])
def test_fine_tuning_moves_just_the_parameters_that_are_not_frozen(kind, added):
    model, loss = problem(width=1)  # both layers have one size, so a state would fit either
    optimizer = build(kind, (model[2] if added else model).parameters())
    for moving in ([2], [0], [0, 2]):
        if added and moving == [0]:
            optimizer.add_param_group({"params": model[0].parameters()})
        for index in (0, 2):
            model[index].requires_grad_(index in moving)
        before = {index: vector(model[index]) for index in (0, 2)}
        losses = run(optimizer, loss, 3)
        assert losses[-1] < losses[0]
        assert [i for i in (0, 2) if not torch.equal(vector(model[i]), before[i])] == moving
        optimizer.load_state_dict(stored(optimizer))


@every
def test_step_hooks_run_once_a_step(kind):
    _, loss, optimizer = trained(kind, 0)
    calls = []
    optimizer.register_step_pre_hook(lambda *_: calls.append(loss().item()))
    optimizer.register_step_post_hook(lambda *_: calls.append(loss().item()))
    assert calls == run(optimizer, loss, 1)


@every
@pytest.mark.parametrize("vmap_warns", [False, True])
def test_a_step_leaves_torchs_settings_even_if_it_fails(kind, vmap_warns):
    model, loss, optimizer = trained(kind, 0)
    switch = torch._C._functorch._set_vmap_fallback_warning_enabled
    switch(vmap_warns)
    try:
        before = global_settings()
        run(optimizer, loss, 2)
        with pytest.raises(ZeroDivisionError):
            run(optimizer, lambda: loss() + 1 / 0, 1)
        assert global_settings() == before
        assert not any(p._backward_hooks for p in model.parameters())
    finally:
        switch(True)
