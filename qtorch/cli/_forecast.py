"""``qtorch forecast``: compares forecasts of one recording, or applies a stored one."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from qtorch.cli._device import read_device
from qtorch.data._options import Reading
from qtorch.forecast import Forecast, compare, load
from qtorch.forecast._folder import check_folder

_APPLIED_OUT = Path("runs/applied")


def forecast(options: Namespace) -> None:
    applies = options.model is not None
    out = _APPLIED_OUT if applies and "out" not in options.given else options.out
    check_folder(out, with_model=not applies)
    if options.columns is not None and options.file is None:
        raise ValueError(
            "columns were given, but no file to take them from. Put the file before --columns"
        )
    groups = options.columns or [None]
    common = {name: getattr(options, name) for name in Reading._fields}
    common |= {"columns": groups if len(groups) > 1 else groups[0], "progress": True}
    device = options.device and read_device(options.device)
    if applies:
        result = _applied(options, common)
    else:
        settings = {name: getattr(options, name) for name in ("horizon", "taps", "seed")}
        result = compare(options.file, **settings, device=device, **common)
    files = result.save(out, progress=True)
    print(f"{result}\n\nWrote {', '.join(file.name for file in files)} to {out}")


def _applied(options: Namespace, common: dict[str, Any]) -> Forecast:
    if options.file is None:
        raise ValueError("--model needs the file to apply it to: qtorch forecast FILE --model DIR")
    model = load(options.model)
    for name in options.given & {"horizon", "taps"}:
        if getattr(options, name) != getattr(model, name):
            raise ValueError(
                f"the model was fitted with --{name} {getattr(model, name)}: leave --{name} out, "
                "or compare afresh without --model"
            )
    return model.forecast(options.file, **common)
