"""The state that all the metrics keep."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from qtorch._core.compat import ModuleWithWideState
from qtorch._core.devices import as_float64, float64_device, has_float64
from qtorch._core.numerics import widen_dtype


class RatioOfSums(ModuleWithWideState, Metric):
    """Two running sums, so that batches of any size, on any number of ranks, add up exactly.

    They stay in float64, whatever the metric or its parent is cast to, and so on the CPU if the
    device has no float64.
    """

    full_state_update = False

    numerator: Tensor
    denominator: Tensor

    #: Tells apart metrics of one class that sum different things.
    _variant = ""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        device = float64_device(torch.get_default_device())
        for name in ("numerator", "denominator"):
            self.add_state(
                name, torch.zeros((), dtype=torch.float64, device=device), dist_reduce_fx="sum"
            )
        # A MetricCollection merges metrics whose states have the same names and, after the first
        # batch, about the same values, as two errors of zero do.
        label = f"is_{type(self).__name__}{self._variant}"
        self.add_state(label, torch.tensor(0), dist_reduce_fx="max")
        self._result_dtype = widen_dtype(torch.get_default_dtype())

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Add a batch, as ``update`` does, and return the value of that batch alone."""
        # torchmetrics clears the sums before it calls update, and loses them if that raises.
        self._check(*args, **kwargs)
        return super().forward(*args, **kwargs)

    def compute(self) -> Tensor:
        result = self._result(self.numerator / self.denominator).to(self._result_dtype)
        stays = has_float64(self.device) or result.dtype == torch.float64
        return result if stays else result.to(self.device)

    def _add(self, numerator: Tensor, denominator: Tensor | int, dtype: torch.dtype) -> None:
        # load_state_dict may have left the sums narrow.
        self.numerator = as_float64(self.numerator) + numerator
        self.denominator = as_float64(self.denominator) + denominator
        self._result_dtype = widen_dtype(dtype)

    def _accepts_cast(self, tensor: Tensor, dtype: torch.dtype) -> bool:
        return dtype == torch.float64

    def _check(self, *args: Any, **kwargs: Any) -> None:
        raise NotImplementedError

    def _result(self, ratio: Tensor) -> Tensor:
        return ratio
