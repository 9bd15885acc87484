"""Callbacks."""

from typing import Any

import pytorch_lightning as pl

from qtorch._core.lightning_compat import NamesItsTrainer
from qtorch.optim import QuaternionNewton

_LOGGED = ("damping", "gradient_norm", "solver_iterations", "trials", "accepted")


class NewtonMonitor(NamesItsTrainer, pl.Callback):
    """Logs each step of :class:`~qtorch.optim.QuaternionNewton`, and idles under other optimizers.

    The names are ``newton/damping``, ``newton/gradient_norm``, ``newton/solver_iterations``,
    ``newton/trials`` and ``newton/accepted``. A second such optimizer is ``newton1``.
    """

    def on_train_batch_end(
        self, trainer: pl.Trainer, pl_module: pl.LightningModule, *_: Any
    ) -> None:
        optimizers = [o for o in trainer.optimizers if isinstance(o, QuaternionNewton)]
        for index, optimizer in enumerate(optimizers):
            if (step := optimizer.last_step) is not None:
                values = {
                    f"newton{index or ''}/{name}": float(getattr(step, name)) for name in _LOGGED
                }
                pl_module.log_dict(values)
