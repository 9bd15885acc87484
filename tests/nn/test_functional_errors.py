"""The functions' errors name the argument that is at fault."""

import pytest
import torch

from qtorch import nn
from qtorch.nn import functional

GAIN, BIAS, MEAN, VARIANCE = torch.ones(6, 1), torch.zeros(6, 4), torch.zeros(6, 4), torch.ones(6)
NORMS_OF_SIX_CHANNELS = {
    "QGroupNorm": lambda x: nn.QGroupNorm(2, 6)(x),
    "group, bias": lambda x: functional.group_norm(x, 2, None, BIAS),
    "batch, gain": lambda x: functional.batch_norm(x, None, None, GAIN, training=True),
    "batch, running": lambda x: functional.batch_norm(x, MEAN, VARIANCE),
    "batch, whitening": lambda x: functional.batch_norm(
        x, None, None, torch.eye(4).repeat(6, 1, 1), training=True, whiten=True
    ),
    "instance, gain": lambda x: functional.instance_norm(x, weight=GAIN),
    "instance, running": lambda x: functional.instance_norm(x, MEAN, VARIANCE),
}


@pytest.mark.parametrize("shape", [(6, 8, 8, 4), (2, 4, 8, 4)], ids=["unbatched", "too narrow"])
@pytest.mark.parametrize("name", NORMS_OF_SIX_CHANNELS)
def test_a_norm_blames_an_input_with_other_channels(name, shape):
    with pytest.raises(ValueError, match=r"^input must have shape \(batch, 6, \*, 4\)") as caught:
        NORMS_OF_SIX_CHANNELS[name](torch.randn(shape))
    assert str(caught.value).endswith(f"got {shape}")


@pytest.mark.parametrize(
    ("weight", "bias", "message"),
    [
        (torch.ones(6), None, r"^weight must have shape \(6, 1\)"),
        (torch.ones(24), None, r"^weight must have shape \(6, 1\)"),
        (torch.ones(()), None, r"^weight must have shape \(6, 1\)"),
        (GAIN, torch.zeros(5, 4), r"^bias must have shape \(6, 4\)"),
    ],
)
def test_a_norm_blames_a_malformed_or_inconsistent_parameter(weight, bias, message):
    with pytest.raises(ValueError, match=message):
        functional.group_norm(torch.randn(2, 6, 3, 4), 2, weight, bias)


@pytest.mark.parametrize("spatial", [1, 2, 3])
def test_a_transposed_convolution_refuses_an_output_padding_of_none(spatial):
    x = torch.randn(1, 1, *[2] * spatial, 4)
    with pytest.raises((TypeError, ValueError), match="output_padding"):
        getattr(functional, f"conv_transpose{spatial}d")(x, x, output_padding=None)
