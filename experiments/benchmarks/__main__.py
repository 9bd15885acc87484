"""Run the benchmarks: ``python -m experiments.benchmarks [SUITE ...] [--device cuda]``."""

import argparse
import platform
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from experiments.benchmarks import (
    converted,
    decompositions,
    equivariant,
    filters,
    forecasting,
    full_batch,
    host,
    jobs,
    layers,
    networks,
    newton,
    ordinary,
    reading,
    rotations,
    sweep,
    training,
    widths,
)
from experiments.benchmarks.timing import Row
from qtorch._core.tf32_switches import switched

_DATA_FLAGS = {
    "rotations": "graphs",
    "language": "text",
    "language-tuned": "text",
    "images": "images",
}


def main() -> None:
    suites: dict[str, Callable[[], Iterable[Row]]] = {
        "ordinary": lambda: ordinary.run(options.device),
        "widths": lambda: widths.run(options.device, options.out),
        "converted": lambda: converted.run(options.device),
        "equivariant": lambda: equivariant.run(options.device),
        "layers": lambda: layers.run(options.device),
        "host": host.run,
        "networks": lambda: networks.run(options.device),
        "sweep": lambda: sweep.run(options.device, options.out),
        "linalg": lambda: decompositions.run(options.device),
        "newton": lambda: newton.run(options.device, options.nist),
        "full-batch": lambda: full_batch.run(options.device, options.out),
        "rotations": lambda: rotations.run(options.device, options.graphs),
        "language": lambda: training.run(
            jobs.Language(options.text, options.device), options.out, 1.4
        ),
        "language-tuned": lambda: training.run(
            jobs.Language(options.text, options.device),
            options.out,
            None,
            ["AdamW", "QuaternionSOAP"],
            thorough=True,
        ),
        "images": lambda: training.run(
            jobs.Images(options.images, options.device), options.out, 1.15
        ),
        "filters": lambda: filters.run(options.device),
        "reading": reading.run,
        "forecast": forecasting.run,
    }
    parser = argparse.ArgumentParser("python -m experiments.benchmarks")
    parser.add_argument(
        "suites",
        nargs="*",
        metavar="SUITE",
        help=f"of {', '.join(suites)} (default: all that suit the device and have their data)",
    )
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument(
        "--nist", type=Path, metavar="DIR", help="NIST's nonlinear regression files"
    )
    parser.add_argument("--graphs", type=Path, nargs="+", metavar="FILE", help="pose graphs in g2o")
    parser.add_argument(
        "--text", type=Path, metavar="FILE", help="a text, such as tiny Shakespeare"
    )
    parser.add_argument(
        "--images", type=Path, metavar="DIR", help="a folder of images for each class"
    )
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks"), metavar="DIR")
    options: argparse.Namespace = parser.parse_args()
    if unknown := set(options.suites) - set(suites):
        parser.error(f"no suite {sorted(unknown)}: choose among {', '.join(suites)}")
    lacking = {name: flag for name, flag in _DATA_FLAGS.items() if not getattr(options, flag)}
    for name in lacking.keys() & options.suites:
        parser.error(f"the suite {name} needs --{lacking[name]}")
    for path in filter(None, (options.text, options.images, *(options.graphs or ()))):
        if not path.exists():
            parser.error(f"{path} does not exist")
    options.out.mkdir(parents=True, exist_ok=True)
    on_gpu = options.device.type == "cuda"
    device = torch.cuda.get_device_name(options.device) if on_gpu else options.device
    threads = f"{torch.get_num_threads()} threads"
    setting = f"{device}, {platform.machine()}, {threads}, torch {torch.__version__}"
    left_out = ("host", "reading", "forecast") if on_gpu else ()
    for name in options.suites or [name for name in suites if name not in (*left_out, *lacking)]:
        torch.manual_seed(0)
        with switched(False):  # which cuDNN would take by default
            rows = list(suites[name]())
        if on_gpu and name != "host":  # the targets were set for a CPU
            rows = [row._replace(target=None) for row in rows]
        table = "\n".join([f"{name}: {setting}", "", *_table(rows), ""])
        print(table, flush=True)
        (options.out / f"{name}.md").write_text(table, encoding="utf-8")
        if name not in ("sweep", "widths"):  # which draw their own
            _plot(rows, options.out / f"{name}.png")


def _table(rows: Sequence[Row]) -> list[str]:
    lines = ["| work | against | ratio (spread) | target | note |", "|---|---|---|---|---|"]
    for row in rows:
        form = ".0e" if row.ratio >= 1e4 else ".0f" if row.ratio >= 20 else ".2f"
        spread = f" ({row.low:{form}}–{row.high:{form}})" if row.low < row.high else ""
        target = (
            "" if row.target is None else f"{row.target:g}" + ", missed" * (row.ratio < row.target)
        )
        ratio = f"{row.ratio:{form}}{spread}"
        lines.append(f"| {row.work} | {row.against} | {ratio} | {target} | {row.note} |")
    return lines


def _plot(rows: Sequence[Row], path: Path) -> None:
    figure = Figure(figsize=(11, 1 + 0.3 * len(rows)), layout="constrained")
    axes = figure.subplots()
    for place, row in enumerate(rows):
        axes.plot([row.low, row.high], [place] * 2, "C0", row.ratio, place, "C0o")
        if row.target is not None:
            axes.plot(row.target, place, "C3|", ms=12)
    axes.axvline(1, color="0.6", lw=1)
    axes.set_yticks(range(len(rows)), [f"{row.work} / {row.against}" for row in rows], fontsize=8)
    axes.set(
        xscale="log", xlabel="above 1, qtorch is better (red: target)", ylim=(len(rows) - 0.5, -0.5)
    )
    if max(row.high for row in rows) < 1e4:
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(which="minor", labelbottom=False)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
