"""``qtorch doctor``."""

import platform
import sys
import time
import warnings
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from importlib import metadata
from typing import TypeVar

import torch
from tabulate import tabulate
from tqdm import tqdm

from qtorch import __version__
from qtorch._cases import cases_for
from qtorch._cases.case import Case
from qtorch._doctor.check import examine
from qtorch._doctor.precisions import Precision, precisions_of
from qtorch._doctor.speed import Race, measure, races_for
from qtorch._kernels import numba_switch, trust
from qtorch.cli._device import read_device

_Item = TypeVar("_Item", Case, Race)


def doctor(options: Namespace) -> int:
    """Print the report, and return 1 if anything failed."""
    start, device = time.perf_counter(), read_device(options.device or _default_device())
    checks, races = cases_for(device), list(races_for(device))
    if options.only:
        for text in options.only:
            if not any(_is_named(check, [text]) for check in checks):
                raise ValueError(f"--only {text} matches no check. Try conv, linalg or QLMS")
        checks = [check for check in checks if _is_named(check, options.only)]
        races = [race for race in races if _is_named(race, options.only)]
    precisions = precisions_of(device)
    _print_versions(device)
    with torch.cuda.device(device) if device.type == "cuda" else nullcontext():
        faults = _run_checks(checks, device, precisions)
        faults += _run_races(races, device, precisions)
    faults += [f"The Triton kernel for {name} {fault}" for name, fault in trust.FAULTS.items()]
    verdict = "FAILED" if faults else "All passed"
    print(f"\n{verdict} on {device}. Checks: {len(checks)}, in {time.perf_counter() - start:.0f} s")
    for fault in faults:
        print(" ", fault)
    return int(bool(faults))


def _default_device() -> str:
    accelerator = torch.accelerator.current_accelerator(check_available=True)
    return "cpu" if accelerator is None else accelerator.type


def _is_named(item: Case | Race, texts: Sequence[str]) -> bool:
    return any(text.lower() in item.name.lower() for text in texts)


def _print_versions(device: torch.device) -> None:
    print(f"qtorch {__version__}, Python {platform.python_version()}, {platform.platform()}")
    packages = "triton", "numba", "numpy", "pytorch-lightning", "torchmetrics"
    print(
        f"torch {torch.__version__}", *(f"{name} {_version(name)}" for name in packages), sep=", "
    )
    if device.type != "cuda":
        capability = torch.backends.cpu.get_cpu_capability()
        print(f"Device {device}. CPU: {capability}, threads: {torch.get_num_threads()}")
        if obstacle := numba_switch.obstacle():
            print(f"{obstacle}, so torch's ops serve instead of the CPU's kernels")
        return
    card = torch.cuda.get_device_properties(device)
    print(
        f"Device {device}: {card.name}, sm_{card.major}{card.minor}, "
        f"{card.total_memory / 2**30:.0f} GiB, CUDA {torch.version.cuda}, "
        f"cuDNN {torch.backends.cudnn.version()}"
    )
    if trust.is_switched_off():
        print(f"{trust.SWITCH} has turned the Triton kernels off")


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "absent"


def _run_checks(
    checks: Sequence[Case], device: torch.device, precisions: Sequence[Precision]
) -> list[str]:
    print("\nThe largest error of values, gradients and second derivatives, as a share of the")
    print("largest entry, against torch ops on the CPU in float64. A dash: not offered.")
    print("A word after a name is a variant, such as an algorithm. The back end is torch's ops, or")
    print("the modules of qtorch's kernels, which take some seconds each to compile once.\n")
    rows, faults = [["tolerance", *(f"{p.tolerance:.0e}" for p in precisions), ""]], []
    for check in _with_progress(checks):
        outcome = examine(check, device, precisions)
        written = {k: "raised" if e is None else f"{e:.0e}" for k, e in outcome.errors.items()}
        remark = outcome.backend + "  FAILED" * bool(outcome.faults)
        rows.append([check.name, *(written.get(p.name, "-") for p in precisions), remark])
        faults += [f"{check.name}, in {fault}" for fault in outcome.faults]
    _print_table(rows, precisions, "back end")
    return faults


def _run_races(
    races: Sequence[Race], device: torch.device, precisions: Sequence[Precision]
) -> list[str]:
    if not races:
        return []
    precisions = [p for p in precisions if p.dtype == torch.float32]
    print(
        "\nThe speed of forward and backward over that of torch's layer of equal real width (GELU\n"
        "for modReLU). In brackets, the same without qtorch's own kernels.\n"
    )
    rows, faults = [], []
    for race in _with_progress(races):
        cells = []
        for precision in precisions:
            if precision.tf32 and not race.multiplies:
                cells.append("-")
                continue
            try:
                with warnings.catch_warnings(action="ignore"):
                    cells.append("{:.2f} [{:.2f}]".format(*measure(race, device, precision)))
            except RuntimeError as error:  # such as a GPU that others have filled
                cells.append("raised")
                faults.append(f"{race.name}, timed in {precision.name}: {error}".splitlines()[0])
        rows.append([f"{race.name}, input {'x'.join(map(str, race.shape))}x4", *cells])
    _print_table(rows, precisions)
    return faults


def _with_progress(items: Sequence[_Item]) -> Iterator[_Item]:
    """Names each on the standard error before it runs, in case it hangs or crashes."""
    sys.stdout.flush()
    with tqdm(items, leave=False, disable=None) as bar:
        for item in bar:
            bar.set_postfix_str(item.name)
            yield item


def _print_table(rows: list[list[str]], precisions: Sequence[Precision], *remarks: str) -> None:
    header = ["", *(p.name for p in precisions), *remarks]
    sides = ["left", *["right"] * len(precisions), *["left"] * len(remarks)]
    print(tabulate(rows, header, "plain", disable_numparse=True, colalign=sides), flush=True)
