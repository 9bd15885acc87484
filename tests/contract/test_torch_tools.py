"""torch's own tools treat every layer as they treat its twin."""

import copy
from functools import partial

import pytest
import torch
from torch.nn.utils import parametrizations, parametrize, prune
from torch.optim import swa_utils
from torch.utils.checkpoint import checkpoint

from tests.contract.cases import DIFFERENTIABLE, DISTINCT, Wrapper, each, flat
from tests.contract.settings import global_settings
from tests.oracles import close

MODULES = [case for case in DISTINCT if case.module]
_WITH_PARAMETERS = [c for c in DIFFERENTIABLE if c.module and list(c.make().parameters())]
WEIGHTED = [case for case in _WITH_PARAMETERS if not case.takes]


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


@each([case for case in WEIGHTED if "utils" not in case.name], "meta")
def test_starts_from_the_meta_device(case):
    with torch.device("meta"):
        module = case.make()
    for tensor in module.to_empty(device="cpu").state_dict().values():
        tensor.fill_(77)
    # A transformer has no reset_parameters in torch either, so FSDP calls each submodule's.
    for part in module.modules() if "Transformer" in case.name else [module]:
        getattr(part, "reset_parameters", lambda: None)()
    assert all((tensor.abs() < 10).all() for tensor in module.state_dict().values())


class Doubled(torch.nn.Module):
    uses = 0

    def forward(self, tensor):
        self.uses += 1
        return 2 * tensor


@each([case for case in _WITH_PARAMETERS if not case.like])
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


@each(MODULES)
def test_checkpointing_gives_the_same_gradients(case):
    """The selective kind, on ops too, is in tests/kernels/test_callers.py."""
    module, inputs = case.build()
    expected = trained(module, module, inputs)
    for reentrant in {False, inputs[0].is_floating_point()}:  # it needs an input's gradient
        run = partial(checkpoint, Wrapper(module), use_reentrant=reentrant)
        close(trained(run, module, inputs), expected)


@each(MODULES)
def test_training_leaves_global_settings_and_the_inputs_storage_alone(case):
    module, inputs = case.build(torch.float32)
    trained(module, module, inputs)  # imports may add warning filters of their own
    before = global_settings()
    trained(module, module, inputs)
    assert global_settings() == before
    assert all(t.untyped_storage().resizable() for t in (*inputs, *module.parameters()))
