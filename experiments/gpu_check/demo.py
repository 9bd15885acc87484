"""``qtorch demo`` on the GPU. Made small, a few steps in Triton's interpreter against the CPU."""

import sys
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

from experiments.gpu_check.options import parser
from experiments.gpu_check.verdict import conclude, watching_kernels
from qtorch import cli
from qtorch._demo import plot, training
from qtorch._kernels.gate import without_kernels
from qtorch.cli import _demo


def _outcomes(small: bool, out: Path) -> dict[str, training.Outcome]:
    with (
        patch.object(training, "_STEPS", 3) if small else nullcontext(),
        patch.object(_demo, "plot_outcomes", wraps=plot.plot_outcomes) as plotted,
    ):
        if status := cli.main(["demo", f"--device={'cpu' if small else 'cuda'}", f"--out={out}"]):
            sys.exit(status)
    return plotted.call_args.args[-1]


def main() -> int:
    options = parser().parse_args()
    with watching_kernels(options.small) as (ran, faults):
        ours, real = _outcomes(options.small, options.out).values()
    print(f"Kernels: {dict(ran)}")
    result = f"In colour, {ours.colour_psnr:.1f} dB, and the real twin {real.colour_psnr:.1f} dB"
    checks = {"no kernel ran": bool(ran)}
    if options.small:
        with without_kernels():
            expected = _outcomes(True, options.out)["quaternion"]
        gap = float((ours.picture - expected.picture).abs().max())
        checks[f"its picture differs from the CPU's by {gap:.1e}"] = gap < 1e-3
    else:
        checks["it leads its twin by under 6 dB"] = ours.colour_psnr > real.colour_psnr + 6
    return conclude(result, checks, faults)


if __name__ == "__main__":
    sys.exit(main())
