"""Refusing sharded models, as under ``fully_shard``.

FSDP runs the model on gathered copies of the parameters and frees them after ``backward()``, so
the loss has no graph back to the shards that an optimizer holds.
"""

import sys
from collections.abc import Iterable

from torch import Tensor, nn


def check_parameters_unsharded(parameters: Iterable[Tensor]) -> None:
    kinds = _loaded_classes("torch.distributed.tensor", "DTensor")
    if any(isinstance(p, kinds) for p in parameters):
        raise _refusal("a parameter is a DTensor")


def check_module_unsharded(module: nn.Module) -> None:
    """An optimizer can hold plain tensors of such a module: its gathered or its original ones."""
    kinds = _loaded_classes("torch.distributed.fsdp", "FSDPModule", "FullyShardedDataParallel")
    if isinstance(module, kinds):
        raise _refusal(f"the closure calls the sharded module {type(module).__name__}")


def _loaded_classes(package: str, *names: str) -> tuple[type, ...]:
    """These packages are slow to import, and until one is, its classes have no instances."""
    module = sys.modules.get(package)
    return tuple(getattr(module, name) for name in names if hasattr(module, name))


def _refusal(cause: str) -> RuntimeError:
    return RuntimeError(
        "QuaternionNewton and QuaternionCG do not work under fully_shard (FSDP) or tensor "
        f"parallelism, and {cause}. They need every parameter whole on each rank: use "
        "DistributedDataParallel, or a first-order optimizer such as QuaternionAdam"
    )
