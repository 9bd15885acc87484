"""torch's own tools treat every layer as they treat its twin."""

import copy
import re
from functools import cache, partial

import pytest
import torch
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn.utils import parametrizations, parametrize, prune
from torch.optim import swa_utils
from torch.utils.checkpoint import checkpoint

from tests.contract.cases import flat
from tests.contract.fast_cases import FAST
from tests.contract.modules import LAYERS
from tests.contract.settings import global_settings
from tests.contract.test_contract import Wrapper, pure_function
from tests.oracles import close, randn

MODULES = [case for case in LAYERS if case.module]
AT_SIZE = [case for case in FAST if case.module]
WEIGHTED = [case for case in MODULES if list(case.target().parameters())]
# In torch 2.9 and 2.11, its own pooling fixes a side's parity too.
OLDER_TORCH = torch.__version__ < "2.13"
POOLS = re.compile(r"Q(Max|Avg)Pool|QResNet")
RESIZABLE = [c for c in MODULES if not (OLDER_TORCH and POOLS.search(c.name))]


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.name)


def trained(run, module, inputs):
    """The output, and the gradients of the inputs and the parameters."""
    inputs = [x.detach().requires_grad_(x.is_floating_point()) for x in inputs]
    module.zero_grad()
    output = flat(run(*inputs))
    output.sin().sum().backward()
    return output, [t.grad for t in (*inputs, *module.parameters()) if t.requires_grad]


def own_parameters(module):
    """Each submodule, with the name of a parameter that no parametrization holds."""
    return [
        (owner, name)
        for owner in module.modules()
        if not isinstance(owner, parametrize.ParametrizationList)
        for name, _ in owner.named_parameters(recurse=False)
    ]


@each(WEIGHTED)
@pytest.mark.parametrize("layout", [torch.channels_last, torch.channels_last_3d], ids=str)
def test_a_memory_format_changes_nothing_but_what_came_with_it(case, layout):
    module, inputs = case.build(torch.float32)
    trained(module, module, inputs)
    expected = copy.deepcopy(module).double().state_dict()
    parameters = list(module.parameters())
    torch.nn.Sequential(module).to(torch.float64, memory_format=layout)
    close(module.state_dict(), expected, 0)
    assert all(a is b for a, b in zip(module.parameters(), parameters, strict=True))
    assert all(p.is_contiguous() and p.grad.dtype == torch.float64 for p in parameters)


@each([case for case in WEIGHTED if "utils" not in case.name and "meta" not in case.exempt])
def test_starts_from_the_meta_device(case):
    with torch.device("meta"):
        module = case.target()
    for tensor in module.to_empty(device="cpu").state_dict().values():
        tensor.fill_(77)
    # A transformer has no reset_parameters in torch either, so FSDP calls each submodule's.
    for part in module.modules() if "Transformer" in case.name else [module]:
        getattr(part, "reset_parameters", lambda: None)()
    assert all(tensor.abs().max() < 10 for tensor in module.state_dict().values())


class Doubled(torch.nn.Module):
    uses = 0

    def forward(self, tensor):
        self.uses += 1
        return 2 * tensor


@each(WEIGHTED + AT_SIZE)
def test_parametrizations_are_used_once_a_call_and_get_their_gradients(case):
    module, inputs = case.build()
    expected, _ = trained(module, module, inputs)
    places = own_parameters(module)
    grads = [2 * getattr(*place).grad for place in places]
    for owner, name in places:
        getattr(owner, name).detach().div_(2)
        parametrize.register_parametrization(owner, name, Doubled(), unsafe=True)
    close(trained(module, module, inputs)[0], expected)
    chains = [owner.parametrizations[name] for owner, name in places]
    close([chain.original.grad for chain in chains], grads)
    if "one use" not in case.exempt:
        before = [chain[0].uses for chain in chains]
        module(*inputs)
        assert [chain[0].uses - 1 for chain in chains] == before


@each(WEIGHTED)
def test_pruning_masks_hold_through_a_step_and_a_reset_of_statistics(case):
    module, inputs = case.build()
    twin = copy.deepcopy(module)
    masks = [torch.rand_like(getattr(*place)) < 0.7 for place in own_parameters(module)]
    for place, mask in zip(own_parameters(module), masks, strict=True):
        prune.custom_from_mask(*place, mask)
    for parameter in (*module.parameters(), *twin.parameters()):
        parameter.detach().add_(0.1)
    for place, mask in zip(own_parameters(twin), masks, strict=True):
        getattr(*place).detach().mul_(mask)
    swa_utils.update_bn([], module)
    close(flat(module(*inputs)), flat(twin(*inputs)))


@each(WEIGHTED)
def test_weight_norm_keeps_the_output(case):
    module, inputs = case.build()
    expected = flat(module(*inputs))
    for place in own_parameters(module):
        parametrizations.weight_norm(*place)
    close(flat(module(*inputs)), expected)


@each(WEIGHTED)
def test_weights_are_averaged_and_pass_through_a_vector(case):
    (first, inputs), (second, _) = case.build(), case.build()
    averaged = swa_utils.AveragedModel(first)
    for module in (first, second):
        averaged.update_parameters(module)
    ends = [torch.nn.utils.parameters_to_vector(m.parameters()) for m in (first, second)]
    torch.nn.utils.vector_to_parameters(sum(ends) / 2, second.parameters())
    close(flat(averaged(*inputs)), flat(second(*inputs)))


@each(MODULES + AT_SIZE)
def test_checkpointing_gives_the_same_gradients(case):
    """The selective kind, on ops too, is in tests/kernels/test_callers.py."""
    module, inputs = case.build()
    expected = trained(module, module, inputs)
    for reentrant in {False, inputs[0].is_floating_point()}:  # it needs an input's gradient
        run = partial(checkpoint, Wrapper(module), use_reentrant=reentrant)
        close(trained(run, module, inputs), expected)


TRACERS = {
    "jit": lambda module, inputs: torch.jit.trace(module, tuple(inputs)),
    "make_fx": lambda module, inputs: make_fx(module)(*inputs),
    "pre-dispatch": lambda module, inputs: make_fx(module, pre_dispatch=True)(*inputs),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@pytest.mark.parametrize("tracer", TRACERS)
@each(MODULES + AT_SIZE)
def test_a_trace_holds_for_other_inputs(case, tracer):
    module, inputs = case.build()
    traced, others = TRACERS[tracer](Wrapper(module), inputs), case.build()[1]
    close(traced(*others), flat(module(*others)))


def resized(case, inputs, by):
    """Inputs whose free dimensions are larger, each by its own amount."""
    results = []
    for x in inputs:
        shape = [n + by + 2 * d if d in case.free else n for d, n in enumerate(x.shape)]
        results.append(randn(*shape) if x.is_floating_point() else torch.randint(4, shape))
    return results


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning")
@each(MODULES)
def test_a_jit_trace_holds_for_other_sizes(case):
    module, inputs = case.build()
    traced, others = TRACERS["jit"](Wrapper(module), inputs), resized(case, inputs, 3)
    close(traced(*others), flat(module(*others)))


@pytest.mark.slow
@each(RESIZABLE)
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


@pytest.mark.slow
@each([case for case in RESIZABLE if "compile" not in case.exempt])
def test_one_compiled_graph_serves_every_batch_and_length(case):
    torch.compiler.reset()
    module, inputs = case.build()
    compiled = torch.compile(Wrapper(module), fullgraph=True, dynamic=True, backend="eager")
    for by, stance in ((8, "default"), (11, "fail_on_recompile")):
        others = resized(case, inputs, by)
        with torch.compiler.set_stance(stance):
            close(compiled(*others), flat(module(*others)))


@each(LAYERS)
def test_higher_derivatives_are_right_or_refused(case):
    function, values = pure_function(case)
    directions = [torch.randn_like(value) for value in values]

    def along(t):
        return function(*(v.detach() + t * d for v, d in zip(values, directions, strict=True)))

    def derivatives(at, order):
        t = torch.tensor(at, dtype=torch.float64, requires_grad=True)
        found = [along(t).sin().sum()]
        for _ in range(order):
            found += torch.autograd.grad(found[-1], t, create_graph=True)
        return found

    *_, second, third = derivatives(0.0, 3)
    close(third, (derivatives(1e-6, 2)[-1] - derivatives(-1e-6, 2)[-1]) / 2e-6, 1e-5)
    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    with forward_ad.dual_level():
        output = along(forward_ad.make_dual(t, torch.ones_like(t))).sin().sum()
        slope = forward_ad.unpack_dual(output).tangent
    if (
        "ttention" in case.name
        or "Transformer" in case.name
        or "reverse over forward" in case.exempt
    ):
        # torch's softmax refuses a backward pass through its forward mode.
        with pytest.raises(RuntimeError, match="inplace operation"):
            torch.autograd.grad(slope, t)
    else:
        close(torch.autograd.grad(slope, t)[0], second, 1e-7)


@each(MODULES + AT_SIZE)
def test_training_leaves_global_settings_and_the_inputs_storage_alone(case):
    module, inputs = case.build(torch.float32)
    trained(module, module, inputs)  # imports may add warning filters of their own
    before = global_settings()
    trained(module, module, inputs)
    assert global_settings() == before
    assert all(t.untyped_storage().resizable() for t in (*inputs, *module.parameters()))
