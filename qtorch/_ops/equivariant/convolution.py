"""A convolution of each component, as one real convolution with four times the groups."""

from torch import Tensor
from torch.nn.functional import pad

from qtorch._ops.convolution import Geometry
from qtorch._ops.convolution.real import must_pad_apart, real_convolution
from qtorch._ops.feature_maps import wrapped


def convolve_components(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    geometry: Geometry,
    margins: tuple[int, ...],
    mode: str,
) -> Tensor:
    """``(batch, in, L, 4)`` by ``(4, out, in / groups, taps)`` and ``(4, out)``, stored by parts.

    ``geometry`` is that of a map of height 1, and ``margins`` are padded in ``mode`` beforehand.
    """
    batch, channels, length, _ = input.shape
    rows = input.movedim(1, -1).contiguous().view(batch, length, 4 * channels)
    if must_pad_apart(input, geometry):
        margins, geometry = geometry.padding[1:] * 2, geometry._replace(padding=(0, 0))
    if margins and mode == "zeros":
        rows = pad(rows, (0, 0, *margins))
    elif margins and mode == "circular":
        rows = wrapped(rows, margins)
    elif margins:  # autocast may widen it
        rows = pad(rows.mT, margins, mode).to(rows.dtype).mT.contiguous()
    outputs = weight.shape[1]
    real = real_convolution(
        rows.unsqueeze(1).movedim(-1, 1),
        weight.reshape(4 * outputs, weight.shape[2], 1, weight.shape[3]),
        None if bias is None else bias.reshape(4 * outputs),
        geometry._replace(groups=4 * geometry.groups),
    )
    return real.squeeze(2).mT.view(batch, real.shape[-1], 4, outputs).movedim(-1, 1)
