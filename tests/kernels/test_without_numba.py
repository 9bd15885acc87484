"""Where Numba is switched off, missing or broken, torch's ops serve."""

import signal
import sys
import warnings

import numba
import pytest
import torch
from torch.utils._pytree import tree_leaves

import qtorch
from qtorch._cases import CASES, LEARNERS, SAMPLED
from qtorch._kernels import numba_switch, recording
from qtorch._ops.matmul.op import choose
from qtorch.cli import main
from tests.contract.oracles import expected
from tests.contract.paths import paths_taken
from tests.oracles import close
from tests.processors import choose_as


@pytest.fixture
def switched_off(monkeypatch):
    numba_switch.is_available()
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)


@pytest.fixture
def unloaded(monkeypatch):
    """As before the first kernel's call."""
    monkeypatch.setattr(numba_switch, "_loaded", [])


def i_times_j_takes_a_kernel():
    _, i, j, k = torch.eye(4)[:, None].repeat(1, 2**15, 1)
    with recording() as kernels:
        assert torch.equal(qtorch.mul(i, j), k)
    return bool(kernels)


def test_the_switch_is_followed_in_both_directions(monkeypatch):
    assert i_times_j_takes_a_kernel()
    with monkeypatch.context() as patch:
        patch.setattr(numba.config, "DISABLE_JIT", True)
        assert not i_times_j_takes_a_kernel()
    assert i_times_j_takes_a_kernel()


@pytest.mark.parametrize("where", ["environment", "file"])
def test_a_switch_that_was_set_after_numbas_import(where, unloaded, tmp_path):
    try:
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(tmp_path)
            if where == "file":
                (tmp_path / ".numba_config.yaml").write_text("disable_jit: 1")
            else:
                patch.setenv("NUMBA_DISABLE_JIT", "1")
            assert not i_times_j_takes_a_kernel()
    finally:
        numba.config.reload_config()


def test_without_numba_torch_serves_silently(unloaded, monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    with warnings.catch_warnings(action="error"):
        assert not i_times_j_takes_a_kernel()


def test_a_broken_numba_is_named_once_and_by_the_doctor(unloaded, tmp_path, monkeypatch, capsys):
    (tmp_path / "numba.py").write_text("raise ImportError('Numba needs an older NumPy')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "numba")
    with pytest.warns(RuntimeWarning, match="older NumPy") as caught:
        assert not any(i_times_j_takes_a_kernel() for _ in range(2))
    assert len(caught) == 1
    assert main(["doctor", "--device", "cpu", "--only", "kernels: modReLU"]) == 0
    assert "older NumPy" in capsys.readouterr().out


def test_an_error_of_a_users_signal_handler_is_not_numbas(unloaded, tmp_path, monkeypatch):
    (tmp_path / "numba.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    usual = signal.signal(signal.SIGINT, lambda *_: 1 / 0)
    try:
        with monkeypatch.context() as patch:
            patch.syspath_prepend(tmp_path)
            patch.delitem(sys.modules, "numba")
            with pytest.raises(ZeroDivisionError):
                i_times_j_takes_a_kernel()
    finally:
        signal.signal(signal.SIGINT, usual)
    assert i_times_j_takes_a_kernel()


@pytest.mark.parametrize(("features", "eight"), [(128, False), (1024, True)])
def test_only_wide_layers_take_the_eight_products(features, eight, switched_off):
    x, weight = (torch.empty(1, 1, 4).expand(n, features, 4) for n in (1024, features))
    assert (choose(x, weight, "auto").name == "eight") == eight


@pytest.mark.slow
def test_a_compiled_graph_holds_no_operator_of_ours(switched_off):
    layers = qtorch.nn.QLinear(256, 256), qtorch.nn.QLayerNorm(256), qtorch.nn.QModReLU(256)
    network, x, graphs = torch.nn.Sequential(*layers).double(), torch.randn(512, 256, 4), []
    compiled = torch.compile(network, fullgraph=True, backend=lambda g, _: graphs.append(g) or g)
    close(compiled(x.double()), network(x.double()), 1e-9)
    assert "ops.qtorch" not in graphs[0].code


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        case
        for case in CASES
        if case.takes or case in SAMPLED or case.name.startswith(("filters.", "optim."))
    ],
    ids=lambda case: case.name,
)
def test_each_row_that_could_take_a_kernel_equals_its_oracle(case, switched_off, monkeypatch):
    def results(run):
        torch.manual_seed(0)
        target, inputs = case.build(torch.float64)
        leaves = (
            [x.requires_grad_() for x in inputs]
            if case.differentiable and case not in LEARNERS
            else []
        )
        outputs = [
            torch.as_tensor(t, dtype=torch.float64) for t in tree_leaves(run(target, inputs))
        ]
        if not leaves:
            return outputs
        leaves += target.parameters() if case.module else ()
        return *outputs, *torch.autograd.grad(sum(t.sin().sum() for t in outputs), leaves)

    if case.takes:
        choose_as(case.processor, monkeypatch)
    with paths_taken() as taken:
        found = results(lambda target, inputs: target(*inputs))
    assert not [path for path in taken if path.startswith("kernel")]
    if case not in SAMPLED:  # which name their algorithms
        assert not [path for path in taken if path.endswith(("tiled", "direct"))]
    wanted = results(lambda target, inputs: expected(case, target, inputs))
    for got, right in zip(found, wanted, strict=True):
        close(got, right, 1e-4 if case.name.startswith("optim.") else 1e-8)
