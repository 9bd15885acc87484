"""Quaternion versions of those tools in ``torch.nn.utils`` that misread a trailing 4."""

from qtorch.nn.utils._fusion import fuse_batch_norm
from qtorch.nn.utils._prune import global_prune, prune
from qtorch.nn.utils._spectral_norm import spectral_norm
from qtorch.nn.utils._unitary import unitary

__all__ = ["fuse_batch_norm", "global_prune", "prune", "spectral_norm", "unitary"]
