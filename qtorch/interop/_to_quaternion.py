"""From a real model to a quaternion one."""

import warnings
from collections.abc import Iterable
from typing import TypeVar

from torch import nn

from qtorch._core.checks import check_option
from qtorch._core.compat import has_forward_hooks
from qtorch.interop._converted import Converted, convert
from qtorch.interop._copying import check_model, copied, describe, kept_modules
from qtorch.interop._kinds import Convolution, TransformerEncoder, kind_of
from qtorch.interop._obstacles import REASON, obstacles
from qtorch.interop._table import conversion_table

_Module = TypeVar("_Module", bound=nn.Module)


def to_quaternion(
    model: _Module,
    *,
    keep: str | Iterable[str] = (),
    weights: str | None = None,
    channels_last: bool | None = None,
) -> _Module:
    """Copy a real model, with quaternion weights in place of its real matrices.

    Dense, convolutional, recurrent and attention layers are converted. Each four consecutive
    features count as one quaternion, and each 4×4 block of a matrix becomes one quaternion
    w + x i + y j + z k. That is a quarter as many numbers, and acts as the block::

        w  −x  −y  −z
        x   w  −z   y
        y   z   w  −x
        z  −y   x   w

    The copy takes and returns tensors of the shapes that ``model`` does, and runs the same
    ``forward``. Biases, norms and embeddings stay as they are. So do layers whose sizes 4 does not
    divide, and tied weights: :func:`conversion_table` says which layers those are.

    A converted layer is still an instance of its torch class. Its parameter is
    ``quaternion_weight``. Its ``weight`` is the equivalent real matrix, which is computed on each
    read and cannot be written.

    Args:
        model: any module, which is left unchanged.
        keep: names from ``model.named_modules()``, or patterns such as ``"*.attention"``. Those
            modules stay real, with all that they hold.
        weights: None converts exactly, which needs matrices made of such blocks, as after
            :func:`to_real`. ``"fresh"`` draws random weights with the real ones' root mean square,
            for a model that has not been trained. ``"nearest"`` takes the closest quaternion
            weights, for fine-tuning: they keep about a quarter of a matrix's squared norm.
        channels_last: whether convolutions always store their output channels-last, which is
            fastest. If False they lay it out as torch's do, so that ``Tensor.view`` works on it.
            The default is False if the model has a ``forward`` or a hook of its own, and True if it
            is made of torch's and qtorch's modules alone, as an ``nn.Sequential`` can be.

    Returns:
        The converted copy. A warning says so if no layer could be converted.

    Raises:
        ValueError: if ``weights`` is needed, an entry of ``keep`` matches nothing, a parameter has
            gradient hooks, or a lambda or hook refers to the model, which its copy would then run.

    Example:
        The nearest quaternion's real part is the mean of the block's diagonal:

        >>> real = torch.nn.Linear(4, 4)
        >>> real.weight.data = torch.diag(torch.tensor([1.0, 2, 3, 6]))
        >>> layer = qtorch.interop.to_quaternion(real, weights="nearest")
        >>> layer.quaternion_weight.int().tolist()
        [[[3, 0, 0, 0]]]
        >>> isinstance(layer, torch.nn.Linear), torch.equal(layer.weight, 3 * torch.eye(4))
        (True, True)
    """
    check_model(model)
    check_option("weights", weights, (None, "nearest", "fresh"))
    check_option("channels_last", channels_last, (None, True, False))
    kept, reasons = kept_modules(model, keep), obstacles(model)
    result = copied(model)
    if channels_last is None:
        channels_last = not any(map(_runs_own_code, model.modules()))
    for name, original in model.named_modules():
        if original not in reasons:
            continue
        layer, reason = result.get_submodule(name), "in keep" if original in kept else None
        vars(layer).pop(REASON, None)
        if reason := reason or reasons[original]:
            setattr(layer, REASON, reason)
        elif found := kind_of(layer):
            convert(layer, found[0], weights, describe(name, original))
            if isinstance(layer, Convolution):
                layer.channels_last = channels_last
    for module in result.modules():
        _leave_fused_inference(module)
        if type(module) is nn.TransformerEncoder and _holds_converted(module):
            module.__class__ = TransformerEncoder
    if not _holds_converted(result):
        warnings.warn(f"no layer was converted:\n{conversion_table(result)}", stacklevel=2)
    return result


def _holds_converted(model: nn.Module) -> bool:
    return any(isinstance(module, Converted) for module in model.modules())


def _runs_own_code(module: nn.Module) -> bool:
    """Whether code that is neither torch's nor ours, and so may call ``view``, sees its tensors."""
    is_known = str(type(module).forward.__module__).startswith(("torch.nn.", "qtorch."))
    return not is_known or "forward" in vars(module) or has_forward_hooks(module)


def _leave_fused_inference(module: nn.Module) -> None:
    """Have torch's encoder layer call its converted children in evaluation too.

    Its fused path would expand every weight in each call. That path also bypasses LoRA's adapters
    and fails on quantized layers, so ``to_real`` does not switch it on again.
    """
    is_layer = isinstance(module, nn.TransformerEncoderLayer)
    if is_layer and any(isinstance(child, Converted) for child in module.children()):
        vars(module)["activation_relu_or_gelu"] = 0
