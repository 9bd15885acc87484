"""Saying when a search has stopped on a loss that TF32 rounds."""

import warnings
from collections.abc import Sequence

from torch import Tensor

from qtorch._core.tf32 import convolutions_use_tf32, products_use_tf32
from qtorch.optim._closure.graph import graph_nodes


def warn_if_rounded(loss: Tensor, parameters: Sequence[Tensor]) -> None:
    """No step lowers this loss, which may be a minimum or only the floor of TF32's noise."""
    switches = []
    if any(map(products_use_tf32, parameters)):
        switches.append("torch.backends.cuda.matmul.allow_tf32")
    if any(map(convolutions_use_tf32, parameters)) and any(
        node.name().startswith(("Convolution", "_Convolution")) for node in graph_nodes(loss)
    ):
        switches.append("torch.backends.cudnn.allow_tf32")
    if switches:
        warnings.warn(
            "no step lowers the loss, but TF32 computes it to only three or four digits. To "
            f"converge further, set {' and '.join(switches)} to False",
            stacklevel=2,
        )
