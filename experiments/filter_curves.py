"""The filters' learning curves: ``python -m experiments.filter_curves FILE A B C [D] PICTURE``."""

import sys

from matplotlib.figure import Figure

from qtorch.data import read_recording
from qtorch.filters import QLMS, QRLS, QAffineProjection

_TAPS, _SPAN = 8, 250


def main(path: str, columns: list[str], picture: str) -> None:
    signal = read_recording(path, columns)
    signal = ((signal - signal.mean(0)) / signal.std(0).clamp(min=1e-12)).unsqueeze(1)
    x, d = signal[:-1], signal[1:]
    filters = {
        "QLMS, normalized": QLMS(1, 1, _TAPS, step=0.5, normalized=True),
        "QAffineProjection, order 4": QAffineProjection(1, 1, _TAPS, order=4, step=0.1, eps=1e-3),
        "QRLS": QRLS(1, 1, _TAPS),
        "QRLS, widely linear": QRLS(1, 1, _TAPS, widely_linear=True),
    }
    errors = {"last value": d - x} | {
        name: f.double().run(x, d).error for name, f in filters.items()
    }
    figure = Figure(figsize=(9, 3.8), layout="constrained")
    axes = figure.subplots()
    for name, error in errors.items():
        power = error[:, 0, -len(columns) :].square().sum(-1).unfold(0, _SPAN, _SPAN).mean(-1)
        axes.plot(range(_SPAN, len(error) + 1, _SPAN), 10 * power.log10(), label=name)
    axes.set(xlabel="sample", ylabel="mean |e|² (dB)", title=f"One step ahead, with {_TAPS} taps")
    axes.legend(frameon=False, ncols=2)
    figure.savefig(picture, dpi=90)


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2:-1], sys.argv[-1])
