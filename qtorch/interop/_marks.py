"""What a conversion notes on the modules that it leaves real, and ``to_real`` takes off again."""

from torch import nn

from qtorch.interop._converted import Converted

#: The attribute in which a layer keeps the reason why it was left real.
REASON = "_stays_real_because"

_SWITCH, _SAVED_SWITCH = "activation_relu_or_gelu", "_activation_of_fast_path"


def leave_fused_inference(module: nn.Module) -> None:
    """Have torch's encoder layer call its converted children in evaluation too.

    Its own fast path would expand every weight in each call, at under half the speed.
    """
    is_layer = isinstance(module, nn.TransformerEncoderLayer) and vars(module).get(_SWITCH)
    if is_layer and any(isinstance(child, Converted) for child in module.children()):
        vars(module).update({_SAVED_SWITCH: getattr(module, _SWITCH), _SWITCH: 0})


def remove_marks(module: nn.Module) -> None:
    vars(module).pop(REASON, None)
    if _SAVED_SWITCH in vars(module):
        vars(module)[_SWITCH] = vars(module).pop(_SAVED_SWITCH)
