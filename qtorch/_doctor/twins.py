"""A layer beside its real twin, with inputs and the work to time. The benchmarks use it too."""

import copy
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from qtorch._doctor.timing import Work
from qtorch.models._twins import twin_layer

#: Makes the work to time, from a model and its input.
Use = Callable[[Any, Tensor], Work]


def both(name: str, *sizes: float, **options: Any) -> tuple[nn.Module, nn.Module]:
    """Our layer and torch's, from the arguments of :func:`twin_layer`."""
    ours, real = (twin_layer(name, *sizes, quaternion=kind, **options) for kind in (True, False))
    return ours, real


def twin_inputs(shape: Sequence[int], is_map: bool, **options: Any) -> tuple[Tensor, Tensor]:
    """Random quaternions, and the same memory as real features. ``options`` are ``randn``'s."""
    if not is_map:
        stored = torch.randn(*shape, 4, **options)
        return stored, stored.flatten(-2)
    batch, channels, *sides = shape
    stored = torch.randn(batch, *sides, channels, 4, **options)
    return stored.movedim(-2, 1), stored.flatten(-2).movedim(-1, 1)


class Twins(NamedTuple):
    ours: nn.Module
    real: nn.Module
    #: Our input's shape, without the trailing 4.
    shape: tuple[int, ...]
    #: Whether that is a feature map, which both then store channels-last.
    is_map: bool = False
    #: Whether autocast would hand the layer half precision, as it does after a product.
    follows_a_product: bool = False

    def on(
        self, device: torch.device, autocast: torch.dtype | None = None
    ) -> list[tuple[nn.Module, Tensor]]:
        """Our module with its input, and then the twin with its own."""
        real: Any = copy.deepcopy(self.real).to(device)
        if self.is_map:
            real = real.to(memory_format=torch.channels_last)
        modules = [self.ours.to(device), real]
        if autocast:
            modules = [Autocast(module, dtype=autocast) for module in modules]
        dtype = autocast if self.follows_a_product else None
        inputs = twin_inputs(self.shape, self.is_map, device=device, dtype=dtype)
        return list(zip(modules, inputs, strict=True))


class Autocast(nn.Sequential):
    def __init__(self, *layers: nn.Module, dtype: torch.dtype = torch.bfloat16) -> None:
        super().__init__(*layers)
        self.dtype = dtype

    def forward(self, input: Tensor) -> Any:
        with torch.autocast(input.device.type, self.dtype):
            return super().forward(input)


def training(layer: nn.Module, x: Tensor) -> Work:
    """Forward and backward, with the input's gradient."""

    def forward() -> Tensor:
        output = layer(x)
        return output[0] if isinstance(output, tuple) else output

    x = x.detach().requires_grad_()
    leaves, upstream = [x, *layer.parameters()], torch.randn_like(forward())
    return lambda: torch.autograd.grad(forward(), leaves, upstream)


def inference(layer: nn.Module, x: Tensor) -> Work:
    return torch.no_grad()(lambda: layer(x))
