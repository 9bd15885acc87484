import copy
import json

import pytest
import torch
from torch.nn import functional as F

import qtorch
from qtorch import nn
from qtorch.interop import import_weights
from tests import oracles as ref
from tests.oracles import close, randn


def theirs(*shape, bias, prefix=""):
    return {f"{prefix}{c}_weight": randn(*shape) for c in "rijk"} | {
        f"{prefix}bias": randn(4 * bias)
    }


def block_matrix(state, prefix=""):
    """The real weight in block layout, with its first two dimensions as they are stored."""
    weight = torch.stack([state[f"{prefix}{c}_weight"] for c in "rijk"], -1)
    return torch.einsum("mn...a,abc->cbmn...", weight, ref.TABLE)


def test_outputs_of_the_other_libraries(public_data):
    for case in json.loads((public_data / "checkpoints/peers.json").read_text()):
        layer = getattr(nn, case["layer"])(*case["args"])
        import_weights(
            layer,
            {k: torch.tensor(v) for k, v in case["state_dict"].items()},
            source=case["source"],
        )
        close(layer(torch.tensor(case["x"])), case["y"], 1e-4)


@pytest.mark.parametrize("source", ["orkis", "speechbrain", "htorch"])
def test_a_whole_model_equals_its_block_form(source):
    head = torch.nn.Linear(8, 1)
    model = torch.nn.Sequential(
        nn.QConv1d(3, 3, 2), nn.QFlatten(), nn.QLinear(3, 2), nn.QToReal(layout="blocks"), head
    ).double()
    state = (
        theirs(3, 3, 2, bias=3, prefix="0.")
        | theirs(3, 2, bias=2, prefix="2.")
        | {"4.weight": randn(1, 8), "4.bias": randn(1)}
    )
    import_weights(model, state, source=source)
    x = randn(5, 12, 2)
    kernel = block_matrix(state, "0.").permute(
        *((0, 3, 1, 2, 4) if source == "htorch" else (0, 2, 1, 3, 4))
    )
    hidden = F.conv1d(x, kernel.reshape(12, 12, 2), state["0.bias"])[..., 0]
    hidden = F.linear(
        hidden, block_matrix(state, "2.").permute(0, 3, 1, 2).reshape(8, 12), state["2.bias"]
    )
    close(model(qtorch.from_blocks(x, 1)), F.linear(hidden, state["4.weight"], state["4.bias"]))


def test_a_transposed_convolution_uses_the_plain_ones_real_form():
    layer, state, x = nn.QConvTranspose1d(2, 3, 2).double(), theirs(2, 3, 2, bias=3), randn(1, 8, 5)
    import_weights(layer, state, source="orkis")
    expected = F.conv_transpose1d(
        x, block_matrix(state).permute(0, 2, 1, 3, 4).reshape(8, 12, 2), state["bias"]
    )
    close(qtorch.to_blocks(layer(qtorch.from_blocks(x, 1)), 1), expected)


def test_every_fault_is_listed_and_the_model_is_unchanged():
    model = torch.nn.Sequential(nn.QLinear(2, 3), nn.QLinear(3, 1))
    before = copy.deepcopy(model.state_dict())
    state = (
        theirs(2, 3, bias=3, prefix="0.") | theirs(3, 1, bias=2, prefix="1.") | {"scale": randn(1)}
    )
    del state["1.k_weight"]
    with pytest.raises(
        ValueError,
        match=r"missing: 1.k_weight\n  extra: scale\n"
        r"  misshapen: 1.bias is \(8,\), expected \(4,\)",
    ):
        import_weights(model, state, source="orkis")
    close(model.state_dict(), before, 0)
    for adapter in (nn.QToReal(), nn.QFromReal()):
        with pytest.raises(ValueError, match='Pass layout="blocks"'):
            import_weights(torch.nn.Sequential(adapter), {}, source="orkis")
    with pytest.raises(ValueError, match="groups=2"):
        import_weights(nn.QConv1d(2, 2, 1, groups=2), {}, source="orkis")
