"""``sparse_mm`` on torch's sparse tensors. tests/contract holds the tuple and the dense matrix."""

from functools import partial

import pytest
import torch
from torch.autograd import forward_ad
from torch.func import grad, jacfwd, vmap
from torch.utils.checkpoint import checkpoint, create_selective_checkpoint_contexts

import qtorch
from qtorch.linalg import sparse_mm
from tests.devices import default_device_elsewhere
from tests.oracles import close, randn

pytestmark = pytest.mark.filterwarnings("ignore:Sparse (CS. tensor support|invariant checks)")

#: Of a 3×4 matrix: unsorted, with one repeated, and with an empty row.
EDGES = torch.tensor([[2, 0, 2, 0, 2], [3, 1, 0, 2, 3]])


def dense(values):
    return values.new_zeros(3, 4).index_put(tuple(EDGES), values, accumulate=True)


def coo(values):
    return torch.sparse_coo_tensor(EDGES.to(values.device), values, (3, 4))


def by_einsum(matrix, q):
    return torch.einsum("mn,n...->m...", matrix, q)


def compressed(constructor, pointers, indices, places):
    def build(values):
        summed = values.new_zeros(4).index_add(0, values.new_tensor(places).long(), values)
        integers = (values.new_tensor(part).int() for part in (pointers, indices))
        return constructor(*integers, summed, (3, 4))

    return build


#: Ways to build one matrix from its values.
SPARSE = {
    "coo": coo,
    "coalesced": lambda values: coo(values).coalesce(),
    "scaled": lambda values: 2 * coo(values / 2),
    "dense to coo": lambda values: coo(values).to_dense().to_sparse(),
    "transposed": lambda values: coo(values).t().coalesce().t(),
    "csr": compressed(torch.sparse_csr_tensor, [0, 2, 2, 4], [1, 2, 0, 3], [3, 0, 2, 1, 3]),
    "csc": compressed(torch.sparse_csc_tensor, [0, 1, 2, 3, 4], [2, 0, 0, 2], [3, 1, 0, 2, 3]),
    "coo to csr": lambda values: coo(values).to_sparse_csr(),
    "coo to csc": lambda values: coo(values).to_sparse_csc(),
}
FORMS = SPARSE | {"tuple": lambda values: (EDGES.to(values.device).int(), values, (3, 4))}
FORMS["from dense"] = lambda values: dense(values).to_sparse()
FORMS["csr from dense"] = lambda values: dense(values).to_sparse_csr()
LAYOUTS = ["coo", "csr", "csc"]


def derivatives(product, values, q, twice_in_values=True):
    """The value, and the gradient and a Hessian product of a loss on a product."""
    inputs = values.detach().requires_grad_(), q.detach().requires_grad_()
    y = product(*inputs)
    if not twice_in_values:  # all but the derivatives of the values' gradient
        of_values = torch.autograd.grad(y.sin().sum(), inputs[0], retain_graph=True)
        (of_q,) = torch.autograd.grad(y.sin().sum(), inputs[1], create_graph=True)
        return y, *of_values, of_q, *torch.autograd.grad(of_q.sin().sum(), inputs)
    first = torch.autograd.grad(y.sin().sum(), inputs, create_graph=True)
    return y, *first, *torch.autograd.grad(sum(g.sin().sum() for g in first), inputs)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-12)])
def test_values_and_two_derivatives(form, dtype, tolerance, device):
    def twice(multiply, build):
        def product(values, q):
            matrix = build(values)
            return multiply(matrix, q) * multiply(matrix, q.cos())

        return product

    values, q = randn(5) / 2, randn(2, 4, 4).transpose(0, 1)
    inputs, whole = [t.to(device, dtype) for t in (values, q)], form not in SPARSE
    found = derivatives(twice(sparse_mm, FORMS[form]), *inputs, whole)
    expected = derivatives(twice(by_einsum, dense), values, q, whole)
    for got, wanted in zip(found, expected, strict=True):
        close(got, wanted, tolerance)


@pytest.mark.parametrize("form", SPARSE)
def test_second_derivatives_through_a_constructor_are_refused(form):
    with pytest.raises(NotImplementedError, match=r"\(indices, values, shape\)"):
        derivatives(lambda values, q: sparse_mm(SPARSE[form](values), q), randn(5), randn(4, 4))


@pytest.mark.parametrize("form", LAYOUTS)
def test_a_sparse_leaf_gets_a_sparse_gradient(form):
    values, q = randn(5), randn(4, 4)
    matrix, full = FORMS[form](values).requires_grad_(), dense(values).requires_grad_()
    sparse_mm(matrix, q).sin().sum().backward()
    by_einsum(full, q).sin().sum().backward()
    assert matrix.grad.layout != torch.strided
    close(matrix.grad.to_dense(), full.grad * (full != 0))


@pytest.mark.slow
@pytest.mark.parametrize("form", ["tuple", "coo", "coo to csr", "coo to csc"])
def test_a_graph_too_large_for_anything_dense(form):
    """A ring, whose dense matrix would take 180 GB."""
    n = 150_000
    edges = torch.stack([torch.arange(n), torch.arange(n).roll(1)])

    def product(values, q):
        if form == "tuple":
            return sparse_mm((edges, values, (n, n)), q)
        matrix = torch.sparse_coo_tensor(edges, values, (n, n))
        return sparse_mm(matrix.to_sparse(layout=getattr(torch, f"sparse_{form[-3:]}")), q)

    inputs = randn(n), randn(n, 4)
    close(
        derivatives(product, *inputs, form == "tuple"),
        derivatives(lambda v, q: v[:, None] * q.roll(1, 0), *inputs, form == "tuple"),
    )


def test_the_gradient_of_values_in_several_blocks():
    edges, values = torch.randint(50, (2, 900)), randn(900).requires_grad_()
    q, g = randn(50, 100, 4), randn(50, 100, 4)
    sparse_mm((edges, values, (50, 50)), q).backward(g)
    close(values.grad, (g.flatten(1) @ q.flatten(1).T)[tuple(edges)])


@pytest.mark.parametrize("form", LAYOUTS)
def test_transforms_of_the_features(form):
    values, q = randn(5), randn(4, 4)
    matrix = FORMS[form](values)

    def results(f):
        with forward_ad.dual_level():
            tangent = forward_ad.unpack_dual(f(forward_ad.make_dual(q, q.cos()))).tangent
        hessian = jacfwd(jacfwd(lambda q: f(q).sin().sum()))(q)
        return tangent, hessian, vmap(grad(lambda q: f(q).sin().sum()))(torch.stack([q, 2 * q]))

    close(results(lambda q: sparse_mm(matrix, q)), results(lambda q: dense(values) @ q))


@pytest.mark.parametrize("form", ["tuple", *LAYOUTS])
@pytest.mark.parametrize("selective", [False, True])
def test_checkpointing(form, selective):
    contexts = partial(create_selective_checkpoint_contexts, [torch.ops.aten.index_select.default])
    options = {"context_fn": contexts} if selective else {}
    values, q = randn(5), randn(4, 4).requires_grad_()
    y = checkpoint(sparse_mm, FORMS[form](values), q, use_reentrant=False, **options)
    close(*(torch.autograd.grad(z.sin().sum(), q) for z in (y, dense(values) @ q)))


def test_func_gives_one_gradient_of_coo_values_and_refuses_two():
    values, q = randn(5), randn(4, 4)
    first = grad(lambda v: sparse_mm(coo(v), q).sin().sum())
    if torch.__version__ >= "2.10":
        close(first(values), grad(lambda v: (dense(v) @ q).sin().sum())(values))
    for twice in (grad(lambda v: first(v).sum()), lambda v: first(v.requires_grad_())):
        with pytest.raises(NotImplementedError, match=r"\(indices, values, shape\)"):
            twice(values)


@pytest.mark.parametrize("form", [*LAYOUTS, "tuple"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_half_types_and_autocast(form, dtype, device):
    values, q = randn(5), randn(4, 4)
    expected = derivatives(lambda v, q: dense(v) @ q, values, q)[:3]
    for given in (dtype, torch.float32):
        inputs = [t.to(device, given).requires_grad_() for t in (values, q)]
        with torch.autocast(device, dtype, enabled=given != dtype):
            y = sparse_mm(FORMS[form](inputs[0]), inputs[1])
            found = y, *torch.autograd.grad(y.sin().sum(), inputs)
        assert y.dtype == dtype
        for got, wanted in zip(found, expected, strict=True):
            close(got.double(), wanted, 16 * torch.finfo(dtype).eps)


def test_half_types_accumulate_wide():
    """In bfloat16, 256 + 1 is 256."""
    matrix = torch.ones(1, 1024, dtype=torch.bfloat16).to_sparse()
    assert (sparse_mm(matrix, torch.ones(1024, 4, dtype=torch.bfloat16)) == 1024).all()


@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr, torch.sparse_csc], ids=str)
@pytest.mark.parametrize(("m", "n", "k"), [(0, 3, 2), (3, 0, 2), (3, 3, 0), (3, 3, 2)])
def test_nothing_to_multiply(layout, m, n, k):
    matrix = torch.zeros(m, n).to_sparse(layout=layout).requires_grad_()
    q = torch.ones(n, k, 4, requires_grad=True)
    y = sparse_mm(matrix, q)
    close([y, *torch.autograd.grad(y.sum(), q)], [torch.zeros(m, k, 4), torch.zeros(n, k, 4)], 0)


@pytest.mark.parametrize("form", LAYOUTS)
def test_the_default_device_is_not_used(form):
    values, q = randn(5), randn(4, 4).requires_grad_()
    matrix = FORMS[form](values)
    with default_device_elsewhere():
        y = sparse_mm(matrix, q)
    with torch.device("meta"):
        close(sparse_mm(matrix, q), y)
    close(y, dense(values) @ q)


class Aggregate(torch.nn.Module):
    def __init__(self, matrix):
        super().__init__()
        self.register_buffer("matrix", matrix)

    def forward(self, q):
        return sparse_mm(self.matrix, q)


@pytest.mark.slow
@pytest.mark.parametrize("form", LAYOUTS)
def test_a_sparse_buffer_exports_and_compiles_with_a_break(form):
    torch.compiler.reset()
    values, q = randn(5), randn(4, 5, 4)
    module, free = Aggregate(FORMS[form](values)), ({1: torch.export.Dim.DYNAMIC},)
    exported = torch.export.export(module, (randn(4, 3, 4),), dynamic_shapes=free).module()
    for run in (exported, torch.compile(module, backend="aot_eager")):
        close(run(q), by_einsum(dense(values), q))


@pytest.mark.slow
@pytest.mark.parametrize("form", LAYOUTS)
def test_a_learned_sparse_tensor_compiles_with_a_break(form):
    torch.compiler.reset()
    values, q = randn(5).requires_grad_(), randn(4, 4)
    y = torch.compile(sparse_mm, backend="aot_eager")(FORMS[form](values), q)
    close(*(torch.autograd.grad(z.sin().sum(), values) for z in (y, dense(values) @ q)))


@pytest.mark.slow
def test_one_graph_serves_graphs_of_any_size():
    class Square(torch.nn.Module):
        def forward(self, edges, values, q):
            return sparse_mm((edges, values, (q.shape[0], q.shape[0])), q)

    def graph(nodes, count):
        return torch.randint(nodes, (2, count)), randn(count), randn(nodes, 3, 4)

    torch.compiler.reset()
    any_size = torch.export.Dim.DYNAMIC
    free = {1: any_size}, {0: any_size}, {0: any_size}
    exported = torch.export.export(Square(), graph(5, 9), dynamic_shapes=free).module()
    compiled = torch.compile(Square(), fullgraph=True, dynamic=True)
    compiled(*graph(5, 9))
    edges, values, q = graph(7, 20)
    expected = by_einsum(torch.sparse_coo_tensor(edges, values, (7, 7)).to_dense(), q)
    with torch.compiler.set_stance("fail_on_recompile"):
        close([run(edges, values, q) for run in (exported, compiled)], [expected] * 2)


@pytest.mark.slow
def test_newton_trains_edge_weights_and_a_layer():
    x, teacher = randn(4, 6, 2, 4), qtorch.nn.QLinear(2, 1, dtype=torch.float64)
    layer = qtorch.nn.QLinear(2, 1, dtype=torch.float64)
    values = torch.ones(5, 1, dtype=torch.float64, requires_grad=True)
    target = by_einsum(dense(1 + randn(5) / 4), teacher(x)).tanh().detach()
    optimizer = qtorch.optim.QuaternionNewton([values, *layer.parameters()])

    def closure():
        optimizer.zero_grad()
        loss = (sparse_mm((EDGES, values[:, 0], (3, 4)), layer(x)).tanh() - target).square().mean()
        loss.backward()
        return loss

    for _ in range(30):
        optimizer.step(closure)
    assert closure() < 1e-12


def test_refusals():
    values, q = randn(5), randn(4, 4)
    for matrix, features, error, message in [
        (coo(values), q[:3], ValueError, r"q must have shape \(4, \*, 4\).*\(3, 4\)"),
        (coo(values), q[0], ValueError, r"q must have shape \(4, \*, 4\).*\(4,\)"),
        (coo(values.float()), q, TypeError, "matrix must have the dtype of q.*float32"),
        (coo(values.long()), q, TypeError, "matrix must have a real.*int64"),
        (randn(3, 4, 4).to_sparse(), q, ValueError, r"\(m, n\), got \(3, 4, 4\)"),
        (randn(3, 4).to_sparse(1), q, ValueError, "sparse in both dimensions"),
        (randn(4, 4).to_sparse_bsr(2), q, ValueError, "layout of matrix.*sparse_bsr"),
        ((EDGES, values), q, ValueError, r"\(indices, values, \(m, n\)\), got \(Tensor, Tensor\)"),
        ((EDGES.T, values, (3, 4)), q, ValueError, r"got \(5, 2\) and \(5,\)"),
        ((EDGES.float(), values, (3, 4)), q, TypeError, "indices of matrix.*float32"),
        ((EDGES, values, (-3, 4)), q, ValueError, "rows of matrix.*-3"),
        ((EDGES.to("meta"), values, (3, 4)), q, ValueError, "indices of matrix.*meta"),
        ((EDGES, values, (2, 4)), q, RuntimeError, "out of row bound"),
        ((EDGES - 1, values, (3, 4)), q, RuntimeError, "out of .* bound"),
    ]:
        with pytest.raises(error, match=message):
            sparse_mm(matrix, features)
