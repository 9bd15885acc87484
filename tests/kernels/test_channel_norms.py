"""Batch norm, whitening and group norm at sizes that take their kernels."""

import copy

import pytest
import torch

from qtorch import nn
from qtorch._kernels import recording
from tests.kernels.toy_kernels import using_threads
from tests.nn import references
from tests.oracles import close, randn

TOLERANCES = {torch.float64: 1e-12, torch.float32: 2e-6, torch.bfloat16: 4e-3}
#: The kernel that each kind of norm takes.
KINDS = {
    "batch": "batch_norm",
    "whitening": "whiten",
    "group": "group_norm",
    "frozen batch": "batch_norm_by",
    "frozen whitening": "whiten_by",
}
every_kind = pytest.mark.parametrize("kind", KINDS)
measuring_kinds = pytest.mark.parametrize("kind", ["batch", "whitening", "group"])


def make(kind, shape, groups=1):
    """A float64 norm with random state that float32 holds exactly."""
    torch.manual_seed(0)
    if kind == "group":
        norm = nn.QGroupNorm(groups, shape[1])
    else:
        layer = getattr(nn, f"QBatchNorm{max(len(shape) - 3, 1)}d")
        norm = layer(shape[1], whiten="whitening" in kind).train("frozen" not in kind)
        norm.running_mean.normal_()
        factor = torch.randn(shape[1], 4, 25) / 4
        norm.running_var.copy_(factor @ factor.mT if norm.whiten else factor.var((1, 2)))
    for parameter in norm.parameters():
        parameter.detach().normal_()
    return norm.double()


def oracle(norm, x):
    if isinstance(norm, nn.QGroupNorm):
        return references.group_norm(norm, x)
    return (references.batch_norm if norm.training else references.frozen_batch_norm)(norm, x)


def channels_last(x):
    return x.movedim(1, -2).contiguous().movedim(-2, 1)


def train(run, norm, x, g):
    x = x.detach().requires_grad_()
    output = run(norm, x)
    return output, *torch.autograd.grad(output, [x, *norm.parameters()], g)


def by_kernels(kind, norm, x, g):
    norm = copy.deepcopy(norm).to(torch.promote_types(x.dtype, torch.float32))
    with recording() as ran:
        results = train(torch.nn.Module.__call__, norm, x, g)
    assert ran == {KINDS[kind]: 1, f"{KINDS[kind]}_gradients": 1}
    return results


def check(kind, norm, x, g, tolerance=None):
    tolerance = tolerance or TOLERANCES[x.dtype]
    if "whitening" in kind and x.dtype == torch.float32:
        tolerance = max(tolerance, 1e-4)  # its jitter is 32 roundings of the trace
    results = by_kernels(kind, norm, x, g)
    for got, wanted in zip(results, train(oracle, norm, x.double(), g.double()), strict=True):
        assert got.shape == wanted.shape
        assert (got - wanted).norm() <= tolerance * wanted.norm()
    for feature_map in results[:2]:
        assert feature_map.dtype == x.dtype
        assert feature_map.movedim(1, -2).is_contiguous()


@every_kind
@pytest.mark.parametrize(
    "dtype",
    [torch.float64, *(pytest.param(d, marks=pytest.mark.slow) for d in list(TOLERANCES)[1:])],
    ids=str,
)
@pytest.mark.parametrize("threads", [1, 3, 7])
@pytest.mark.parametrize(
    ("shape", "groups"),
    [
        ((1, 1, 20011, 4), 1),
        ((2, 3, 71, 67, 4), 3),
        ((5, 10, 7, 9, 11, 4), 2),
        ((37, 8, 5, 1, 4), 4),
        ((131, 129, 4), 3),
    ],
)
def test_equals_the_oracle(kind, dtype, threads, shape, groups):
    x = randn(*shape) @ (torch.eye(4) + 0.2).double() + randn(*shape[1:]) / 2 + 1
    x, g = (channels_last(t.to(dtype)) for t in (x, randn(*shape) + 0.1 * x))
    with using_threads(threads):
        check(kind, make(kind, shape, groups), x, g)


@every_kind
def test_any_layout_of_the_input_the_gradient_and_the_parameters(kind):
    shape = (9, 6, 5, 7, 4)
    norm, x = make(kind, shape, 2), randn(*shape)
    for parameter in norm.parameters():
        parameter.data = torch.stack([parameter.data] * 2, -1)[..., 0]
    check(kind, norm, x, randn(9, 1, 5, 1, 4).expand(shape))
    check(kind, norm, channels_last(randn(9, 7, 5, 7, 4))[:, 1:], x.mT.contiguous().mT)


@pytest.mark.slow
@measuring_kinds
@pytest.mark.parametrize(
    ("change", "tolerance"),
    [
        (lambda x: x + 1000, 1e-3),
        (lambda x: x * 1e15, None),
        (lambda x: x * 1e-15, None),
        (lambda x: x + 30 * (torch.arange(x.shape[2]) < 64)[:, None], 1e-4),
    ],
    ids=["large mean", "huge", "tiny", "outliers first"],
)
def test_float32_stays_accurate_over_millions_of_values(kind, change, tolerance):
    shape = (1, 1, 2**20, 4)
    norm, x = make(kind, shape), change(randn(*shape)).float()
    check(kind, norm, x, randn(*shape).float() + 0.01, tolerance)


@measuring_kinds
@pytest.mark.parametrize("value", [torch.nan, torch.inf])
def test_a_value_that_is_not_finite_spoils_only_its_own_statistics(kind, value):
    shape = (1, 3, 500, 4)
    norm, x = make(kind, shape, 3), randn(*shape)
    expected = train(oracle, norm, x, x.sin())[:2]
    g, x[0, 1, 77, 2] = x.sin(), value
    for got, wanted in zip(by_kernels(kind, norm, x, g), expected, strict=False):
        close(got[:, ::2], wanted[:, ::2])
        assert got[:, 1].isnan().all()


@measuring_kinds
def test_a_constant_map_gives_the_bias(kind):
    norm = make(kind, (700, 3, 4), 3)
    close(norm(torch.full((700, 3, 4), 1e9 / 7).double()), norm.bias.expand(700, 3, 4), 0)


@pytest.mark.slow
def test_whitening_a_singular_covariance_stays_finite():
    x = (randn(3000, 50, 1) * randn(50, 4) * 100).float()
    x[0] *= 1000
    results = by_kernels("whitening", make("whitening", x.shape), x, torch.randn_like(x))
    assert all(result.isfinite().all() for result in results)


@pytest.mark.parametrize("kind", ["batch", "whitening"])
def test_the_running_statistics_follow_the_batch(kind):
    norm, x = make(kind, (600, 3, 4)), 2 * randn(600, 3, 4) + 5
    covariance = torch.stack([rows.T.cov() for rows in x.unbind(1)])
    seen = x.mean(0), covariance if norm.whiten else x.var(0).mean(-1)
    kept = norm.running_mean, norm.running_var
    expected = [0.9 * old + 0.1 * new for old, new in zip(kept, seen, strict=True)]
    norm(x)
    close(list(kept), expected)


@pytest.mark.parametrize("kind", ["frozen batch", "frozen whitening"])
def test_given_statistics_get_their_gradients(kind):
    norm, x = make(kind, (600, 3, 4)), randn(600, 3, 4)
    given = norm.running_mean.requires_grad_(), norm.running_var.requires_grad_()
    close(*(torch.autograd.grad(y.sin().sum(), given) for y in (norm(x), oracle(norm, x))), 1e-9)


def test_training_may_come_between_an_evaluation_and_its_backward_pass():
    norm, x = make("frozen batch", (600, 3, 4)), randn(600, 3, 4)
    expected, output = torch.autograd.grad(oracle(norm, x).sum(), norm.weight), norm(x)
    norm.train()(x + 1)
    close(torch.autograd.grad(output.sum(), norm.weight), expected)


@every_kind
def test_the_output_may_change_in_place(kind):
    norm, x = make(kind, (600, 3, 4)), randn(600, 3, 4)
    results = train(lambda m, x: m(x).relu_(), norm, x, x)
    close(results, train(lambda m, x: oracle(m, x).relu(), norm, x, x), 1e-9)


@every_kind
def test_an_empty_batch(kind):
    norm = make(kind, (0, 3, 5, 4))
    state = [buffer.clone() for buffer in norm.buffers() if buffer.is_floating_point()]
    assert norm(randn(0, 3, 5, 4)).shape == (0, 3, 5, 4)
    close([buffer for buffer in norm.buffers() if buffer.is_floating_point()], state, 0)


@pytest.mark.parametrize("kind", ["batch", "whitening"])
def test_a_norm_without_parameters(kind):
    norm, x = make(kind, (600, 3, 4)), randn(600, 3, 4)
    norm.reset_parameters()
    bare = nn.QBatchNorm1d(3, affine=False, whiten=norm.whiten).double()
    close(by_kernels(kind, bare, x, x.sin()), train(oracle, norm, x, x.sin())[:2])


@pytest.mark.slow
@every_kind
@pytest.mark.parametrize(("batch", "dtype"), [(2, torch.float64), (30, torch.bfloat16)], ids=str)
def test_opcheck_below_and_above_the_kernels_fewest(kind, batch, dtype):
    name, x = KINDS[kind], randn(batch, 6, 5, 4).to(dtype)
    operator, gradients = (getattr(torch.ops.qtorch, n) for n in (name, f"{name}_gradients"))
    norm = make(kind, x.shape).to(torch.promote_types(dtype, torch.float32))
    given = [norm.running_mean, norm.running_var] if "frozen" in kind else []
    operands = [t.detach() for t in (x, norm.weight, norm.bias, *given)]
    options = [2, 1e-5] if kind == "group" else [1e-5, 1e-6] if norm.whiten else [1e-5]
    output, *statistics = operator(*operands, *options)
    torch.library.opcheck(gradients, (output.sin(), statistics, *operands, *options))
    torch.library.opcheck(operator, (*(t.requires_grad_() for t in operands), *options))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "dynamic", "large", "small"),
    # The size from which a static graph takes the operator is the same for every kind.
    [("batch", False, 128, 8), *((kind, True, 8, 2) for kind in KINDS)],
)
def test_a_compiled_norm_takes_the_kernels_unless_it_is_small(kind, dynamic, large, small):
    torch.compiler.reset()
    norm, eager = (make(kind, (large, 6, 25, 4), 2) for _ in range(2))
    compiled = torch.compile(norm, fullgraph=True, dynamic=dynamic, backend="aot_eager")
    for batch, kernels in (large, {KINDS[kind], f"{KINDS[kind]}_gradients"}), (small, set()):
        x = randn(batch, 6, 25, 4)
        with recording() as ran:
            results = train(lambda _, x: compiled(x), norm, x, x.sin())
        assert set(ran) == kernels
        close(results, train(oracle, eager, x, x.sin()), 1e-9)
        eager(x)
        close(norm.state_dict(), eager.state_dict())
