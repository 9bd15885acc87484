"""The product, Adam and the filters give the same bits on any number of threads."""

import pytest
import torch

import qtorch
from qtorch._kernels import recording
from qtorch._ops.adam import AdamSettings, adam_update
from qtorch.filters import DivergenceError
from qtorch.optim import QuaternionAdam
from tests import oracles as ref
from tests.filters.test_filters import KINDS, build, signals
from tests.kernels.toy_kernels import using_threads
from tests.oracles import close, randn

precisions = pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-12)]
)
# The last block of sixteen quaternions is full, or ends in each of its four vectors.
counts = pytest.mark.parametrize("count", [24_000 + tail for tail in (0, 1, 6, 12, 15)])


def on_any_threads(kernel, work):
    results = []
    for threads in (1, 2, 5):
        with using_threads(threads), recording() as ran:
            results.append(work())
        assert set(ran) == {kernel}
    close(results[1:], results[:-1], 0)
    return results[0]


@precisions
@counts
def test_the_product(count, dtype, tolerance):
    p, q = randn(count, 4), randn(count, 4)
    product = on_any_threads("multiply", lambda: qtorch.mul(p.to(dtype), q.to(dtype)))
    close(product, ref.T(ref.Q(p) * ref.Q(q)), tolerance)


@precisions
@counts
def test_adam(count, dtype, tolerance):
    start, grads = randn(count, 4), randn(2, 4, count).mT

    def train():
        p = start.to(dtype, copy=True).requires_grad_()
        optimizer = QuaternionAdam([p], lr=0.1, betas=(0.8, 0.9), eps=0.01)
        for g in grads:
            p.grad = g.to(dtype)
            optimizer.step()
        return p.detach(), optimizer.state[p]["exp_avg"], optimizer.state[p]["exp_avg_sq"]

    p, mean, square = start, 0, 0
    for step, g in enumerate(grads, 1):
        mean, square = 0.8 * mean + 0.2 * g, 0.9 * square + 0.1 * g.square().mean(-1, True)
        p = p - 0.1 * mean / (1 - 0.8**step) / ((square / (1 - 0.9**step)).sqrt() + 0.01)
    results = on_any_threads("adam_update", train)
    close([result.double() for result in results], [p, mean, square], tolerance)


@counts
def test_adam_writes_nothing_past_its_tensors(count):
    wholes = [torch.ones(count + 16, width) for width in (4, 4, 1)]
    p, mean, square = (whole[:count] for whole in wholes)
    settings = AdamSettings(0.5, 0.5, 1, 0, -1)
    assert adam_update(p, torch.zeros(count, 4), mean, square, settings)
    assert all((whole[:count] < 1).all() and (whole[count:] == 1).all() for whole in wholes)


@pytest.mark.parametrize("kind", KINDS)
def test_filters(kind):
    x, d = signals(4000, False, 7)

    def run():
        layer = build(kind, streams=7)
        return layer(x, d), layer.weight

    output, _ = on_any_threads("run_filter", run)
    close(output[6], build(kind)(x[6], d[6]), 0)


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_a_filter_names_the_earliest_divergence_of_any_stream_and_changes_nothing(threads):
    layer, (x, d) = build("lms", streams=7), signals(4000, False, 7)
    x[0, 3000], x[1, 1234], x[6, 2000] = 1e30, 1e30, 1e30
    with using_threads(threads), pytest.raises(DivergenceError, match="by sample 1234,"):
        layer(x, d)
    close(layer.state_dict(), build("lms", streams=7).state_dict(), 0)
