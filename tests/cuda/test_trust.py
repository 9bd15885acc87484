"""A kernel serves only after it has agreed with torch's ops."""

import importlib
import inspect
import pkgutil
from collections import Counter
from contextlib import suppress
from functools import partial
from pathlib import Path
from signal import SIGINT
from subprocess import CalledProcessError

import pytest
import torch
from torch.utils.checkpoint import checkpoint
from triton.runtime.interpreter import GridExecutor

import qtorch
from qtorch import nn
from qtorch._kernels import cuda, trust
from qtorch._kernels.cuda import hamilton
from qtorch._kernels.gate import recording
from qtorch._kernels.plans import forget_plans, planning
from qtorch._ops.samples import SAMPLES
from qtorch.cli import main
from qtorch.filters import QLMS, DivergenceError
from tests import oracles as ref
from tests.cuda.test_kernels import CASES
from tests.oracles import relative_error

NAME = "the Hamilton product"


def multiplies_rightly(device, dtype=torch.float32):
    """Gives the kernels that ran, trials included."""
    p, q = torch.randn(2, 5, 4, device=device, dtype=dtype)
    with recording() as ran:
        assert relative_error(qtorch.mul(p, q), ref.mul(p, q)) < 1e-6
    return ran


def plant(monkeypatch, name, spoil):
    right = getattr(hamilton, name)

    def planner(*example):
        run = right(*example)
        return lambda *arguments: spoil(run(*arguments))

    monkeypatch.setattr(hamilton, name, planner)


def refuse(_):
    raise RuntimeError("no image for this device")


def train(layer, shape, device, dtype=torch.float32, autocast=False):
    x = torch.randn(shape, device=device, dtype=dtype, requires_grad=True)
    with torch.autocast(device, torch.bfloat16, enabled=autocast):
        y = layer(x)
    y.backward(torch.randn_like(y))


@pytest.fixture
def binaries(monkeypatch):
    """Those that have been prepared outside a trial, and inside one.

    Triton's interpreter runs only the latter, as no other result is looked at.
    """
    found, note, interpret = (set(), set()), trust.note_binary, GridExecutor.__call__
    monkeypatch.setattr(
        GridExecutor, "__call__", lambda *call, **keys: planning.apart and interpret(*call, **keys)
    )

    def noted(binary):
        found[planning.apart].add(binary)
        note(binary)

    monkeypatch.setattr(trust, "note_binary", noted)
    return found


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning:qtorch")
@pytest.mark.parametrize("precision", ["float32", "float16", "autocast"])
def test_every_binary_that_serves_has_passed_a_trial(precision, gpu, binaries):
    """All the cases are in one test, as many share their trials."""
    if precision == "float32" and gpu == "cpu":
        pytest.skip("the interpreter is slow, and the test of the loops has this precision")
    dtype = {"float32": torch.float32, "float16": torch.float16}.get(precision, torch.bfloat16)
    for name, case in CASES.items():
        layer = case.build().to(gpu, torch.float32 if precision == "autocast" else dtype)
        with recording() as ran:
            train(layer, case.shape, gpu, dtype, precision == "autocast")
        assert case.kernels <= set(ran), name
        assert set() < binaries[False] <= binaries[True], name


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning:qtorch")
def test_trials_repeat_every_loop(gpu, monkeypatch, binaries):
    if gpu != "cpu":
        pytest.skip("only the interpreter shows how often a loop ran")
    longest = Counter()

    def watched(*bounds):
        caller, steps = inspect.currentframe().f_back, range(*bounds)
        if planning.apart and not caller.f_code.co_filename.endswith("layouts.py"):
            place = Path(caller.f_code.co_filename).name, caller.f_code.co_name, caller.f_lineno
            longest[place] = max(longest[place], len(steps))
        return steps

    for module in pkgutil.walk_packages(cuda.__path__, f"{cuda.__name__}."):
        monkeypatch.setattr(importlib.import_module(module.name), "range", watched, raising=False)
    for case in CASES.values():
        train(case.build(), case.shape, gpu)
    qtorch.mul(*torch.randn(2, 5, 4))
    with suppress(DivergenceError):  # it reads results that nothing wrote
        QLMS(1, 1, 2)(*torch.randn(2, 3, 1, 4))
    assert binaries[False] <= binaries[True]
    assert {name for name, _ in trust._verdicts} == set(trust.TRIALS)
    assert len(longest) > 25
    assert [place for place, steps in longest.items() if steps < 2] == []


@pytest.mark.filterwarnings("error::RuntimeWarning:qtorch")
@pytest.mark.parametrize("options", [{}, {"normalized": True}, {"nonfinite": "skip"}], ids=str)
def test_a_default_qlms_passes_its_trial(options, gpu):
    with recording() as ran:
        QLMS(1, 2, 2, device=gpu, **options)(*(torch.randn(3, n, 4, device=gpu) for n in (1, 2)))
    assert ran["run_lms"] > 0
    assert not trust.FAULTS


SIZES = {
    "dense": (partial(nn.QLinear, 6, 5), lambda n: (n, 6, 4)),
    "eight products": (partial(nn.QLinear, 8, 5, algorithm="eight"), lambda n: (n, 8, 4)),
    "convolution": (partial(nn.QConv2d, 2, 2, 1), lambda n: (n, 2, n % 3 + 1, 2, 4)),
    "batch norm": (partial(nn.QBatchNorm1d, 6), lambda n: (n, 6, n + 1, 4)),
    "group norm": (partial(nn.QGroupNorm, 2, 6), lambda n: (n % 3 + 1, 6, n, 4)),
    "layer norm": (partial(nn.QLayerNorm, 6), lambda n: (n, 6, 4)),
    "pooling": (partial(nn.QMaxPool2d, 2), lambda n: (1, 6, n + 1, 2, 4)),
    "modReLU": (partial(nn.QModReLU, 6), lambda n: (n, 6, 4)),
}


@pytest.mark.parametrize("name", SIZES)
def test_a_new_input_size_needs_no_new_binary(name, gpu, binaries, monkeypatch):
    if name != "dense":  # whose trial compiles for few rows
        monkeypatch.setattr(trust, "admits", lambda *_: True)
    build, shape = SIZES[name]
    layer = build().to(gpu)
    train(layer, shape(7), gpu)
    known = binaries[False] | binaries[True]
    for size in (1, 2, 16, 17, 32):
        train(layer, shape(size), gpu)
    assert binaries[False]
    assert binaries[False] | binaries[True] == known


# QLMS would read results that nothing wrote. test_compile.py shows that its sample is launched.
@pytest.mark.parametrize("name", [name for name in trust.TRIALS if name != "QLMS"])
@pytest.mark.usefixtures("binaries")
def test_a_sample_takes_its_kernels(name, trusted):
    sample = SAMPLES[name]
    with recording() as ran:
        sample.train(sample.calls[0], lambda shape, _: torch.randn(shape, device=trusted))
    assert set(ran) >= {k.name for k in sample.kernels if any(b.tried for b in k.backends.values())}


def test_a_trial_is_held_once_for_each_dtype(gpu):
    for dtype in (torch.float32, torch.float64):
        assert multiplies_rightly(gpu, dtype)["multiply_gradients"] == 3
        assert multiplies_rightly(gpu, dtype) == {"broadcast_multiply": 1}


@pytest.mark.parametrize(
    ("name", "spoil", "fault"),
    [
        ("multiply", lambda y: 1.001 * y, "differs from torch"),
        ("multiply", lambda y: y * torch.nan, "differs from torch"),
        (
            "differentiate",
            lambda grads: tuple(g if g is None else -g for g in grads),
            "differs from torch",
        ),
        ("multiply", refuse, "no image for this device"),
    ],
)
def test_a_bad_kernel_warns_once_and_torch_serves(name, spoil, fault, gpu, monkeypatch):
    plant(monkeypatch, name, spoil)
    with pytest.warns(RuntimeWarning, match=fault) as caught:  # noqa: PT031
        for dtype in (torch.float32, torch.float64):
            multiplies_rightly(gpu, dtype)
            assert not multiplies_rightly(gpu, dtype)
    assert sum(NAME in str(warning.message) for warning in caught) == 1


def test_a_kernel_that_is_wrong_in_one_dtype_serves_the_others(gpu, monkeypatch):
    plant(monkeypatch, "multiply", lambda y: -y if y.dtype == torch.float64 else y)
    with pytest.warns(RuntimeWarning, match="float64"):
        multiplies_rightly(gpu, torch.float64)
    assert multiplies_rightly(gpu)["broadcast_multiply"] == 4


def test_a_kernel_that_cannot_be_compiled_is_set_aside(gpu, monkeypatch):
    monkeypatch.setattr(hamilton, "multiply", lambda p, _: refuse(p))
    with pytest.warns(RuntimeWarning, match="no image"):
        assert not multiplies_rightly(gpu)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("failing", ["the plan", "the trial"])
def test_an_assembler_that_ctrl_c_killed_is_no_fault(failing, gpu, monkeypatch):
    def killed(*_):
        try:
            raise CalledProcessError(-SIGINT, "ptxas")
        except CalledProcessError as error:
            raise RuntimeError("ptxas failed") from error

    with monkeypatch.context() as patch:
        patch.setattr(hamilton, "multiply" if failing == "the plan" else "differentiate", killed)
        with pytest.raises(KeyboardInterrupt):
            multiplies_rightly(gpu)
    assert multiplies_rightly(gpu)


def test_a_trial_that_must_wait_is_held_later(gpu, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(trust, "_can_wait", lambda _: False)
        assert not multiplies_rightly(gpu)
    assert multiplies_rightly(gpu)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("cause", ["switch", "no Triton"])
def test_without_kernels_torch_serves_silently(cause, gpu, monkeypatch):
    if cause == "switch":
        monkeypatch.setenv("QTORCH_DISABLE_TRITON", "1")
    else:
        monkeypatch.setattr(trust, "has_triton", lambda: False)
    assert not multiplies_rightly(gpu)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", ["inference", "autocast", "checkpoint"])
def test_a_first_use_is_blind_to_the_callers_mode_and_draws_no_random_number(mode, gpu):
    p = torch.randn(5, 4, device=gpu, requires_grad=True)
    state = torch.get_rng_state()
    if mode == "checkpoint":
        checkpoint(qtorch.mul, p, p, use_reentrant=False).sum().backward()
    else:
        with torch.inference_mode() if mode == "inference" else torch.autocast(gpu):
            qtorch.mul(p, p)
    assert torch.equal(torch.get_rng_state(), state)
    assert multiplies_rightly(gpu) == {"broadcast_multiply": 1}


def test_the_doctor_names_triton_and_fails_when_a_kernel_is_set_aside(gpu, monkeypatch, capsys):
    arguments = ["doctor", "--device", gpu, "--only", "involution"]
    assert main(arguments) == 0
    assert "Triton (hamilton)" in capsys.readouterr().out
    trust._verdicts.clear()
    forget_plans()
    plant(monkeypatch, "multiply", torch.neg)
    assert main(arguments) == 1
    assert f"The Triton kernel for {NAME} differs" in capsys.readouterr().out
