"""Pruning, weight constraints and batch norm fusion for quaternion layers.

Their counterparts in ``torch.nn.utils`` read the trailing 4 as one more real dimension, so a layer
refuses those that it can see. These treat each quaternion as one entry of a matrix, and use
torch's own masks and parametrizations, so torch's functions make them permanent.
"""

from qtorch.nn.utils._fusion import fuse_batch_norm
from qtorch.nn.utils._prune import global_prune, prune
from qtorch.nn.utils._spectral_norm import spectral_norm
from qtorch.nn.utils._unitary import unitary

__all__ = ["fuse_batch_norm", "global_prune", "prune", "spectral_norm", "unitary"]
