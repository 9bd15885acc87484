"""Muon's and SOAP's steps: against dense oracles, under changes of basis, and on bad gradients."""

import copy

import pytest
import torch

from qtorch._core.eight import PLANES
from qtorch._core.table import PRODUCTS
from qtorch._ops.matmul.tiled import stacked_product
from qtorch.optim import QuaternionAdam, QuaternionMuon, QuaternionSOAP
from qtorch.optim._kronecker import guard
from qtorch.optim._kronecker import optimizer as shared
from tests import oracles as ref
from tests.optim.kronecker_oracles import ORACLES, muon, soap, stepped
from tests.optim.test_solvers import waits_for
from tests.oracles import close, randn, relative_error

both = pytest.mark.parametrize("kind", [QuaternionMuon, QuaternionSOAP])
SHAPES = [(5, 5), (3, 7), (7, 3)]


@both
@pytest.mark.parametrize("shape", SHAPES + [(*shape, 4) for shape in SHAPES], ids=str)
def test_equals_the_dense_oracle(kind, shape, device):
    gradients = randn(7, 2, *shape)
    for index, p in enumerate(stepped(kind, gradients.to(device))):
        close(p, ORACLES[kind](gradients[:, index]), 1e-7)


@both
def test_without_nesterovs_momentum(kind):
    gradients = randn(5, 1, 4, 3, 4)
    expected = ORACLES[kind](gradients[:, 0], nesterov=False)
    close(stepped(kind, gradients, nesterov=False)[0], expected, 1e-7)


def test_soap_updates_its_bases_ever_more_seldom():
    gradients, steps = (
        randn(40, 1, 4, 4, 4),
        {*range(1, 8), 8, 10, 12, 14, 18, 21, 24, 27, 30, 33, 36, 39},
    )
    (p,) = stepped(QuaternionSOAP, gradients, precondition_frequency=3)
    close(p, soap(gradients[:, 0], due=steps.__contains__), 1e-7)


@pytest.mark.parametrize(("longest", "sides"), [(28, (0, 1)), (27, (0,)), (11, ())])
def test_soap_leaves_a_long_side_alone(longest, sides):
    gradients = randn(5, 1, 3, 7, 4)
    (p,) = stepped(QuaternionSOAP, gradients, max_precondition_dim=longest)
    close(p, soap(gradients[:, 0], sides), 1e-7)


def test_muon_steps_along_the_polar_factor():
    g = randn(6, 9, 4)
    u, _, vh = torch.linalg.svd(ref.real_form(g), full_matrices=False)
    core = u.T @ ref.real_form(stepped(QuaternionMuon, g[None, None])[0]) @ vh.T / (-0.2 * 36**0.5)
    close(core, core.diagonal().diag())
    assert 0.68 < core.diagonal().min() < core.diagonal().max() < 1.21


@both
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_commutes_with_unitary_matrices_and_with_a_change_of_units(kind, shape):
    gradients, mu = randn(30, 1, *shape, 4), randn(4)
    left, right = (ref.gram_schmidt(randn(n, n, 4)) for n in shape)
    (moved,) = stepped(kind, gradients)
    close(stepped(kind, ref.turned(gradients, mu))[0], ref.turned(moved, mu), 1e-7)
    mixed = ref.matmul(left, gradients, right)
    close(stepped(kind, mixed)[0], ref.matmul(left, moved, right), 1e-7)

    flattened, flattened_mixed = (
        stepped(kind, g, {"quaternion": False})[0] for g in (gradients, mixed)
    )
    assert relative_error(flattened_mixed, ref.matmul(left, flattened, right)) > 0.05


@both
def test_a_convolution_is_out_by_in_times_kernel(kind):
    gradients = randn(5, 1, 6, 2, 2, 2, 4)
    close(
        stepped(kind, gradients)[0].flatten(1, 3),
        ORACLES[kind](gradients[:, 0].flatten(2, 4)),
        1e-7,
    )


@both
@pytest.mark.parametrize(
    ("shape", "group"),
    [
        ((), {}),
        ((5,), {}),
        ((5, 1), {}),
        ((4,), {}),
        ((600, 4), {}),
        ((1, 5, 4), {}),
        ((3, 5, 4), {"matrix": False}),
        ((3, 4), {"matrix": False, "quaternion": False}),
    ],
    ids=str,
)
def test_what_is_no_matrix_takes_adams_step(kind, shape, group):
    gradients, options = randn(4, 2, *shape), {"weight_decay": 0.1, "maximize": True}
    adams = stepped(QuaternionAdam, gradients, group, decoupled_weight_decay=True, **options)
    close(stepped(kind, gradients, group, **options), adams)


@both
def test_weight_decay_is_decoupled(kind):
    start, gradient = randn(3, 5, 4), randn(3, 5, 4)
    p = start.clone().requires_grad_()
    p.grad = gradient.clone()
    kind([p], lr=0.1, weight_decay=0.5).step()
    close(p, 0.95 * start + 0.1 * ORACLES[kind](gradient[None]), 1e-7)
    assert torch.equal(p.grad, gradient)


@both
def test_batching_changes_no_step(kind, monkeypatch):
    """Weights of several shapes, some of which miss steps, move as each would alone."""
    monkeypatch.setattr(shared, "_MOST_IN_A_BATCH", 130)
    shapes = [(3, 5, 4)] * 3 + [(5, 3, 4), (3, 3, 4), (3, 5), (3, 5, 1, 4)]
    params = [torch.zeros(shape, dtype=torch.float64, requires_grad=True) for shape in shapes]
    optimizer, seen = kind(params, lr=1), [[] for _ in params]
    for step in range(6):
        for index, p in enumerate(params):
            p.grad = None if (step + index) % 5 == 0 else torch.randn_like(p)
            seen[index] += [] if p.grad is None else [p.grad]
        optimizer.step()
    for p, gradients in zip(params, seen, strict=True):
        gradients = torch.stack(gradients)
        close(p.squeeze(), ORACLES[kind](gradients.squeeze()), 1e-7)


@both
@pytest.mark.parametrize("shape", [(6, 9, 4), (24, 20, 4), (9, 6)], ids=str)
def test_zero_and_rank_one_gradients(kind, shape):
    (m, n, *four), zeros = shape, torch.zeros(10, 1, *shape)
    assert not stepped(kind, zeros)[0].any()
    g = ref.matmul(randn(m, 1, 4), randn(1, n, 4)) if four else randn(m, 1) @ randn(1, n)
    # After the zeros, SOAP takes a step or two in bases that know nothing.
    for before, tolerance in ((zeros[:0], 0.02), (zeros, 0.3)):
        (p,) = stepped(kind, torch.cat([before, g.float().expand(20, 1, *shape)]))
        assert relative_error(p / p.norm(), -g / g.norm()) < tolerance


@both
@pytest.mark.filterwarnings("ignore:.*holds the steps back")
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_gradients_scale_does_not_matter(kind, scale):
    gradients = randn(6, 1, 5, 5, 4)
    (p,) = stepped(kind, (scale * gradients).float(), eps=0.0)
    assert relative_error(p, ORACLES[kind](gradients[:, 0])) < 1e-2


def _after_a_step(kind):
    params = [torch.randn(shape, requires_grad=True) for shape in ((3, 5, 4), (3, 4))]
    optimizer = kind([{"params": [p]} for p in params], weight_decay=0.1)
    for p in params:
        p.grad = torch.randn_like(p)
    optimizer.step()
    return params, optimizer


@both
@pytest.mark.parametrize("value", [torch.nan, torch.inf, 1e30])
@pytest.mark.parametrize("index", [0, 1])
def test_a_bad_gradient_raises_and_changes_nothing(kind, value, index):
    params, optimizer = _after_a_step(kind)
    before = copy.deepcopy((params, optimizer.state_dict()["state"]))
    params[index].grad[0, 0] = value
    with pytest.raises(FloatingPointError, match=r"NaN or infinite.*changed nothing"):
        optimizer.step()
    close((params, optimizer.state_dict()["state"]), before, 0)


@both
def test_a_bad_first_gradient_leaves_no_state(kind):
    p = torch.ones(2, 2, 4, requires_grad=True)
    p.grad, optimizer = torch.full_like(p, torch.nan), kind([p])
    with pytest.raises(FloatingPointError):
        optimizer.step()
    assert not optimizer.state


@both
def test_a_device_takes_zeros_for_a_bad_gradient_and_raises_one_step_later(kind, monkeypatch):
    monkeypatch.setattr(guard, "answers_at_once", lambda device: False)
    params, optimizer = _after_a_step(kind)
    twins, twin = copy.deepcopy((params, optimizer))
    params[0].grad[0, 0] = torch.nan
    for p in twins:
        p.grad = torch.zeros_like(p)
    optimizer.step()
    twin.step()
    with pytest.raises(FloatingPointError, match="the step before this one"):
        optimizer.step()
    close((params, optimizer.state_dict()["state"]), (twins, twin.state_dict()["state"]), 0)


@both
def test_later_steps_do_not_wait_for_the_device(kind, device, monkeypatch):
    monkeypatch.setattr(guard, "answers_at_once", lambda device: False)
    monkeypatch.setattr(guard, "_sent_to_host", lambda flag: (False, None))
    shapes = (3, 5, 4), (3, 4), (6, 5), (5,)
    params = [torch.randn(shape, device=device, requires_grad=True) for shape in shapes]
    optimizer = kind(params)
    for p in params:
        p.grad = torch.randn_like(p)
    for _ in range(16):
        optimizer.step()
    with waits_for(device) as count:
        for _ in range(8):
            optimizer.step()
    assert count() == 0


@both
def test_the_calls_do_not_grow_with_the_number_of_equal_layers(kind):
    def calls(layers):
        params = [torch.randn(shape, requires_grad=True) for shape in [(3, 5, 4), (3, 4)] * layers]
        optimizer = kind(params)
        for p in params:
            p.grad = torch.randn_like(p)
        for _ in range(8):
            optimizer.step()
        with torch.profiler.profile() as profile:
            optimizer.step()
        return sum(e.name in ("aten::bmm", "aten::mm", "aten::lerp_") for e in profile.events())

    assert 0 < calls(1) == calls(4)


@both
@pytest.mark.parametrize(
    ("options", "message"),
    [({"lr": -1}, "lr"), ({"betas": (0.9,)}, "betas"), ({"matrix": "no"}, "matrix")],
)
def test_bad_options_are_named(kind, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        kind([{"params": [torch.ones(2, 2, requires_grad=True)], **options}])


@both
def test_a_compiled_step_is_not_compiled_anew_each_time(kind):
    (params, optimizer), graphs = _after_a_step(kind), []
    twins, twin = copy.deepcopy((params, optimizer))
    step = torch.compile(optimizer.step, backend=lambda graph, _: graphs.append(graph) or graph)
    for p, original in zip(twins, params, strict=True):
        p.grad = original.grad
    for _ in range(4):
        step()
        twin.step()
    assert len(graphs) <= 2
    close(params, twins, 0)


@both
def test_a_state_that_no_longer_fits_is_refused(kind):
    params, optimizer = _after_a_step(kind)
    optimizer.param_groups[0]["quaternion"], before = False, copy.deepcopy(params)
    with pytest.raises(ValueError, match=r"shape \(3, 5, 4\)"):
        optimizer.step()
    close(params, before, 0)


@pytest.mark.parametrize(
    "sizes", [(1, 17, 19, 23), (3, 20, 7, 45), (5, 6, 5, 700), (2, 300, 270, 3)], ids=str
)
def test_the_kernel_for_stacks_in_every_layout(sizes):
    (count, m, n, k), threads = sizes, torch.get_num_threads()
    a, b = randn(count, m, k, 4), randn(count, n, k, 4)
    for index, product in enumerate(PRODUCTS[::2]):
        x, y = ref.conj(a) if product.conjugate_a else a, ref.conj(b) if product.conjugate_b else b
        by_columns = [t.transpose(1, 2).contiguous().transpose(1, 2) for t in (a, b)]
        operands = (a, by_columns[0])[index % 2], (b, by_columns[1])[index // 2]
        torch.set_num_threads(2 + index % 2)
        try:
            out = stacked_product(*operands, PLANES[product])
        finally:
            torch.set_num_threads(threads)
        close(out, ref.matmul(x, y.transpose(1, 2)))


def test_real_muon_points_where_torchs_does():
    gradients = randn(4, 1, 12, 20).float()
    options = {"adjust_lr_fn": "match_rms_adamw", "weight_decay": 0}
    torchs = stepped(torch.optim.Muon, gradients, **options)[0]  # which iterates in bfloat16
    assert relative_error(torchs, muon(gradients[:, 0].double())) < 0.05
    assert relative_error(stepped(QuaternionMuon, gradients)[0], torchs) < 0.05
