"""The convolutional autoencoder."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_count
from qtorch.models._checks import check_counts, check_images
from qtorch.models._twins import TwinModel, split_activation
from qtorch.nn import QFromReal, QFromRGB, QToRGB


class QAutoencoder(TwinModel):
    """A convolutional autoencoder of colour images, which reads a pixel as R i + G j + B k.

    Each stage of the encoder halves the sides by a strided convolution, and a 1×1 convolution
    then gives the code. The decoder mirrors it with transposed convolutions. Calling the model
    encodes and decodes. Neither the code nor the output is bounded.

    Args:
        widths: the number of quaternion channels in each stage.
        latent_channels: the number of quaternion channels in the code. With the defaults, the
            code has a third as many numbers as the image.
        activation: ``"gelu"``, ``"relu"``, ``"silu"`` or ``"tanh"``. It acts on each component.
        quaternion: False builds the real twin, of torch's layers at the same real width.

    Shape:
        - input and output: ``(batch, 3, H, W)``, of any height and width
        - code: real, ``(batch, 4 latent_channels, ⌈H / s⌉, ⌈W / s⌉)``, where s is
          ``2 ** len(widths)``. ``QFromReal(1)`` views it as quaternions

    Example:
        >>> model, images = qtorch.models.QAutoencoder(), torch.rand(2, 3, 14, 21)
        >>> code = model.encode(images)
        >>> code.shape
        torch.Size([2, 16, 4, 6])
        >>> torch.allclose(model.decode(code, size=(14, 21)), model(images))
        True
    """

    def __init__(
        self,
        widths: Sequence[int] = (16, 32),
        latent_channels: int = 4,
        *,
        activation: str = "gelu",
        quaternion: bool = True,
    ) -> None:
        super().__init__(quaternion)
        check_counts("widths", widths)
        check_count("latent_channels", latent_channels, 1)
        self.latent_channels, self.reduction = latent_channels, 2 ** len(widths)
        down: list[nn.Module] = []
        up: list[nn.Module] = []
        for outer, inner in pairwise((3 / 4, *widths)):  # a colour is 3/4 of a quaternion
            halve = self._layer("Conv2d", outer, inner, kernel_size=3, stride=2, padding=1)
            # The stride divides this kernel, so all pixels get as many taps: no checkerboard.
            grow = self._layer("ConvTranspose2d", inner, outer, kernel_size=4, stride=2, padding=1)
            down = [*down, halve, split_activation(activation)]
            up = [split_activation(activation), grow, *up]
        self.encoder = nn.Sequential(
            QFromRGB() if quaternion else nn.Identity(),
            *down,
            self._layer("Conv2d", widths[-1], latent_channels, kernel_size=1),
            self._to_real(1),
        )
        self.decoder = nn.Sequential(
            QFromReal(1) if quaternion else nn.Identity(),
            self._layer("Conv2d", latent_channels, widths[-1], kernel_size=1),
            *up,
            QToRGB() if quaternion else nn.Identity(),
        )
        self.reset_parameters()

    def forward(self, images: Tensor) -> Tensor:
        check_images("images", images, 3)
        return _crop(self.decoder(self.encoder(images)), images.shape[2], images.shape[3])

    def encode(self, images: Tensor) -> Tensor:
        """Compress images to their code, whose shape the class describes.

        Args:
            images: real, ``(batch, 3, H, W)``.
        """
        check_images("images", images, 3)
        return self.encoder(images)

    def decode(self, code: Tensor, size: Sequence[int] | None = None) -> Tensor:
        """Reconstruct images ``(batch, 3, H, W)`` from their code.

        Args:
            code: as :meth:`encode` returns it.
            size: the images' height and width. Encoding rounds the sides up, so several sizes give
                a code of one shape. The default is the largest of them.
        """
        check_images("code", code, 4 * self.latent_channels)
        most = tuple(self.reduction * side for side in code.shape[2:])
        size = most if size is None else size
        check_counts("size", size)
        if [-(-side // self.reduction) for side in size] != list(code.shape[2:]):
            least = tuple(side - self.reduction + 1 for side in most)
            raise ValueError(
                f"size must be from {least} to {most} for this code, got {tuple(size)}"
            )
        return _crop(self.decoder(code), *size)


def _crop(images: Tensor, height: int, width: int) -> Tensor:
    # Always copy: a view would be contiguous for some sizes and not for others.
    return (
        images.narrow(2, 0, height).narrow(3, 0, width).clone(memory_format=torch.contiguous_format)
    )
