"""Keeping gradients that are not finite out of the state, without stalling a GPU."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_FAULT = "is NaN or infinite, or so large that its square overflows"
_ADVICE = "Lower the rate, check the data, or under float16 use a GradScaler"


class GradientGuard:
    """On a CPU, a bad gradient raises at once.

    A GPU is still computing the gradients when the host asks. So it zeroes them if any is bad, and
    sends its verdict to the host, which reads it one step later.
    """

    def __init__(self, owner: str) -> None:
        self._owner = owner
        self._verdicts: list[tuple[Tensor, torch.Event | None]] = []

    def admit(self, gradients: Sequence[Tensor]) -> None:
        """Raise, or make these safe in place."""
        self._raise_for_last_step()
        for device in dict.fromkeys(g.device for g in gradients):
            own = [g for g in gradients if g.device == device]
            norms = [torch.linalg.vector_norm(g) for g in own]
            total = torch.stack(norms).square().sum()
            if answers_at_once(device):
                if not math.isfinite(total):
                    raise FloatingPointError(
                        f"a gradient {_FAULT}, so {self._owner} has changed nothing. {_ADVICE}"
                    )
                continue
            bad = ~total.isfinite()
            for gradient in own:
                gradient.masked_fill_(bad, 0)
            if device.type != "meta":
                self._verdicts.append(_sent_to_host(bad))

    def _raise_for_last_step(self) -> None:
        verdicts, self._verdicts = self._verdicts, []
        for bad, arrival in verdicts:
            if arrival is not None:
                arrival.synchronize()
            if bad:
                raise FloatingPointError(
                    f"a gradient of the step before this one {_FAULT}. {self._owner} took zeros "
                    f"for that step's gradients, and has not taken this step. {_ADVICE}"
                )


def answers_at_once(device: torch.device) -> bool:
    return device.type == "cpu"


def _sent_to_host(flag: Tensor) -> tuple[Tensor, torch.Event | None]:
    if not flag.is_cuda:
        return flag, None
    copy, arrival = flag.to("cpu", non_blocking=True), torch.Event(flag.device)
    arrival.record(torch.accelerator.current_stream(flag.device))
    return copy, arrival
