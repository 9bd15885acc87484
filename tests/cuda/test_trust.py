"""A kernel serves only after it has agreed with torch's ops."""

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import qtorch
from qtorch._kernels import trust
from qtorch._kernels.cuda import hamilton
from qtorch._kernels.gate import KERNELS, recording
from qtorch.cli import main
from tests import oracles as ref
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
    monkeypatch.setattr(hamilton, name, lambda *arguments: spoil(right(*arguments)))


def refuse(_):
    raise RuntimeError("no image for this device")


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning:qtorch")
@pytest.mark.parametrize("name", trust.TRIALS)
def test_each_trial_runs_and_passes_all_its_kernels(name, gpu):
    backends = [backend for kernel in KERNELS.values() for backend in kernel.backends.values()]
    paths = [backend.path for backend in backends if backend.trial == name]
    assert paths
    assert all(trust.admits(name, path, torch.empty(1, device=gpu)) for path in paths)


def test_a_trial_is_held_once_for_each_dtype(gpu):
    for dtype in (torch.float32, torch.float64):
        assert multiplies_rightly(gpu, dtype)["multiply_gradients"] == 1
        assert multiplies_rightly(gpu, dtype) == {"broadcast_multiply": 1}


@pytest.mark.parametrize(
    ("name", "spoil", "fault"),
    [
        ("multiply", lambda y: 1.001 * y, "differs from torch"),
        ("multiply", lambda y: y * torch.nan, "differs from torch"),
        ("gradients", lambda grads: tuple(-g for g in grads), "differs from torch"),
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
    assert multiplies_rightly(gpu)["broadcast_multiply"] == 2


def test_a_kernel_that_fails_after_its_trial_is_set_aside(gpu, monkeypatch):
    multiplies_rightly(gpu)
    plant(monkeypatch, "multiply", refuse)
    with pytest.warns(RuntimeWarning, match="no image"):
        assert not multiplies_rightly(gpu)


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
    trust._passed.clear()
    plant(monkeypatch, "multiply", torch.neg)
    assert main(arguments) == 1
    assert f"The Triton kernel for {NAME} differs" in capsys.readouterr().out
