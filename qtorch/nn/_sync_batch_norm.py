"""The one place that reads a caller's frame: it lets ``convert_sync_batchnorm`` keep our layers.

That function, which Lightning's ``sync_batchnorm=True`` calls too, replaces any batch norm by a
real ``SyncBatchNorm``. It has no hook, and torch's global registration hooks would miss a norm that
is converted on its own. But it then asks for the old module's children, which is the moment to turn
the replacement into a synchronised copy. Should torch stop asking, the replacement refuses the
shapes of our statistics.
"""

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import torch
from torch import distributed as dist
from torch import nn

if TYPE_CHECKING:
    _TorchBatchNorm = nn.Module
else:
    _TorchBatchNorm = nn.BatchNorm1d.__base__


class RecognisedBatchNorm(_TorchBatchNorm):
    """A batch norm that torch's and Lightning's tools find, as they look for torch's base class."""

    # Class attributes, so that modules pickled without them still run.
    synchronize: bool = False
    process_group: Any = None

    def _sharing_group(self) -> Any:
        """The ranks that share this batch's statistics, or None if this one is alone."""
        if not (self.synchronize and self.training):
            return None
        if not (dist.is_available() and dist.is_initialized()):
            return None
        group = dist.group.WORLD if self.process_group is None else self.process_group
        return group if dist.get_world_size(group) > 1 else None

    def named_children(self) -> Iterator[tuple[str, nn.Module]]:
        caller = None if torch.compiler.is_compiling() else sys._getframe(1)
        if caller is not None and caller.f_code.co_name == "convert_sync_batchnorm":
            for value in caller.f_locals.values():
                if isinstance(value, nn.SyncBatchNorm):
                    self._take_over(value)
        return super().named_children()

    def _take_over(self, replacement: nn.Module) -> None:
        own = {k: v.copy() if isinstance(v, (dict, set)) else v for k, v in vars(self).items()}
        vars(replacement).update(own, synchronize=True, process_group=replacement.process_group)
        replacement.__class__ = type(self)
