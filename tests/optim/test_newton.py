"""QuaternionNewton's steps: the textbook ones, and those of adaptive damping."""

import copy
import io
import warnings

import pytest
import torch

import qtorch
from experiments.problems import classic_problems, nist_problems
from qtorch import nn
from qtorch.optim import QuaternionNewton, param_groups
from tests.devices import default_device_elsewhere
from tests.least_squares import COSTS
from tests.optim.helpers import closure_of, never_rises, run, small_network, vector
from tests.oracles import close, randn

EXACT = [{"solver": solver} for solver in ("dense", "augmented", "schur", "cg")]
APPROXIMATE = [{"mode": "approximate", "solver": solver} for solver in ("dense", "cg")]
every_solver = pytest.mark.parametrize("options", EXACT + APPROXIMATE, ids=str)
pytestmark = pytest.mark.filterwarnings("ignore:block=")


def falls_below(goal, optimizer, loss, steps):
    return any(run(optimizer, loss, 1)[-1] < goal for _ in range(steps))


@every_solver
@pytest.mark.parametrize("name", COSTS)
def test_one_undamped_step_solves_least_squares(options, name):
    cost = COSTS[name]()
    for block in (cost.block, "auto") if "mode" in options else (cost.block,):
        q = torch.randn_like(cost.minimiser).requires_grad_()
        run(QuaternionNewton([q], damping=0.0, block=block, **options), lambda q=q: cost.loss(q), 1)
        close(q, cost.minimiser, 1e-9)


@pytest.mark.parametrize("options", EXACT[:3], ids=str)
@pytest.mark.parametrize("damping", [0.0, 0.3])
def test_fixed_damping_is_the_textbook_step_even_where_indefinite(options, damping):
    start, decay = randn(11), torch.tensor([0.1] * 8 + [0.0] * 3, dtype=torch.float64)
    q, real = start[:8].view(2, 4).clone().requires_grad_(), start[8:].clone().requires_grad_()

    def loss(v):
        return (v * v.roll(1)).sin().sum()

    groups = [{"params": [real], "lr": 0.5}, {"params": [q], "weight_decay": 0.1}]
    run(
        QuaternionNewton(groups, damping=damping, **options),
        lambda: loss(torch.cat([q.flatten(), real])),
        1,
    )
    hessian = torch.func.hessian(loss)(start) + (decay + damping).diag()
    step = torch.linalg.solve(hessian, torch.func.grad(loss)(start) + decay * start)
    close(torch.cat([q.flatten(), real]), start - step * torch.tensor([1] * 8 + [0.5] * 3), 1e-8)


def test_the_papers_solvers_have_the_dense_ones_adaptive_iterates():
    results = []
    for options in EXACT[:3]:
        torch.manual_seed(0)
        model, loss = small_network()
        run(QuaternionNewton(param_groups(model), **options), loss, 8)
        results.append(vector(model))
    close(results[1:], results[:1] * 2, 1e-7)


@pytest.mark.parametrize("options", APPROXIMATE, ids=str)
def test_the_papers_full_step_diverges_but_the_default_converges(options):
    q = torch.tensor([1.0, 0, 0, 0], dtype=torch.float64, requires_grad=True)

    def loss():
        return q.square().sum() + 12 * q[0] ** 2

    run(QuaternionNewton([q], damping=0.0, **options), loss, 2)
    close(q, [2.25**2, 0, 0, 0])
    q.data += randn(4)
    assert falls_below(1e-12, QuaternionNewton([q], **options), loss, 150)


def test_approximate_mode_factorises_only_the_quaternion_block(monkeypatch):
    cost, seen, cholesky = COSTS["layer"](), [], torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda m: (seen.append(len(m)), cholesky(m))[1]
    )
    q = torch.zeros_like(cost.minimiser, requires_grad=True)
    with pytest.warns(UserWarning, match=r"Use block='q\*q'") as caught:
        run(QuaternionNewton([q], mode="approximate"), lambda: cost.loss(q), 60)
    assert len(caught) == 1
    assert max(seen) == 2 * 6
    close(q, cost.minimiser, 1e-5)


@pytest.mark.slow
@every_solver
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16])
def test_adaptive_steps_never_raise_the_loss(options, dtype):
    model = torch.nn.Sequential(
        qtorch.nn.QLinear(2, 2), torch.nn.Tanh(), qtorch.nn.QLinear(2, 1)
    ).to(dtype)
    x = torch.randn(30, 2, 4).to(dtype)
    losses = run(
        QuaternionNewton(model.parameters(), **options),
        lambda: (model(x) - x[:, :1].sin()).square().mean(),
        12,
    )
    assert never_rises(losses)
    assert losses[-1] < 0.25 * losses[0]


@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_converges_quadratically_and_then_stays_put(solver):
    q, centre = randn(3, 4).requires_grad_(), randn(3, 4)
    optimizer, errors = QuaternionNewton([q], solver=solver), []

    def loss():
        shift = (q - centre).flatten().cumsum(0)
        return (shift.exp() - shift).sum()

    for _ in range(40):
        run(optimizer, loss, 1)
        errors.append((q - centre).norm().item())
    near = next(n for n, error in enumerate(errors) if error < 1e-2)
    assert errors[near + 3] < 1e-10
    assert len(set(errors[near + 6 :])) == 1
    assert not optimizer.last_step.accepted


@every_solver
@pytest.mark.parametrize("start", [0.0, 1.0])
def test_leaves_a_saddle(options, start):
    q = torch.tensor([0, start, 0, 0], dtype=torch.float64, requires_grad=True)
    optimizer = QuaternionNewton([q], **options)
    assert falls_below(1e-10, optimizer, lambda: (q[0] ** 2 - 1) ** 2 + 3 * q[1:] @ q[1:], 60)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["dense", "cg"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_scales_a_million_apart(solver, dtype):
    scales = torch.tensor([1e-6, 1e-3, 1.0], dtype=dtype)[:, None]
    q, target = torch.zeros(3, 4, dtype=dtype, requires_grad=True), torch.randn(3, 4, dtype=dtype)
    run(
        QuaternionNewton([q], solver=solver),
        lambda: (scales * q - target).cumsum(0).cosh().log().sum(),
        40,
    )
    close(scales * q, target, 2e-3)


@pytest.mark.parametrize("solver", ["dense", "cg"])
@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_a_loss_whose_square_is_beyond_float32(solver, scale):
    q, target = torch.zeros(3, 4, requires_grad=True), torch.randn(3, 4)
    optimizer = QuaternionNewton([q], solver=solver)
    run(optimizer, lambda: scale * (q - target).cumsum(0).square().sum(), 12)
    close(q, target, 1e-4)


@every_solver
def test_singular_and_linear_losses_and_idle_parameters(options):
    q, unused, frozen = randn(2, 4).requires_grad_(), randn(3).requires_grad_(), randn(4)
    before = [unused.clone(), frozen.clone(), q[1].clone()]
    optimizer = QuaternionNewton([q, unused, frozen], **options)
    assert falls_below(
        1e-12,
        optimizer,
        lambda: torch.nn.functional.huber_loss(q[0].sum() + frozen[0], torch.tensor(50.0).double()),
        40,
    )
    close([unused, frozen, q[1]], before, 1e-6)


def test_an_undamped_step_on_a_singular_hessian_has_least_norm():
    q = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    run(QuaternionNewton([q], damping=0.0), lambda: (q.sum() - 4) ** 2, 1)
    close(q, torch.ones(4))


def test_never_steps_outside_the_domain():
    x = torch.tensor([30.0], dtype=torch.float64, requires_grad=True)
    assert never_rises(run(QuaternionNewton([x]), lambda: (x - x.log()).sum(), 25))
    close(x, [1.0], 1e-7)


@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_a_bias_before_batch_norm_stays_where_it_is(solver):
    model = torch.nn.Sequential(
        torch.nn.Linear(5, 8), torch.nn.BatchNorm1d(8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
    )
    x, y, bias = torch.randn(200, 5), torch.randn(200, 1), model[0].bias.clone()
    run(
        QuaternionNewton(model.parameters(), solver=solver),
        lambda: (model(x) - y).square().mean(),
        15,
    )
    close(model[0].bias, bias, 1e-2)


def solves(problem):
    b = problem.start.clone().requires_grad_()
    optimizer = QuaternionNewton([b])
    for _ in range(1000):
        if problem.is_solved_by(run(optimizer, lambda: problem.loss(b), 1)[-1]):
            return True
    return False


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(p, id=p.name, marks=[pytest.mark.slow] * ("100" in p.name))
        for p in classic_problems()
    ],
)
def test_classic_functions(problem):
    assert solves(problem)


@pytest.mark.slow
def test_nist(public_data):
    assert [
        problem.name for problem in nist_problems(public_data / "nist") if not solves(problem)
    ] == []


@pytest.mark.parametrize(
    "options", [EXACT[0], EXACT[3], APPROXIMATE[0] | {"block": "auto"}], ids=str
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("batches", [1, 4])
def test_a_resumed_run_continues_bit_for_bit(options, dtype, batches):
    model, x = qtorch.nn.QLinear(2, 2).to(dtype), torch.randn(batches, 16, 2, 4).to(dtype)

    def train(model, optimizer, steps):
        for n in steps:
            run(
                optimizer,
                lambda batch=x[n % batches]: (model(batch).tanh() - batch.flip(-1)).square().mean(),
                1,
            )

    optimizer = QuaternionNewton(model.parameters(), **options)
    train(model, optimizer, range(4))
    stored, twin = io.BytesIO(), copy.deepcopy(model)
    torch.save(optimizer.state_dict(), stored)
    resumed = QuaternionNewton(twin.parameters())
    resumed.load_state_dict(torch.load(io.BytesIO(stored.getvalue()), weights_only=True))
    train(model, optimizer, range(4, 8))
    train(twin, resumed, range(4, 8))
    assert torch.equal(vector(twin), vector(model))


def test_a_state_that_release_0_2_0_stored_after_one_step_carries_on():
    q, target = torch.zeros(4, dtype=torch.float64, requires_grad=True), randn(4)
    first = QuaternionNewton([q])
    run(first, lambda: (q - target).square().sum(), 1)
    state = first.state_dict()
    state["state"]["search"]["first_step"] = q.detach().clone()
    optimizer = QuaternionNewton([q])
    optimizer.load_state_dict(state)
    assert falls_below(1e-20, optimizer, lambda: (q - target).square().sum(), 5)


@pytest.mark.parametrize("curvature", ["hessian", "gauss_newton"])
@pytest.mark.parametrize("size", [3, 20])
def test_an_op_that_cannot_be_batched_gives_the_textbook_step_and_no_warning(curvature, size):
    start, q = randn(size), torch.zeros(size, dtype=torch.float64, requires_grad=True)
    q.data += start

    def residuals(v):
        return v.unfold(0, 2, 1) @ v.new_tensor([2, -1]) - 1

    with warnings.catch_warnings(action="error"):
        optimizer = QuaternionNewton([q], damping=0.5, curvature=curvature)
        run(optimizer, lambda: qtorch.optim.sum_of_squares(residuals(q)), 1)
    identity = torch.eye(size, dtype=torch.float64)
    j = 2 * identity[:-1] - identity[1:]
    close(q, start - torch.linalg.solve(2 * j.T @ j + 0.5 * identity, 2 * j.T @ (j @ start - 1)))


def test_a_scheduler_scales_the_step():
    q = torch.zeros(4, requires_grad=True)
    optimizer = QuaternionNewton([q], lr=0.5, damping=0.0)
    scheduler = torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.1)
    for expected in (0.5, 0.525):
        run(optimizer, lambda: (q - 1).square().sum(), 1)
        scheduler.step()
        close(q, [expected] * 4, 1e-6)


@every_solver
def test_makes_no_stray_tensor(options, device):
    model = torch.nn.Sequential(qtorch.nn.QLinear(1, 1), torch.nn.Tanh(), torch.nn.Linear(4, 2)).to(
        device
    )
    optimizer = QuaternionNewton(param_groups(model), **options)
    x = torch.randn(3, 9, 1, 4, device=device)
    with default_device_elsewhere():
        for batch in (x[0], x[0], x[1], x[2]):
            run(optimizer, lambda batch=batch: model(batch).square().mean(), 1)
    assert optimizer.last_step.accepted


def test_a_dense_request_that_cannot_fit_is_refused_and_auto_goes_matrix_free():
    q = torch.ones(100_000, 4, requires_grad=True)
    for mode in ("exact", "approximate"):
        with pytest.raises(
            torch.OutOfMemoryError, match=r"400,000 real parameters .* GB.*solver='cg'"
        ):
            run(QuaternionNewton([q], solver="dense", mode=mode), lambda: q.square().sum(), 1)
    optimizer = QuaternionNewton([q])
    assert run(optimizer, lambda: q.square().sum(), 4)[-1] < 1e-3
    assert optimizer.last_step.solver == "cg"


def test_options_are_checked_at_once():
    q = [torch.zeros(4, requires_grad=True)]
    for options, message in [
        ({"mode": "fast"}, "mode"),
        ({"damping": -1}, "damping"),
        ({"damping": "auto"}, "damping"),
        ({"mode": "approximate", "solver": "schur"}, "approximate mode"),
    ]:
        with pytest.raises(ValueError, match=message):
            QuaternionNewton(q, **options)
    with pytest.raises(ValueError, match="one solver"):
        QuaternionNewton([{"params": q, "solver": "cg"}, {"params": [torch.zeros(1)]}])
    with pytest.warns(UserWarning, match="lr=0.001 looks like"):
        optimizer = QuaternionNewton(q, lr=1e-3)
    with warnings.catch_warnings(action="error"):
        optimizer.step(closure_of(optimizer, lambda: (q[0] - 1).square().sum()))


def test_a_slow_start_does_not_leap_into_a_distant_basin():
    """A peak far from its first guess, as in NIST's Eckerle4. A leap makes its width negative."""
    x = torch.cat(
        [torch.arange(400, 436, 5), torch.arange(436.5, 466, 1.5), torch.arange(470, 501, 5)]
    )

    def peak(area, width, centre):
        return area / width * (-0.5 * ((x.double() - centre) / width) ** 2).exp()

    b = torch.tensor([1.0, 10.0, 500.0], dtype=torch.float64, requires_grad=True)
    run(QuaternionNewton([b]), lambda: (peak(*b) - peak(1.55, 4.09, 451.5)).square().sum(), 100)
    close(b.detach(), [1.55, 4.09, 451.5], 1e-6)


@pytest.mark.parametrize("cast", ["autocast", "parameters"])
def test_a_bias_before_a_batch_norm_stays_still_in_bfloat16(cast):
    x = torch.randn(32, 2, 4)
    y = 0.3 * x.sum(1, keepdim=True)
    model = torch.nn.Sequential(
        nn.QLinear(2, 3), nn.QBatchNorm1d(3), torch.nn.Tanh(), nn.QLinear(3, 1)
    )
    if cast == "parameters":
        model, x, y = model.bfloat16(), x.bfloat16(), y.bfloat16()

    def loss():
        with torch.autocast("cpu", enabled=cast == "autocast"):
            return nn.functional.mse_loss(model(x), y)

    run(QuaternionNewton(model.parameters()), loss, 12)
    assert model[0].bias.abs().max() < 1e-3
    assert loss() < 0.05 * y.square().sum(-1).mean()
