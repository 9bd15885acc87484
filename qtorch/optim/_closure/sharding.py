"""Refusing sharded models, as under ``fully_shard``.

FSDP runs the model on gathered copies of the parameters and frees them after ``backward()``, so
the loss has no graph back to the shards that an optimizer holds.
"""

from collections.abc import Iterable

from torch import Tensor, nn

from qtorch.optim._closure.loaded import loaded_classes


def any_sharded(parameters: Iterable[Tensor]) -> bool:
    kinds = loaded_classes("torch.distributed.tensor", "DTensor")
    return bool(kinds) and any(isinstance(p, kinds) for p in parameters)


def check_parameters_unsharded(parameters: Iterable[Tensor]) -> None:
    if any_sharded(parameters):
        raise _refusal("a parameter is a DTensor")


def check_module_unsharded(module: nn.Module) -> None:
    """An optimizer can hold plain tensors of such a module: its gathered or its original ones."""
    kinds = loaded_classes("torch.distributed.fsdp", "FSDPModule", "FullyShardedDataParallel")
    if isinstance(module, kinds):
        raise _refusal(f"the closure calls the sharded module {type(module).__name__}")


def _refusal(cause: str) -> RuntimeError:
    return RuntimeError(
        "QuaternionNewton and QuaternionCG do not work under fully_shard (FSDP) or tensor "
        f"parallelism, and {cause}. They need every parameter whole on each rank: use "
        "DistributedDataParallel, or a first-order optimizer such as QuaternionAdam"
    )
