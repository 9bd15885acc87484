"""Every public op and module compiles, exports and traces."""

import re
from functools import cache

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx

from tests.contract.cases import BY_NAME, DIFFERENTIABLE, DISTINCT, Wrapper, each, flat
from tests.oracles import close, randn

pytestmark = pytest.mark.slow

# In torch 2.9 and 2.11, its own pooling fixes a side's parity too.
OLDER_TORCH = torch.__version__ < "2.13"
POOLS = re.compile(r"Q(Max|Avg)Pool|QResNet")


def is_resizable(case):
    return case.module and not case.takes and not (OLDER_TORCH and POOLS.search(case.name))


# What torch can prove about sizes depends on their number, even in the same code.
OF_EVERY_RANK = [
    case
    for case in DIFFERENTIABLE
    if case.module and not (case.like and case.free == BY_NAME[case.like].free)
]


def resized(case, inputs, by):
    """Inputs whose free dimensions are larger, each by its own amount."""
    results = []
    for x in inputs:
        shape = [n + by + 2 * d if d in case.free else n for d, n in enumerate(x.shape)]
        results.append(randn(*shape) if x.is_floating_point() else torch.randint(4, shape))
    return results


@each([*DISTINCT, BY_NAME["nn.QConv1d wide"]], "compile")  # where "auto" chooses eight products
def test_compiles_as_one_graph(case, device):
    torch.compiler.reset()
    target, inputs = case.build(device=device)
    module = Wrapper(target)
    leaves = [x.requires_grad_() for x in inputs if x.is_floating_point()]
    leaves += module.parameters()
    compiled = torch.compile(module, fullgraph=True, backend="aot_eager")
    outputs = [run(*inputs) for run in (compiled, module)]
    close(*outputs)
    close(*(torch.autograd.grad(y.sin().sum(), leaves, materialize_grads=True) for y in outputs))


@each(filter(is_resizable, DISTINCT), "compile")
def test_one_compiled_graph_serves_every_batch_and_length(case):
    torch.compiler.reset()
    module, inputs = case.build()
    compiled = torch.compile(Wrapper(module), fullgraph=True, dynamic=True, backend="eager")
    for by, stance in ((8, "default"), (11, "fail_on_recompile")):
        others = resized(case, inputs, by)
        with torch.compiler.set_stance(stance):
            close(compiled(*others), flat(module(*others)))


@each([case for case in DISTINCT if not is_resizable(case)], "export")
def test_exports(case):
    target, inputs = case.build()
    exported = torch.export.export(Wrapper(target), tuple(inputs)).module()
    others = case.build()[1]
    close(exported(*others), flat(target(*others)))


@each(filter(is_resizable, OF_EVERY_RANK))
def test_exports_with_a_dynamic_batch_and_length(case):
    module, inputs = case.build()
    # Named sizes must hold over their whole range. Inputs of one size there share the name.
    size = cache(lambda dim, n: torch.export.Dim(f"size_{dim}_{n}", min=4, max=999))
    free = tuple({dim: size(dim, x.shape[dim]) for dim in case.free} for x in inputs)
    # Older ones cannot prove such guards as min(4n, 8n) == 4n.
    if "named sizes" in case.exempt or OLDER_TORCH:
        free = tuple(dict.fromkeys(case.free, torch.export.Dim.DYNAMIC) for _ in inputs)
    example = tuple(resized(case, inputs, 4))
    program = torch.export.export(Wrapper(module), example, dynamic_shapes=(free,))
    # torch 2.9 cannot write guards for a forward that takes *inputs.
    exported = program.module(check_guards=torch.__version__ >= "2.10")
    others = resized(case, inputs, 7)
    close(exported(*others), flat(module(*others)))


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@each(OF_EVERY_RANK)
def test_a_jit_trace_holds_for_other_inputs_and_sizes(case):
    module, inputs = case.build()
    traced, others = torch.jit.trace(Wrapper(module), tuple(inputs)), resized(case, inputs, 3)
    close(traced(*others), flat(module(*others)))


@each([case for case in DISTINCT if case.module])
def test_a_graph_from_make_fx_holds_for_other_inputs(case):
    (module, inputs), others = case.build(), case.build()[1]
    # Export traces before dispatch too, but on fake tensors, which no kernel would take.
    for pre_dispatch in {False, bool(case.takes)}:
        traced = make_fx(Wrapper(module), pre_dispatch=pre_dispatch)(*inputs)
        close(traced(*others), flat(module(*others)))
