"""A wide language model learns a text through the kernels, and again by the expanded weight."""

import sys
from pydoc_data.topics import topics

import torch
from torch import Tensor, nn

from experiments.gpu_check.options import parser
from experiments.gpu_check.verdict import conclude, watching_kernels
from qtorch._kernels.gate import without_kernels
from qtorch.models import QLanguageModel
from qtorch.nn import QLinear

#: The largest gap between the two losses at any step, as a share of the expanded weight's.
_BF16_TOLERANCE, _FLOAT32_TOLERANCE = 0.02, 1e-4


def _losses(text: Tensor, small: bool, algorithm: str) -> Tensor:
    """Nats a byte at each step. The small model is float32, on the CPU."""
    width, heads, layers, batch, context, steps, rate = (
        (8, 2, 1, 2, 16, 4, 2e-2) if small else (1024, 32, 2, 16, 512, 100, 1e-5)
    )
    device = torch.device("cpu" if small else "cuda")
    torch.manual_seed(0)
    starts = torch.randint(len(text) - context, (steps, batch, 1))
    batches = text[starts + torch.arange(context + 1)].to(device, torch.int64)
    with device:
        model = QLanguageModel(256, width, heads, layers, context=context)
    for layer in model.modules():
        if isinstance(layer, QLinear):
            layer.algorithm = algorithm
    optimizer = torch.optim.AdamW(model.parameters(), rate, (0.9, 0.95))
    # Without a warm-up, or at a higher rate, the loss spikes, and spikes magnify rounding.
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 0.05, total_iters=steps // 4)
    losses = []
    for tokens in batches:
        with torch.autocast(device.type, torch.bfloat16, enabled=not small):
            logits = model(tokens[:, :-1])
        loss = nn.functional.cross_entropy(logits.flatten(0, 1).float(), tokens[:, 1:].flatten())
        optimizer.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        losses.append(loss.detach())
    return torch.stack(losses).cpu()


def main() -> int:
    options = parser().parse_args()
    data = options.text.read_bytes() if options.text else "\n".join(topics.values()).encode()
    if len(data) < 1000:
        raise ValueError(f"--text needs at least 1,000 bytes, got {len(data)}")
    text = torch.frombuffer(bytearray(data), dtype=torch.uint8)
    with watching_kernels(options.small) as (ran, faults):
        ours = _losses(text, options.small, "eight" if options.small else "auto")
    with without_kernels():
        expanded = _losses(text, options.small, "expand_weight")
    print(f"Kernels: {dict(ran)}\nstep, loss by the kernels, loss by the expanded weight")
    for step, pair in enumerate(zip(ours, expanded, strict=True)):
        print(step, *(f"{loss:.5f}" for loss in pair))
    gap = float(((ours - expanded).abs() / expanded).max())
    tolerance, fall = (_FLOAT32_TOLERANCE, 0.95) if options.small else (_BF16_TOLERANCE, 0.6)
    result = (
        f"In {len(ours)} steps on {len(text):,} bytes, the loss fell from {ours[0]:.3f} to "
        f"{ours[-1]:.3f}, and the expanded weight's to {expanded[-1]:.3f}. "
        f"The largest relative gap was {gap:.1e}, of {tolerance:.0e} allowed"
    )
    checks = {
        "spread and gather did not both run": ran["spread"] > 0 and ran["gather"] > 0,
        f"the loss did not fall to {fall} of its start": bool(ours[-1] < fall * ours[0]),
        "the two losses parted": gap <= tolerance,
    }
    return conclude(result, checks, faults)


if __name__ == "__main__":
    sys.exit(main())
