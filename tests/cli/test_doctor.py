import re
import subprocess
import sys

import pytest
import torch

import qtorch
from qtorch._cases.case import Case
from qtorch._doctor.check import examine
from qtorch._doctor.precisions import FLOAT32, precisions_of
from qtorch._kernels import KERNELS
from qtorch.cli import main

CPU = torch.device("cpu")


def doctor(*names):
    return main(["doctor", "--device", "cpu", "--only", *names])


@pytest.mark.slow
def test_every_race_is_run(monkeypatch, capsys):
    """The contract runs the checks."""
    monkeypatch.setattr("qtorch.cli._doctor.cases_for", lambda device: [])
    monkeypatch.setattr("qtorch._doctor.speed._ROUNDS", 1)
    assert main(["doctor"]) == 0
    assert len(re.findall(r"^nn.Q\w+, input .* \[", capsys.readouterr().out, re.MULTILINE)) == 8


def test_the_report_gives_versions_back_ends_and_speeds(capsys):
    assert doctor("qmodrelu", "--only", "conj") == 0
    report = capsys.readouterr().out
    assert report.isascii()
    assert f"torch {torch.__version__}" in report
    assert re.search(r"^conj .* torch$", report, re.MULTILINE)
    assert re.search(r"^nn.QModReLU at size .* Numba \(mod_relu\)$", report, re.MULTILINE)
    assert re.search(r"^nn.QModReLU, input .* \d+\.\d\d \[", report, re.MULTILINE)


@pytest.mark.parametrize(
    ("kernel", "stage"), [("mod_relu", "values"), ("mod_relu_gradients", "gradients")]
)
def test_a_planted_wrong_kernel_fails_it(kernel, stage, monkeypatch, capsys):
    backend = KERNELS[kernel].backends["cpu"]
    module, name = backend._place
    right = getattr(module, name)

    def wrong(*arguments):
        results = right(*arguments)
        results[0][7, 3, 2] += 0.01
        return results

    monkeypatch.setattr(module, name, wrong)
    assert doctor("kernels: modReLU") == 1
    report = capsys.readouterr().out
    assert f"kernels: modReLU, in float32: {stage} differ" in report
    assert "All passed" not in report


def test_a_check_that_raises_fails_it_and_the_rest_still_run(monkeypatch, capsys):
    def conj(q, right=qtorch.conj):
        if q.dtype == torch.float16:
            raise RuntimeError("no such kernel")
        return right(q)

    monkeypatch.setattr(qtorch, "conj", conj)
    assert doctor("conj", "to_xyzw") == 1
    report = capsys.readouterr().out
    assert "conj, in float16: RuntimeError: no such kernel" in report
    assert re.search(r"^to_xyzw .* torch$", report, re.MULTILINE)


class Square(torch.autograd.Function):
    """Below float64, its backward hides the input from a second one."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x * x

    @staticmethod
    def backward(ctx, grad):
        (x,) = ctx.saved_tensors
        return 2 * grad * (x if x.dtype == torch.float64 else x.detach())


def test_a_wrong_second_derivative_is_found_in_every_precision():
    precisions = precisions_of(CPU)
    faults = examine(Case("square", lambda: Square.apply, [(9, 4)]), CPU, precisions).faults
    assert [fault.split(" differ")[0] for fault in faults] == [
        f"{precision.name}: second derivatives" for precision in precisions
    ]


@pytest.mark.parametrize("spoil", [lambda x: x * torch.nan, lambda x: x[:1]])
def test_a_nan_or_another_shape_is_a_mismatch(spoil):
    check = Case("f", lambda: lambda x: x if x.itemsize == 8 else spoil(x), [lambda: torch.ones(3)])
    assert "values differ by inf" in examine(check, CPU, [FLOAT32]).faults[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--device gpu", "names no device: give cpu"),
        ("--device cuda:99", "is not available"),
        ("--only conj nope", "--only nope"),
    ],
)
def test_bad_options(arguments, message, capsys):
    assert main(["doctor", *arguments.split()]) == 1
    assert message in capsys.readouterr().err


def test_a_reader_that_leaves_gets_no_complaint():
    script = "import sys; from qtorch.cli import main; sys.exit(main('doctor --only conj'.split()))"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as run:
        run.stdout.close()
        assert (run.stderr.read(), run.wait()) == (b"", 141)
