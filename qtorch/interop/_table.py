"""The table of what a conversion did."""

from torch import nn
from torch.nn.parameter import is_lazy
from torch.nn.utils.parametrize import ParametrizationList

from qtorch._core.parameters import holds_quaternions
from qtorch.interop._converted import PREFIX, Converted
from qtorch.interop._copying import check_model
from qtorch.interop._kinds import Convolution
from qtorch.interop._obstacles import REASON, obstacles


def conversion_table(model: nn.Module) -> str:
    """A table of which layers :func:`to_quaternion` converted, which it did not, and why.

    Each layer that holds a matrix has a row, with how many real numbers it stored before and
    stores now. The total counts every parameter of the model, and a shared one once.

    Args:
        model: a result of :func:`to_quaternion`, or a real model to see what would stay real.

    Returns:
        The table, as text to print.

    Example:
        >>> from qtorch.interop import conversion_table, to_quaternion
        >>> real = torch.nn.Sequential(torch.nn.Linear(8, 16), torch.nn.Linear(16, 3))
        >>> print(conversion_table(to_quaternion(real, weights="fresh")))
        layer  class   before  now  result
        0      Linear     144   48  converted
        1      Linear      51   51  real: 4 does not divide out_features = 3
        total             195   99
    """
    check_model(model)
    reasons, rows, saved = obstacles(model), [("layer", "class", "before", "now", "result")], 0
    for name, module in model.named_modules():
        own = _own_parameters(module)
        count, removed, kind = sum(map(_count, own.values())), 0, type(module)
        if isinstance(module, Converted):
            removed = sum(3 * value.numel() for key, value in own.items() if PREFIX in key)
            kind, result = module.real_class, "converted"
        elif module in reasons:
            result = (
                f"real: {getattr(module, REASON, None) or reasons[module] or 'can be converted'}"
            )
        elif not any(not is_lazy(value) and value.ndim > 1 for value in own.values()):
            continue
        elif type(module).__module__.startswith("qtorch.") and any(
            holds_quaternions(module, *item) for item in own.items()
        ):
            result = "quaternion already"
        else:
            result = "real: not a dense, convolutional, recurrent or attention layer"
        rows.append(
            (name or "(model)", kind.__name__, f"{count + removed:,}", f"{count:,}", result)
        )
        saved += removed
    total = sum(map(_count, model.parameters()))
    rows.append(("total", "", f"{total + saved:,}", f"{total:,}", ""))
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join(f"{text:{side}{n}}" for text, side, n in zip(row, "<<>><", widths, strict=True))
        for row in rows
    ]
    if any(isinstance(m, Convolution) and not m.channels_last for m in model.modules()):
        lines.append(
            "Convolutions keep torch's layout. If no code calls view on their output, "
            "channels_last=True is faster."
        )
    return "\n".join(map(str.rstrip, lines))


def _own_parameters(module: nn.Module) -> dict[str, nn.Parameter]:
    if isinstance(module, ParametrizationList):
        return {}
    own = dict(module.named_parameters(recurse=False))
    if nn.utils.parametrize.is_parametrized(module):
        own |= module.get_submodule("parametrizations").named_parameters()
    return own


def _count(value: nn.Parameter) -> int:
    return 0 if is_lazy(value) else value.numel()
