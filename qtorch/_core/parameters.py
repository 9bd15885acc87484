"""Which of a module's tensors hold quaternions."""

from torch import Tensor, nn

_CONTAINERS = (
    nn.Module,
    nn.Sequential,
    nn.ModuleList,
    nn.ModuleDict,
    nn.ParameterList,
    nn.ParameterDict,
)


def holds_quaternions(owner: nn.Module, name: str, tensor: Tensor) -> bool:
    if tensor.shape[-1:] != (4,):
        return False
    if (real := getattr(owner, "real_parameters", None)) is not None:
        return name not in real
    return not any(
        base.__module__.startswith("torch.nn.modules") and base not in _CONTAINERS
        for base in type(owner).__mro__
    )
