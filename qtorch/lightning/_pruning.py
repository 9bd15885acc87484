"""Pruning during training."""

from collections.abc import Callable
from typing import Any

from pytorch_lightning.callbacks import ModelPruning

from qtorch._core.lightning_compat import parameters_to_prune
from qtorch.nn.utils import global_prune, prune


class QuaternionPruning(ModelPruning):
    """Lightning's ``ModelPruning("l1_unstructured")``, by whole quaternions.

    Args:
        amount: the fraction or the number of the remaining entries to prune after each epoch, or a
            function of the epoch that gives it.
        use_global_unstructured: rank all parameters together, by
            :func:`~qtorch.nn.utils.global_prune`, or else each alone.
        options: ``ModelPruning``'s other keywords, such as ``parameter_names`` and
            ``use_lottery_ticket_hypothesis``, except ``verbose``.

    >>> from qtorch.lightning import QuaternionPruning
    >>> callback = QuaternionPruning(0.2, parameter_names=["weight"])
    """

    def __init__(
        self,
        amount: float | Callable[[int], float] = 0.5,
        use_global_unstructured: bool = True,
        **options: Any,
    ) -> None:
        super().__init__("l1_unstructured", amount=amount, verbose=0, **options)
        self._ranks_together = use_global_unstructured

    def apply_pruning(self, amount: float) -> None:
        """Prune this much of what is left."""
        places = parameters_to_prune(self)
        if self._ranks_together:
            global_prune(places, amount)
        else:
            for module, name in places:
                prune(module, name, amount)
