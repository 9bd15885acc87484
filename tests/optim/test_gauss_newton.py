"""Gauss-Newton's matrix, for each loss, solver and way to the Jacobian, and its convergence."""

import copy
from functools import partial

import pytest
import torch
from torch.autograd.function import once_differentiable
from torch.func import functional_call
from torch.nn import functional as F
from torch.utils.checkpoint import checkpoint

from experiments.benchmarks import small_problems
from experiments.problems import classic_problems, nist_problems
from qtorch import models, nn
from qtorch.lightning import QuaternionRegressor
from qtorch.optim import QuaternionNewton, sum_of_squares
from qtorch.optim._curvature import gauss_newton, operator
from qtorch.optim._curvature.jacobian import Jacobian
from tests import oracles as ref
from tests.lightning.helpers import loader, trainer
from tests.optim.helpers import closure_of, never_rises, run, vector
from tests.oracles import close, randn

GaussNewton = partial(QuaternionNewton, curvature="gauss_newton")


def network():
    return torch.nn.Sequential(nn.QLinear(2, 3), torch.nn.Tanh(), nn.QLinear(3, 1)).double()


def textbook_step(model, x, loss, damping, decay=0.0, block=None):
    """From the Jacobian of the model's output and the Hessian of the loss by that output."""
    named, start = dict(model.named_parameters()), vector(model)

    def output(flat):
        parts = zip(named.items(), flat.split([p.numel() for p in named.values()]), strict=True)
        values = {name: part.view_as(p) for (name, p), part in parts}
        return functional_call(copy.deepcopy(model), values, x)

    y = output(start).detach()
    j = torch.autograd.functional.jacobian(output, start).view(y.numel(), -1)
    matrix = j.T @ torch.autograd.functional.hessian(loss, y).view(len(j), -1) @ j
    gradient = j.T @ torch.autograd.functional.jacobian(loss, y).flatten() + decay * start
    if block:
        turns = [torch.block_diag(*[ref.TABLE[:, a]] * (len(start) // 4)) for a in range(4)]
        matrix = sum(turn @ matrix @ turn.T for turn in turns) / 4
    matrix = matrix + (damping + decay) * torch.eye(len(start), dtype=torch.float64)
    return start - torch.linalg.pinv(matrix, rtol=1e-12, hermitian=True) @ gradient


def assert_textbook(model, x, loss, damping=0.25, plain=None, **options):
    decay, block = options.get("weight_decay", 0), options.get("mode") == "approximate"
    expected = textbook_step(model, x, plain or loss, damping, decay, block)
    run(GaussNewton(model.parameters(), damping=damping, **options), lambda: loss(model(x)), 1)
    close(vector(model), expected, 1e-7)


def losses(rows):
    """Functions of a ``(rows, 1, 4)`` output."""
    y, labels, weights = randn(rows, 1, 4), torch.randint(4, (rows,)), randn(4).abs()
    odds, mask = y.softmax(-1), randn(rows, 1).abs()

    def in_place(out):
        total = F.mse_loss(out, y)
        total += sum_of_squares(out[:2])
        total /= 3
        return total

    def with_a_metric(out):
        F.mse_loss(out, -y)
        return F.mse_loss(out, y) + 2

    return {
        "torch's squared error": lambda out: F.mse_loss(out, y),
        "its module, summed": lambda out: torch.nn.MSELoss(reduction="sum")(out, y),
        "by keyword, with the target moving": lambda out: F.mse_loss(input=y, target=out),
        "both sides moving": lambda out: F.mse_loss(out[1:], 2 * out[:-1] + 1),
        "ours": lambda out: nn.QMSELoss()(out, y),
        "ours, weighted": lambda out: (mask * nn.functional.mse_loss(out, y, "none")).sum(),
        "cross-entropy": lambda out: F.cross_entropy(out[:, 0], labels),
        "with every option": lambda out: torch.nn.CrossEntropyLoss(
            weights, ignore_index=1, label_smoothing=0.1
        )(out[:, 0], labels),
        "with soft labels": lambda out: F.cross_entropy(out[:, 0], odds[:, 0], reduction="sum"),
        "over positions": lambda out: F.cross_entropy(out.permute(1, 2, 0), labels[None]),
        "of one sample": lambda out: F.cross_entropy(out[0, 0], labels[0]),
        "with a masked class": lambda out: F.cross_entropy(
            F.pad(out[:, 0], (1, 0), value=-torch.inf), labels + 1
        ),
        "in two parts": lambda out: F.nll_loss(out[:, 0].log_softmax(-1), labels),
        "by modules": lambda out: torch.nn.NLLLoss()(torch.nn.LogSoftmax(1)(out[:, 0]), labels),
        "binary": lambda out: F.binary_cross_entropy_with_logits(out, odds, pos_weight=weights),
        "a weighted sum": lambda out: torch.stack(
            [0.3 * F.mse_loss(out, y), F.cross_entropy(out[:, 0], labels), 0 * sum_of_squares(out)]
        ).mean(),
        "summed in place": in_place,
        "beside a metric": with_a_metric,
    }


@pytest.mark.parametrize("name", losses(1))
@pytest.mark.parametrize("rows", [5, 40])
def test_takes_each_loss_apart(name, rows):
    assert_textbook(network(), randn(rows, 2, 4), losses(rows)[name])


@pytest.mark.parametrize("rows", [5, 40])
@pytest.mark.parametrize(
    "options",
    [{"solver": solver} for solver in ("dense", "augmented", "schur", "cg")]
    + [{"solver": solver, "mode": "approximate"} for solver in ("dense", "cg")],
    ids=str,
)
def test_every_solver_and_mode(options, rows):
    loss = losses(rows)["a weighted sum"]
    assert_textbook(network(), randn(rows, 2, 4), loss, weight_decay=0.1, **options)


@pytest.mark.parametrize("decay", [0, 0.1])
def test_few_residuals_get_the_smaller_system_and_the_least_step(decay, monkeypatch):
    sizes, factorize = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda a: sizes.append(len(a)) or factorize(a))
    assert_textbook(network(), randn(3, 2, 4), losses(3)["ours"], 0.0, weight_decay=decay)
    assert set(sizes) <= {12}

    model, x, y = models.QMLP(2, 1, (40, 40)).double(), randn(10, 2, 4), randn(10, 1, 4)
    optimizer, sizes[:] = GaussNewton(model.parameters()), []
    assert run(optimizer, lambda: F.mse_loss(model(x), y), 12)[-1] < 1e-20
    assert (optimizer.last_step.solver, set(sizes)) == ("dense", {40})


@pytest.mark.parametrize(
    ("layer", "solver"), [(nn.QLinear(20, 16), "dense"), (nn.QConv1d(20, 16, 1), "cg")]
)
def test_auto_builds_a_larger_matrix_where_the_jacobian_is_quick(layer, solver):
    x = torch.randn(24, 20, *[1] * (solver == "cg"), 4)
    optimizer = GaussNewton(layer.parameters())
    run(optimizer, lambda: sum_of_squares(layer(x) - 1), 1)
    assert optimizer.last_step.solver == solver


def test_a_jacobian_too_large_to_store(monkeypatch):
    monkeypatch.setattr(gauss_newton, "MOST_ENTRIES", 100)
    model, x, loss = network(), randn(40, 2, 4), losses(40)["ours"]
    assert_textbook(model, x, loss)
    assert never_rises(run(GaussNewton(model.parameters()), lambda: loss(model(x)), 3))


class Function(torch.nn.Module):
    def __init__(self, function, *layers):
        super().__init__()
        self.function, self.layers = function, torch.nn.ModuleList(layers)

    def forward(self, x):
        return self.function(x, *self.layers)


def slope(x, layers):
    x = x.clone().requires_grad_()
    y = layers(x)
    return torch.cat([y, torch.autograd.grad(y.sum(), x, create_graph=True)[0]], 1)


def wide(*middle):
    return torch.nn.Sequential(nn.QLinear(2, 4), *middle, torch.nn.Tanh(), nn.QLinear(4, 2))


def real():
    layers = torch.nn.Linear(8, 9), torch.nn.Tanh(), torch.nn.Linear(9, 3, False)
    return torch.nn.Sequential(torch.nn.Flatten(), *layers)


#: Models, and whether their dense layers can be taken a sample at a time.
STRUCTURES = {
    "quaternion": (wide, True),
    "real": (real, True),
    "with a layer norm": (lambda: wide(nn.QLayerNorm(4)), True),
    "with a parametrization": (lambda: wide(nn.utils.unitary(nn.QLinear(4, 4))), True),
    "used twice": (lambda: Function(lambda x, f: f(f(x)), wide()), True),
    "over positions": (lambda: Function(lambda x, f: f(torch.stack([x, -x])).sum(0), wide()), True),
    "with a derivative": (lambda: Function(slope, wide()), True),
    "with a real one": (lambda: Function(lambda x, f: slope(x.flatten(1), f), real()), True),
    "flattened": (lambda: Function(lambda x, f: f(x).flatten(), real()), True),
    "output by output": (lambda: Function(lambda x, f: f(x).T.flatten(), real()), True),
    "checkpointed": (
        lambda: Function(lambda x, f: checkpoint(f, x, use_reentrant=False), wide()),
        None,
    ),
    "with a batch norm": (lambda: wide(nn.QBatchNorm1d(4)), False),
    "centred": (lambda: Function(lambda x, f: f(x) - 0.01 * f(x).mean(0), wide()), False),
    "a convolution": (lambda: Function(lambda x, f: f(x[:, None]), nn.QConv1d(1, 2, 2)), False),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_the_jacobian_by_samples_is_taken_only_where_it_is_right(name, monkeypatch):
    build, by_samples = STRUCTURES[name]
    model, x, results, method = build().double(), randn(61, 2, 4), [], Jacobian._by_samples
    monkeypatch.setattr(Jacobian, "_by_samples", lambda j: results.append(method(j)) or results[-1])
    if name == "checkpointed":  # which functional_call cannot recompute
        expected = textbook_step(model.layers[0], x, lambda y: (y - 1).square().sum(), 0.25)
        run(GaussNewton(model.parameters(), damping=0.25), lambda: sum_of_squares(model(x) - 1), 1)
        close(vector(model), expected, 1e-7)
    else:
        assert_textbook(
            model, x, lambda y: sum_of_squares(y - 1), plain=lambda y: (y - 1).square().sum()
        )
    assert (results[0] is not None) == (by_samples is not False)


@pytest.mark.parametrize(
    ("loss", "cause"),
    [
        (lambda y: y.square().mean(), "outside any known term"),
        (lambda y: F.l1_loss(y, 0 * y), "outside any known term"),
        (lambda y: sum_of_squares(y) + y.abs().sum(), "outside any known term"),
        (lambda y: F.cross_entropy(y[:, 0], y[:, 0].softmax(-1)), "outside any known term"),
        (lambda y: sum_of_squares(y).sqrt(), "not linear"),
        (lambda y: sum_of_squares(y) * sum_of_squares(y - 1), "not linear"),
        (lambda y: sum_of_squares(y) - F.mse_loss(y, 1 - y), "negative weight"),
    ],
)
def test_a_loss_that_cannot_be_taken_apart_is_refused_with_the_remedy(loss, cause):
    model, x = network(), randn(5, 2, 4)
    optimizer, before = GaussNewton(model.parameters()), vector(model)
    with pytest.raises(RuntimeError, match=f"{cause}.*sum_of_squares"):
        run(optimizer, lambda: loss(model(x)), 1)
    assert torch.equal(vector(model), before)
    assert not optimizer.state


class Sine(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    @once_differentiable
    def backward(ctx, g):
        return g * ctx.saved_tensors[0].cos()


@pytest.mark.parametrize("function", [torch.sin, Sine.apply])
@pytest.mark.parametrize("cheap", [0, 2**30])
def test_the_jacobian_by_rows_and_by_columns_if_those_are_right(function, cheap, monkeypatch):
    monkeypatch.setattr(operator, "_FEW_ACTIVATIONS", cheap)
    model = Function(lambda x, f: function(f(x)) + f(x), nn.QLinear(1, 1).double())
    assert_textbook(model, randn(30, 1, 4), losses(30)["ours"])


def test_a_once_differentiable_function_works_with_a_matrix_and_is_named_without():
    model = Function(lambda x, f: Sine.apply(f(x)) + f(x), network())
    x, loss = randn(30, 2, 4), losses(30)["ours"]
    assert_textbook(model, x, loss)
    with pytest.raises(RuntimeError, match=r"cannot be differentiated.*solver='dense'"):
        run(GaussNewton(model.parameters(), solver="cg"), lambda: loss(model(x)), 1)


def test_sum_of_squares_is_an_ordinary_loss_elsewhere():
    r = randn(3, 4).requires_grad_()
    for function in (
        sum_of_squares,
        torch.compile(sum_of_squares, fullgraph=True, backend="eager"),
    ):
        close(function(r), r.norm() ** 2)
        close(torch.autograd.grad(function(r), r)[0], 2 * r)
    assert sum_of_squares(torch.full((2,), 300.0).half()) == 180_000
    with pytest.raises(TypeError, match="residuals"):
        sum_of_squares([r])


@pytest.mark.parametrize(
    "dtype", [torch.float32, pytest.param(torch.float64, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(
    "options", [{}, {"solver": "cg"}, {"mode": "approximate", "block": "auto"}], ids=str
)
def test_fits_a_network_downhill_all_the_way(dtype, options, device):
    model, teacher = (network().to(device, dtype) for _ in range(2))
    x = 0.5 * randn(60, 2, 4).to(device, dtype)
    y = teacher(x).detach()
    history = run(GaussNewton(model.parameters(), **options), lambda: F.mse_loss(model(x), y), 15)
    assert never_rises(history)
    assert history[-1] < history[0] / (30 if "mode" in options else 300)


def test_a_rotation_loss_is_a_sum_of_squares_also_inside_a_checkpoint():
    model, x, y = network(), randn(9, 2, 4), F.normalize(randn(9, 1, 4), dim=-1)
    errors = Function(lambda x, f: ref.mul(ref.conj(F.normalize(f(x), dim=-1)), y)[..., 1:], model)
    expected = textbook_step(errors, x, lambda e: e.square().sum() / 9, 0.25)
    loss = partial(checkpoint, lambda x: nn.QRotationLoss()(model(x), y), x, use_reentrant=False)
    run(GaussNewton(model.parameters(), damping=0.25), loss, 1)
    close(vector(model), expected, 1e-7)


@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_a_saturated_softmax_loses_no_digits(solver):
    """The loss is about e^(−2w), whose Newton step is ½."""
    w, label = torch.tensor(17.0, dtype=torch.float64, requires_grad=True), torch.tensor(0)
    run(
        GaussNewton([w], damping=0.0, solver=solver),
        lambda: F.cross_entropy(torch.stack([w + 3, 3 - w]), label),
        1,
    )
    close(w, 17.5, 0.005)


@pytest.mark.parametrize("curvature", ["hessian", "gauss_newton"])
def test_a_forward_pass_outside_the_closure_is_not_taken_for_convergence(curvature):
    model = network()
    output = model(randn(20, 2, 4))
    with pytest.raises(RuntimeError, match="forward pass inside"):
        run(
            QuaternionNewton(model.parameters(), curvature=curvature),
            lambda: sum_of_squares(output - 1),
            1,
        )


def test_goes_down_a_cross_entropys_tail_by_more_than_a_factor_of_e_a_step():
    w, label = torch.tensor(2.0, dtype=torch.float64, requires_grad=True), torch.tensor(0)
    history = run(GaussNewton([w]), lambda: F.cross_entropy(torch.stack([w, -w]), label), 2)
    assert history[-1] < 1e-4 * history[0]


def test_under_autocast():
    model, x, labels = network().float(), torch.randn(60, 2, 4), torch.randint(4, (60,))
    loss = torch.autocast("cpu", torch.bfloat16)(lambda: F.cross_entropy(model(x)[:, 0], labels))
    history = run(GaussNewton(model.parameters()), loss, 8)
    assert history[-1] < 0.7 * history[0]


@pytest.mark.parametrize("solver", ["dense", "cg"])
def test_resumes_bit_for_bit(solver):
    model, x, loss = network(), randn(30, 2, 4), losses(30)["ours"]
    optimizer = GaussNewton(model.parameters(), solver=solver)
    run(optimizer, lambda: loss(model(x)), 4)
    twin = copy.deepcopy(model)
    resumed = QuaternionNewton(twin.parameters())
    resumed.load_state_dict(optimizer.state_dict())
    assert run(resumed, lambda: loss(twin(x)), 4) == run(optimizer, lambda: loss(model(x)), 4)


def test_a_bias_before_a_batch_norm_stays_put():
    model, x, y = wide(nn.QBatchNorm1d(4)).double(), randn(40, 2, 4), randn(40, 2, 4)
    before = model[0].bias.detach().clone()
    run(GaussNewton(model.parameters()), lambda: F.mse_loss(model(x), y), 5)
    close(model[0].bias, before, 1e-9)
    assert model[1].num_batches_tracked == 6


@pytest.mark.parametrize("batch_size", [64, 16])
def test_under_lightning(batch_size):
    x = torch.randn(64, 2, 4)
    module = QuaternionRegressor(nn.QLinear(2, 2), GaussNewton)
    trainer(max_epochs=10).fit(module, loader(x, x.flip(1), batch_size=batch_size))
    close(module(x), x.flip(1), 1e-4 if batch_size == 64 else 0.2)


def solves(problem):
    b = problem.start.clone().requires_grad_()
    optimizer = GaussNewton([b])
    for _ in range(500):
        optimizer.step(closure_of(optimizer, lambda: problem.loss(b)))
        if problem.is_solved_by(problem.loss(b).item()) or not optimizer.last_step.accepted:
            break
    return problem.is_solved_by(problem.loss(b).item())


@pytest.mark.slow
def test_classic_functions():
    """From a hundred times its usual start, Meyer's function takes more steps."""
    assert [problem.name for problem in classic_problems() if not solves(problem)] in (
        [],
        ["Meyer ×100"],
    )


@pytest.mark.slow
def test_nists_regressions(public_data):
    """From MGH17's far start, one exponential dies out, and JᵀJ sees no way back."""
    assert [p.name for p in nist_problems(public_data / "nist") if not solves(p)] in (
        [],
        ["MGH17/1"],
    )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "reached"), [("Poisson's equation", 1e-3), ("Lorenz map", 1e-9)])
def test_large_residuals_and_bent_valleys(name, reached):
    """The first needs the secants, and the second the corrections."""
    problem = small_problems.build(name, 10, torch.device("cpu"))
    assert run(GaussNewton(problem.model.parameters()), problem.loss, 70)[-1] < reached
