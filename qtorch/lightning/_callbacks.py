"""The callback that logs Newton steps."""

from typing import Any

import pytorch_lightning as pl

from qtorch.optim import QuaternionNewton

_LOGGED = ("damping", "gradient_norm", "solver_iterations", "trials", "accepted")


class NewtonMonitor(pl.Callback):
    """A callback that logs what each step of :class:`~qtorch.optim.QuaternionNewton` did.

    After each training batch it logs these fields of the optimizer's ``last_step``:

    - ``newton/damping``: how strongly the Hessian was damped. Larger values give shorter steps.
    - ``newton/gradient_norm``: the norm of the real gradient before the step.
    - ``newton/solver_iterations``: conjugate-gradient iterations, or factorisations.
    - ``newton/trials``: how often the loss was evaluated again.
    - ``newton/accepted``: 1 if the parameters moved, and otherwise 0.

    A second such optimizer logs under ``newton1/``. Other optimizers are ignored.

    Example:
        >>> import pytorch_lightning as pl
        >>> from qtorch.lightning import NewtonMonitor, QuaternionRegressor
        >>> loader = torch.utils.data.DataLoader([(x, 2 * x) for x in torch.randn(8, 1, 4)], 8)
        >>> trainer = pl.Trainer(
        ...     max_epochs=1, devices=1, callbacks=[NewtonMonitor()], logger=False,
        ...     enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
        ... )
        >>> trainer.fit(QuaternionRegressor(qtorch.nn.QLinear(1, 1)), loader, loader)
        >>> trainer.callback_metrics["newton/accepted"].item()
        1.0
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
