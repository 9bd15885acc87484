"""Each solver takes any curvature, and is sparing with a GPU's memory and time."""

import warnings
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from qtorch._core.memory import available_memory
from qtorch.optim import QuaternionNewton
from qtorch.optim._curvature.operator import Curvature
from qtorch.optim._settings import SolverSettings
from qtorch.optim._solvers.equilibration import matrix_scaling
from tests import oracles as ref
from tests.optim.helpers import closure_of, run
from tests.oracles import close, randn


class Given(Curvature):
    def __init__(self, objective, matrix):
        super().__init__(objective)
        self.given = matrix

    def _local_product(self, v, nonzero):
        return v @ self.given


def newton_with(matrix, params, **options):
    optimizer = QuaternionNewton(params, **options)
    optimizer._curvature = lambda objective, _: Given(objective, matrix)
    return optimizer


@pytest.mark.parametrize(
    "options",
    [{"solver": solver} for solver in ("dense", "augmented", "schur", "cg")]
    + [{"solver": solver, "mode": "approximate"} for solver in ("dense", "cg")],
    ids=str,
)
def test_solves_with_a_curvature_that_is_not_the_hessian(options):
    # The real matrix of q ↦ AᴴA q, which the block of approximate mode holds exactly.
    a = randn(5, 3, 4)
    columns = [ref.matmul(a, e.view(3, 1, 4)).flatten() for e in torch.eye(12).double()]
    matrix = torch.stack(columns) @ torch.stack(columns).T
    start = randn(3, 4)
    q = start.clone().requires_grad_()
    run(
        newton_with(matrix, [q], damping=0.5, weight_decay=0.2, **options), lambda: q.sin().sum(), 1
    )
    gradient = (start.cos() + 0.2 * start).flatten()
    step = np.linalg.solve(matrix.numpy() + 0.7 * np.eye(12), -gradient.numpy())
    close(q, start + torch.from_numpy(step).view(3, 4), 1e-8)


@pytest.mark.parametrize("size", [5, 30])  # on the host, and in torch
def test_the_scaling_gives_rows_one_length_in_any_units_and_a_zero_row_zero(size, device):
    units = torch.logspace(-10, 10, size, dtype=torch.float64)
    matrix = randn(size, size)
    matrix = torch.block_diag(units[:, None] * (matrix + matrix.T) * units, units.new_zeros(1))
    scaling = matrix_scaling(matrix.to(device), SolverSettings(dense_rounds=60)).cpu()
    root = scaling[:-1].rsqrt()
    close((root[:, None] * matrix[:-1, :-1] * root).norm(dim=1), torch.ones(size), 1e-6)
    assert scaling[-1] == 0


@pytest.mark.parametrize("size", [1, 9, 30])
@pytest.mark.parametrize("least", [0.1, -1])
def test_a_definite_and_an_indefinite_system(size, least, device):
    basis, values = torch.linalg.qr(randn(size, size)).Q, torch.linspace(least, 2, size).double()
    matrix, start = basis * values @ basis.T, randn(size)
    q = start.to(device, copy=True).requires_grad_()
    run(newton_with(matrix.to(device), [q], damping=0.0), lambda: q.sin().sum(), 1)
    step = np.linalg.lstsq(matrix.numpy(), -start.cos().numpy(), rcond=1e-10)[0]
    close(q, start + torch.from_numpy(step), 1e-8)


class Reads(TorchFunctionMode):
    """Counts the calls that bring a tensor's values to Python."""

    NAMES = ("item", "tolist", "numpy", "cpu", "equal", "__bool__", "__float__", "__int__")
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += getattr(func, "__name__", "") in self.NAMES
        return func(*args, **(kwargs or {}))


@contextmanager
def waits_for(device):
    """A function that gives the waits so far: those that CUDA reports, or else the reads."""
    if device == "cpu":
        with Reads() as reads:
            yield lambda: reads.count
        return
    with warnings.catch_warnings(record=True, action="always") as caught:
        torch.cuda.set_sync_debug_mode("warn")
        try:
            yield lambda: sum("called a synchronizing" in str(w.message) for w in caught)
        finally:
            torch.cuda.set_sync_debug_mode("default")


@pytest.mark.parametrize("options", [{}, {"mode": "approximate", "block": "auto"}], ids=str)
def test_cg_waits_for_the_device_once_an_iteration(options, device):
    matrix = randn(80, 80).to(device)

    def waits(iterations):
        q = torch.ones(20, 4, dtype=torch.float64, device=device, requires_grad=True)
        optimizer = QuaternionNewton(
            [q], solver="cg", damping=0.0, max_cg_iterations=iterations, **options
        )
        closure = closure_of(optimizer, lambda: (matrix @ q.flatten()).square().sum())
        with waits_for(device) as count:
            optimizer.step(closure)
        assert optimizer.last_step.solver_iterations == iterations
        return count()

    waits(1)  # constants are copied to the device once
    assert waits(12) - waits(2) == 10


def test_cg_names_a_product_that_turns_nan_midway(device):
    class Spoilt(Given):
        def _local_product(self, v, nonzero):
            # The scaling's probes are nonzero everywhere, and this gradient's direction is not.
            return torch.where(v[0] == 0, torch.nan, v)

    q = torch.tensor([0.0, 1, 2, 3], device=device, requires_grad=True)
    optimizer = QuaternionNewton([q], solver="cg")
    optimizer._curvature = lambda objective, _: Spoilt(objective, None)
    with pytest.raises(FloatingPointError, match="Hessian is NaN"):
        run(optimizer, lambda: q.square().sum(), 1)


def test_a_gpus_available_memory_is_the_free_and_the_cached(monkeypatch):
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (3000, 80_000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 700)
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 500)
    assert available_memory(torch.device("cuda", 0)) == 3200


def test_a_matrix_that_fits_only_an_empty_gpu_is_refused(device):
    if device == "cpu":
        pytest.skip("the host's memory counts whole")
    ballast = torch.empty(2**31, dtype=torch.uint8, device=device)
    total = torch.cuda.mem_get_info()[1]
    q = torch.ones(int(((total - len(ballast) / 2) / 40) ** 0.5), device=device, requires_grad=True)
    with pytest.raises(torch.OutOfMemoryError, match="Use solver='cg'"):
        run(QuaternionNewton([q], solver="dense"), lambda: q.square().sum(), 1)
