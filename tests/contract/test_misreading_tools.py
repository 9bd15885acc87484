"""A layer refuses those of torch's tools that misread quaternions, and stays as it was."""

import copy
import gc
import pickle
import weakref
from functools import partial

import pytest
import torch
from torch.nn.utils import parametrizations, parametrize, prune, spectral_norm

from qtorch import nn
from qtorch._core.parameters import is_marked
from qtorch.nn import utils
from tests.contract.cases import each, flat
from tests.contract.test_torch_tools import WEIGHTED, own_parameters


def prune_globally(layer, name):
    prune.global_unstructured([(layer, name)], prune.L1Unstructured, amount=1)


PRUNING = {
    "l1": partial(prune.l1_unstructured, amount=1),
    "random": partial(prune.random_unstructured, amount=1),
    "global": prune_globally,
    "a component": partial(prune.ln_structured, amount=1, n=2, dim=-1),
}
PARAMETRIZATIONS = {
    "spectral_norm": parametrizations.spectral_norm,
    "unitary": parametrizations.orthogonal,
}
#: Each tool, with the replacement that its error must name.
TOOLS = [
    (spectral_norm, "spectral_norm"),
    *((tool, name) for name, tool in PARAMETRIZATIONS.items()),
    (partial(parametrizations.orthogonal, use_trivialization=False), "unitary"),
    *((tool, "prune") for tool in PRUNING.values()),
]


def description(module):
    """All that a refused tool must leave alone, in order."""
    return (
        [(name, id(p), p.data_ptr()) for name, p in module.named_parameters()],
        [(name, t.tolist()) for name, t in module.state_dict().items()],
        [(type(m), set(dir(m)), len(m._forward_pre_hooks)) for m in module.modules()],
    )


def assert_refused(tool, replacement, module, owner, name):
    before = description(module)
    with pytest.raises(TypeError, match=rf"\.{name}\b.* qtorch\.nn\.utils\.{replacement}"):
        tool(owner, name)
    assert description(module) == before


def quaternion_places(module):
    """In our layers, only a whitening norm's real 4×4 gains have a trailing 4 as well."""
    return [
        (owner, name)
        for owner, name in own_parameters(module)
        if type(owner).__module__.startswith("qtorch")
        and getattr(owner, name).shape[-1] == 4
        and not (name == "weight" and "Norm" in type(owner).__name__)
        and (name.startswith("quaternion") or "interop" not in type(owner).__module__)
    ]


PLAIN = [c for c in WEIGHTED if "utils" not in c.name and quaternion_places(c.make())]


@each([case for case in PLAIN if not case.like])
def test_each_tool_is_refused_and_the_layer_is_as_it_was(case):
    module, inputs = case.build()
    expected = flat(module.eval()(*inputs))
    owner, name = quaternion_places(module)[0]
    for tool, replacement in TOOLS:
        assert_refused(tool, replacement, module, owner, name)
    assert torch.equal(flat(pickle.loads(pickle.dumps(module))(*inputs)), expected)


@pytest.mark.parametrize("tool", PRUNING.values(), ids=PRUNING)
def test_earlier_pruning_still_holds_after_a_refusal(tool):
    layer = utils.prune(nn.QLinear(5, 4), "weight", 0.5)
    assert_refused(tool, "prune", layer, layer, "weight")
    layer.weight_orig.detach().fill_(2)
    layer(torch.zeros(5, 4))
    assert sorted(layer.weight[..., 0].flatten().tolist()) == [0] * 10 + [2] * 10


@pytest.mark.parametrize("first", ["weight_ih_l0", "weight_hh_l0"])
@pytest.mark.parametrize("earlier", [utils.unitary, parametrizations.weight_norm])
@pytest.mark.parametrize("replacement", PARAMETRIZATIONS)
def test_a_parametrized_layer_and_its_copy_refuse_too(first, earlier, replacement):
    original = earlier(nn.QRNN(3, 5), first)
    for layer in (original, copy.deepcopy(original)):
        assert_refused(PARAMETRIZATIONS[replacement], replacement, layer, layer, "weight_hh_l0")


def test_a_users_own_mask_may_split_quaternions():
    layer, pure = nn.QLinear(4, 6), torch.tensor([0, 1, 1, 1])
    with pytest.raises(TypeError, match=r"pass its clone\(\)"):
        prune.custom_from_mask(layer, "weight", pure.repeat(24).view(6, 4, 4))
    prune.custom_from_mask(layer, "weight", pure.expand(6, 4, 4))
    prune.ln_structured(layer, "weight", 2, n=2, dim=0)
    assert (layer.weight != 0).sum((0, 1)).tolist() == [0, 16, 16, 16]


def test_real_parameters_of_our_layers_are_left_to_torch():
    norm = prune.l1_unstructured(nn.QBatchNorm1d(2, whiten=True), "weight", 3)
    assert (norm.weight_mask == 0).sum() == 3
    assert not any(is_marked(p) for name, p in norm.named_parameters() if "weight" in name)
    layer = parametrizations.spectral_norm(nn.equivariant.Linear(3, 2), "vector_weight")
    assert torch.linalg.matrix_norm(layer.vector_weight[..., 0], 2).item() == pytest.approx(1, 0.02)
    with pytest.raises(TypeError, match="only normalise the rows"):
        parametrizations.orthogonal(layer, "real_weight")


def test_asking_for_parametrizations_keeps_no_memory():
    layers = [nn.QLinear(2, 2) for _ in range(3)]
    storages = [weakref.ref(layer.weight.untyped_storage()) for layer in layers]
    assert not any(map(parametrize.is_parametrized, layers))
    layers[0].weight.data = layers[1].weight.data = torch.zeros(2, 2, 4)
    layers[2].double()
    gc.collect()
    assert [storage() for storage in storages] == [None] * 3


def from_meta(module):
    return module.to("meta").to_empty(device="cpu")


def assigned(module):
    module.load_state_dict(copy.deepcopy(module.state_dict()), assign=True)
    return module


def replaced_unseen(module):
    for owner, name in own_parameters(module):
        owner._parameters[name] = torch.nn.Parameter(getattr(owner, name).detach())
    return module


COPIES = [copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m)), from_meta, assigned]


@each([case for case in PLAIN if not case.like])
def test_exactly_the_quaternion_parameters_are_marked_in_any_copy(case):
    module = case.make()
    for change in (lambda m: m, *COPIES, replaced_unseen):
        module = change(module)
        marked = {p for p in module.parameters() if is_marked(p)}
        assert marked == {getattr(*place) for place in quaternion_places(module)}


@pytest.mark.parametrize(
    ("tool", "unmarked"),
    [
        (utils.spectral_norm, 0),
        (partial(utils.prune, name="weight", amount=0.5), 0),
        (parametrizations.weight_norm, 1),
    ],
)
def test_marks_pass_through_tools(tool, unmarked):
    with torch.no_grad():
        layer = copy.deepcopy(tool(nn.QLinear(3, 2)))
    assert sum(not is_marked(p) for p in layer.parameters()) == unmarked


@pytest.mark.parametrize("change", COPIES)
def test_a_copys_weight_is_marked_when_it_is_reached_by_name(change):
    assert is_marked(change(nn.QLinear(3, 2)).weight)
