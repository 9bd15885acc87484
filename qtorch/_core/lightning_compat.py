"""Every use of what Lightning and torchmetrics do not make public.

Importing this module loads neither, so their objects are recognised by their attributes.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import TYPE_CHECKING, Any

from torch import nn
from torch.optim import Optimizer

from qtorch._core.undo import Scope, undo_later

if TYPE_CHECKING:
    from pytorch_lightning import Trainer
    from pytorch_lightning.callbacks import ModelPruning
    from pytorch_lightning.cli import LightningCLI

_METRIC_BOOKKEEPING = ("_computed", "_forward_cache")


def metric_state_names(module: nn.Module) -> tuple[str, ...]:
    """The attributes that updating a torchmetrics metric changes. Other modules have none."""
    if "_update_count" not in vars(module):
        return ()
    counters = (name for name, value in vars(module).items() if type(value) is int)
    return *vars(module)["_defaults"], *_METRIC_BOOKKEEPING, *counters


def bound_modules(closure: Callable[[], Any]) -> list[nn.Module]:
    """The module whose training step Lightning's closure runs, and its strategy's wrapper."""
    modules = [value for value in _bound_values(closure) if isinstance(value, nn.Module)]
    trainers = filter(None, map(attached_trainer, modules))
    return modules + [trainer.model for trainer in trainers if trainer.model is not None]


def skips_backward(closure: Callable[[], Any]) -> bool:
    """Whether Lightning only runs the model, as weight averaging does to refresh batch norm."""
    return any(
        hasattr(value, "consume_result") and value._backward_fn is None
        for value in _bound_values(closure)
    )


def unlogged(closure: Callable[[], Any], modules: Iterable[nn.Module]) -> Scope:
    """Keep a repeated training step out of the logs and out of the outputs that hooks receive."""
    scope = Scope()
    for module in modules:
        if hasattr(type(module), "log_dict") and "log" not in vars(module):
            undo_later(partial(vars(module).pop, "log", None))
            vars(module)["log"] = lambda *args, **kwargs: None
    for value in _bound_values(closure):
        if hasattr(value, "consume_result"):
            undo_later(partial(setattr, value, "_result", value._result))
    return scope


def attached_trainer(module: nn.Module) -> "Trainer | None":
    """A LightningModule's trainer. Its own property raises where there is none."""
    return getattr(module, "_trainer", None)


def stand_in_optimizer() -> Optimizer:
    """What Lightning uses when a module has no optimizer, but without its warning."""
    from pytorch_lightning.core.optimizer import _MockOptimizer

    return _MockOptimizer()


def count_step(trainer: "Trainer") -> None:
    """Raise ``global_step`` under manual optimization. A GradScaler would refuse an empty step."""
    progress = trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress
    progress.increment_ready()
    progress.increment_completed()


def config_first_cli() -> "type[LightningCLI]":
    """A LightningCLI in which a checkpoint's hyperparameters do not override the command line."""
    from pytorch_lightning.cli import LightningCLI

    class ConfigFirstCLI(LightningCLI):
        def _parse_ckpt_path(self) -> None:
            pass

    return ConfigFirstCLI


def class_only_method() -> "type[classmethod[Any, ..., Any]]":
    """Lightning's ``classmethod`` that refuses an instance, which its caller would think loaded."""
    from pytorch_lightning.utilities.model_helpers import _restricted_classmethod

    return _restricted_classmethod


def without_instantiator(checkpoint: dict[str, Any]) -> dict[str, None]:
    """Arguments that keep ``load_from_checkpoint`` from importing what the checkpoint names."""
    keys = ("hyper_parameters", "datamodule_hyper_parameters", "hparams", "module_arguments")
    names_one = "_instantiator" in repr([checkpoint.get(key) for key in keys])
    return {"_instantiator": None} if names_one else {}


def parameters_to_prune(callback: "ModelPruning") -> list[tuple[nn.Module, str]]:
    """The modules and names that the callback chose in its ``setup``."""
    return list(callback._parameters_to_prune)


def _bound_values(closure: Callable[[], Any]) -> tuple[Any, ...]:
    return closure.args if isinstance(closure, partial) else (getattr(closure, "__self__", None),)
