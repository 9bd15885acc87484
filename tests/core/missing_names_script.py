"""For each private name given: import qtorch while torch lacks it, and check what relies on it.

torch itself needs the name, so it is put back before qtorch registers its operators.
"""

import multiprocessing
import sys
from functools import reduce

import pytest
import torch
import torch._dynamo  # imported once, before the forks
from torch.func import jacfwd
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils.checkpoint import checkpoint

from tests import oracles as ref
from tests.devices import OneDevice
from tests.oracles import close, randn


class Missing:
    """Hides an attribute that a class inherits."""

    def __get__(self, *_):
        raise AttributeError


def import_without(path):
    *parents, name = path.split(".")
    owner = reduce(getattr, parents, torch)
    with pytest.MonkeyPatch.context() as patch:
        if name in vars(owner):
            patch.delattr(owner, name)
        else:
            patch.setattr(owner, name, Missing())
        assert not hasattr(owner, name)
        assert "qtorch" not in sys.modules
        custom_op = torch.library.custom_op

        def custom_op_with_the_name_back(*args, **kwargs):
            patch.undo()
            return custom_op(*args, **kwargs)

        patch.setattr(torch.library, "custom_op", custom_op_with_the_name_back)
        import qtorch
    return qtorch


def check_layer(qtorch):
    layer, x = qtorch.nn.QLinear(5, 6).double(), randn(3, 5, 4).requires_grad_()
    expected, g = ref.linear(x, layer.weight, layer.bias), randn(2, 3, 6, 4)
    close(make_fx(layer, pre_dispatch=True)(randn(3, 5, 4))(x), expected)
    close(torch.compile(layer, fullgraph=True, backend="eager")(x), expected)
    close(torch.vmap(layer)(x), expected)
    grads = (torch.autograd.grad(y, x, g, is_grads_batched=True) for y in (layer(x), expected))
    close(*grads)
    with torch.autocast("cpu"):
        assert layer.float()(x.float()).dtype == torch.bfloat16


def check_forward_mode(qtorch):
    class Square(qtorch.autograd.GHRFunction):
        value = staticmethod(lambda q: q.square().sum(-1))
        derivatives = staticmethod(lambda q: q / 2)

    close(jacfwd(jacfwd(Square.apply))(randn(4)), 2 * torch.eye(4))


def check_decomposition_under_a_mode(qtorch):
    a = randn(4, 3, 4)
    with OneDevice():
        q, r = qtorch.linalg.qr(a)
        u, s, vh = qtorch.linalg.svd(a, full_matrices=False)
    close([ref.matmul(q, r), ref.matmul(u * s[:, None], vh)], [a, a])


def check_adam(qtorch):
    for decoupled in (False, True):
        options = {"amsgrad": True, "weight_decay": 0.1, "decoupled_weight_decay": decoupled}
        p, q = (torch.arange(3.0).double().requires_grad_() for _ in range(2))
        optimizers = qtorch.optim.QuaternionAdam([p], **options), torch.optim.Adam([q], **options)
        for scale in (1, 0.001):
            p.grad = q.grad = scale * randn(3)
            for optimizer in optimizers:
                optimizer.step()
        close(p, q)


def check_sparse_gradient(qtorch):
    table = qtorch.nn.QEmbedding(3, 1, sparse=True)
    table(torch.tensor([2, 0, 2])).sum().backward()
    close(table.weight.grad.to_dense()[:, 0, 0], [1, 0, 2])


def check_filter(qtorch):
    x, d = randn(2, 1, 4).requires_grad_(), randn(2, 1, 4)
    expected = 0.5 * ref.mul(d[0], ref.conj(x[0]), x[1])
    close(qtorch.filters.QLMS(1, 1, step=0.5).double()(x, d)[1], expected)
    layer = qtorch.filters.QLMS(1, 1, step=0.5).double()
    close(torch.func.vjp(lambda x: layer(x, d), x)[0][1], expected)
    assert layer.weight.any()
    with pytest.raises(RuntimeError, match="checkpointing"):
        checkpoint(layer, x, d, use_reentrant=False).sum().backward()


def check_newton(qtorch):
    q = torch.zeros(4, dtype=torch.float64, requires_grad=True)
    optimizer = qtorch.optim.QuaternionNewton([q], damping=0.0)

    def closure(clipped=False):
        optimizer.zero_grad()
        (q - 1).square().sum().backward()
        if clipped:
            q.grad.clamp_(-1, 1)

    with pytest.raises(RuntimeError, match="gradient clipping"):
        optimizer.step(lambda: closure(clipped=True))
    optimizer.step(closure)
    close(q, [1] * 4)


def check(path):
    qtorch = import_without(path)
    for name, function in globals().items():
        if name.startswith("check_"):
            function(qtorch)
    with qtorch._core.compat.quiet_vmap():
        close(torch.vmap(torch.neg)(torch.ones(1)), [-1])


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.compile(lambda x: x + 1, backend="eager")(torch.ones(1))
    failed = []
    for path in sys.argv[1:]:
        process = multiprocessing.get_context("fork").Process(target=check, args=[path], name=path)
        process.start()
        process.join()
        failed += [path] if process.exitcode else []
    sys.exit(f"wrong without {failed}" if failed else 0)
