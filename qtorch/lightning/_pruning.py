"""Pruning during training."""

from collections.abc import Callable
from typing import Any, cast

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ModelPruning
from pytorch_lightning.utilities import rank_zero_info
from torch import Tensor
from torch.nn.utils.prune import custom_from_mask

from qtorch._core.lightning_compat import parameters_to_prune
from qtorch.nn.utils import global_prune, prune


class QuaternionPruning(ModelPruning):
    """A callback that prunes the quaternions of smallest modulus during training.

    It is Lightning's ``ModelPruning("l1_unstructured")``, except that a quaternion's four
    components are zeroed together. It also stores its masks in checkpoints, so a resumed run keeps
    what was pruned.

    Args:
        amount: the fraction or the number of the remaining entries to prune after each epoch, or a
            function of the epoch that gives it.
        use_global_unstructured: whether to rank all parameters together, by
            :func:`~qtorch.nn.utils.global_prune`, or else each alone.
        verbose: whether to log the share of zeros after each round.
        options: ``ModelPruning``'s other keywords, such as ``parameter_names`` and
            ``use_lottery_ticket_hypothesis``.

    Example:
        >>> import pytorch_lightning as pl
        >>> from qtorch.lightning import QuaternionPruning, QuaternionRegressor
        >>> loader = torch.utils.data.DataLoader([(x, x) for x in torch.randn(8, 4, 4)], 8)
        >>> layer = qtorch.nn.QLinear(4, 4)
        >>> pruning = QuaternionPruning(0.5, parameter_names=["weight"])
        >>> trainer = pl.Trainer(
        ...     max_epochs=2, devices=1, callbacks=[pruning], logger=False,
        ...     enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
        ... )
        >>> trainer.fit(QuaternionRegressor(layer, torch.optim.SGD), loader, loader)
        >>> layer.weight.any(-1).sum().item()  # 16 quaternions, halved twice
        4
    """

    def __init__(
        self,
        amount: float | Callable[[int], float] = 0.5,
        use_global_unstructured: bool = True,
        *,
        verbose: int = 0,
        **options: Any,
    ) -> None:
        super().__init__("l1_unstructured", amount=amount, **options)
        self._ranks_together, self._reports = use_global_unstructured, bool(verbose)
        self._loaded_masks: list[Tensor | None] = []

    def apply_pruning(self, amount: float) -> None:
        """Prune one round.

        Args:
            amount: the fraction or the number of the remaining entries to prune.
        """
        places = parameters_to_prune(self)
        if self._ranks_together:
            global_prune(places, amount)
        else:
            for module, name in places:
                prune(module, name, amount)
        if self._reports:
            masks = [mask for mask in self._masks() if mask is not None]
            kept, total = sum(int(m.sum()) for m in masks), sum(m.numel() for m in masks)
            rank_zero_info(f"Pruned {total - kept} of {total} numbers ({1 - kept / total:.2%})")

    def state_dict(self) -> dict[str, Any]:
        """The masks, in the order of the parameters to prune."""
        return {"masks": self._masks()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Keep the masks until training starts."""
        self._loaded_masks = state_dict["masks"]

    def on_train_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        """Put a checkpoint's masks back, since its weights were stored without them."""
        masks, self._loaded_masks = self._loaded_masks, []
        if all(mask is None for mask in masks):
            return
        places = parameters_to_prune(self)
        if [getattr(*place).shape for place in places] != [getattr(m, "shape", ()) for m in masks]:
            raise ValueError(
                "the checkpoint pruned other parameters than this QuaternionPruning does. Give it "
                "the parameter_names and parameters_to_prune of that run"
            )
        for place, mask in zip(places, cast(list[Tensor], masks), strict=True):
            custom_from_mask(*place, mask.to(getattr(*place).device))

    def _masks(self) -> list[Tensor | None]:
        masks = (getattr(m, f"{name}_mask", None) for m, name in parameters_to_prune(self))
        return [None if mask is None else mask.bool().cpu() for mask in masks]
