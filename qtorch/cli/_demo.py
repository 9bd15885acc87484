"""``qtorch demo``: colour from grey."""

import sys
from argparse import Namespace
from pathlib import Path

import torch
from tabulate import tabulate

from qtorch._core.output_folders import own_folder, stem_of
from qtorch._core.outputs import Outputs
from qtorch._core.provenance import Source
from qtorch._core.terminal import printable
from qtorch._demo.plot import plot_outcomes
from qtorch._demo.training import photograph, train_and_try
from qtorch.cli._device import read_device

_PICTURE = "colour.png"


def demo(options: Namespace) -> None:
    device = read_device(options.device or ("cuda" if torch.cuda.is_available() else "cpu"))
    photo = photograph(options.photo)
    pixels = b"the portrait" if options.photo is None else photo.numpy().tobytes()
    source = Source.at(options.photo, pixels)
    _outputs(options, source).check()
    print(
        "Two autoencoders learn to copy one grey brain scan, and then get a photograph.\n"
        f"Training on {device} takes about a minute, and a first run also compiles kernels.",
        file=sys.stderr,
    )
    outcomes = {
        name: train_and_try(name, name == "quaternion", photo, options.seed, device)
        for name in ("quaternion", "real")
    }
    outputs = _outputs(options, source)  # another run may have taken the default folder meanwhile
    with outputs.replacing() as folder:
        plot_outcomes(folder / _PICTURE, photo, outcomes)
    rows = [(name, weights, grey, colour) for name, (weights, _, grey, colour) in outcomes.items()]
    header = "network", "weights", "PSNR in grey (dB)", "in colour"
    print(tabulate(rows, header, "plain", floatfmt=".1f", intfmt=","))
    print(f"\nWrote {printable(outputs.folder / _PICTURE)}\n")


def _outputs(options: Namespace, source: Source) -> Outputs:
    name = "portrait" if options.photo is None else stem_of(options.photo)
    folder = options.out or own_folder(Path("runs/demo"), name, [_PICTURE], source)
    return Outputs(folder.expanduser(), [_PICTURE], source)
