"""``qtorch demo``: colour from grey."""

import sys
from argparse import Namespace

import torch

from qtorch._core.files import all_or_nothing
from qtorch._demo.plot import plot_outcomes
from qtorch._demo.training import photograph, train_and_try
from qtorch.cli._device import read_device

_PICTURE = "colour.png"


def demo(options: Namespace) -> None:
    device = read_device(options.device or ("cuda" if torch.cuda.is_available() else "cpu"))
    photo = photograph(options.photo)
    with all_or_nothing(options.out, [_PICTURE]) as folder:
        print("Two autoencoders learn to copy one grey brain scan, and then get a photograph.")
        print(f"Training on {device} takes about a minute, and a first run also compiles kernels.")
        sys.stdout.flush()
        outcomes = {
            name: train_and_try(name, name == "quaternion", photo, options.seed, device, sys.stdout)
            for name in ("quaternion", "real")
        }
        plot_outcomes(folder / _PICTURE, photo, outcomes)
    print(f"\n{'network':<12}{'weights':>8}{'in grey':>10}{'in colour':>11}  (PSNR in dB)")
    for name, (weights, _, grey, colour) in outcomes.items():
        print(f"{name:<12}{weights:>8,}{grey:>10.1f}{colour:>11.1f}")
    print(f"\nWrote {options.out / _PICTURE}\n")
