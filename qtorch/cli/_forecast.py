"""``qtorch forecast``: compares forecasts of one recording, or applies a stored one."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

from qtorch._core.output_folders import own_folder, stem_of
from qtorch._core.outputs import Outputs
from qtorch._core.provenance import Source, read_record
from qtorch._core.terminal import printable
from qtorch.cli._device import read_device
from qtorch.data._options import Reading
from qtorch.forecast import Model, compare, load
from qtorch.forecast._folder import RESULTS, checked_outputs, write_results
from qtorch.forecast._inputs import Input, open_input
from qtorch.forecast._legacy import METRICS
from qtorch.forecast._model_file import model_in, models_below
from qtorch.forecast._origin import numbers_of, origin_of

_COMPARED, _APPLIED = Path("runs/forecast"), Path("runs/applied")


def forecast(options: Namespace) -> None:
    if options.columns is not None and options.file is None:
        raise ValueError(
            "columns were given, but no file to take them from. Put the file before --columns"
        )
    groups, progress = options.columns or [None], sys.stderr.isatty()
    common = {name: getattr(options, name) for name in (*Reading._fields, "clock")}
    common |= {"columns": groups if len(groups) > 1 else groups[0], "progress": progress}
    device = options.device and read_device(options.device)
    outputs: Outputs | None = None

    def open_checked(reading: Reading) -> Input:
        """A pipe can be read only once, so the folder is checked between reading and fitting."""
        nonlocal outputs
        given = open_input(options.file, reading, groups)
        origin = origin_of(given)
        folder = _folder(options, origin)
        outputs = checked_outputs(folder, origin, numbers_of(given), options.model is None)
        return given

    samples: Any = open_checked
    if options.model is None:
        settings = {name: getattr(options, name) for name in ("horizon", "taps", "seed")}
        result = compare(samples, **settings, device=device, **common)
    else:
        result = _stored_model(options).forecast(samples, **common)
    assert outputs is not None
    # Another run may have taken the default folder meanwhile.
    outputs = replace(outputs, folder=_folder(options, outputs.source))
    names = ", ".join(file.name for file in write_results(result._report, outputs, progress))
    print(f"{result}\n\nWrote {names} to {printable(outputs.folder)}")


def _folder(options: Namespace, origin: Source) -> Path:
    if options.out is not None:
        return Path(options.out).expanduser()
    name = "sample-eeg" if options.file is None else stem_of(options.file)
    name += f"-{options.sheet}" if options.sheet else ""
    return own_folder(_COMPARED if options.model is None else _APPLIED, name, RESULTS, origin)


def _stored_model(options: Namespace) -> Model:
    if options.file is None:
        raise ValueError("--model needs the file to apply it to: qtorch forecast FILE --model DIR")
    path = options.model.expanduser()
    # Release 0.2.0 kept the latest model right there, so its scripts may mean a later one.
    was_default = path.resolve().parts[-2:] == _COMPARED.parts and not read_record(path / METRICS)
    if was_default and (old := model_in(path)) and (later := models_below(path)):
        raise ValueError(
            f"{path} holds several models: give one of {', '.join(map(str, [old, *later]))}"
        )
    model = load(path)
    for name in options.given & {"horizon", "taps"}:
        if getattr(options, name) != getattr(model, name):
            raise ValueError(
                f"the model was fitted with --{name} {getattr(model, name)}: leave --{name} out, "
                "or compare afresh without --model"
            )
    return model
