"""Rerun a comparison over several seeds: ``python -m experiments NAME [--data PATH]``."""

import argparse
import importlib
import shutil
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

# Each comparison's default number of seeds. Its name is that of a module here, and of a config.
SEEDS = {
    "hapt": 3,
    "cifar10": 3,
    "shakespeare": 3,
    "wn18rr": 3,
    "forecast": 3,
    "optimizers": 3,
    "activity": 5,
    "images": 3,
    "colour": 3,
    "orientation": 3,
    "copy_task": 3,
}


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser("python -m experiments", description="Rerun a comparison.")
    add = parser.add_argument
    add("name", choices=SEEDS)
    add("--data", type=Path, metavar="PATH", help="in place of the config's data path")
    add("--config", type=Path, metavar="FILE", help="default: configs/NAME.yaml")
    add("--seeds", type=_count, metavar="N")
    add("--steps", type=_count, metavar="N", help="stop each run early, for a quick look")
    add("--trials", type=_count, metavar="N", help="try at most N learning rates for each network")
    add("--out", type=Path, metavar="DIR", help="default: runs/comparisons/NAME")
    add("--resume", action="store_true", help="keep the runs that are in DIR already")
    options = parser.parse_args(arguments)
    try:
        _compare(options)
    except (OSError, ValueError) as error:
        print(f"{options.name}: {error}", file=sys.stderr)
        return 1
    return 0


def _count(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"must be a positive integer, got {text!r}")
    return int(text)


def _compare(options: argparse.Namespace) -> None:
    from experiments.record import RECORD
    from experiments.study import CONFIGS, Study
    from qtorch.lightning._quiet import quiet_lightning

    name = options.name
    out = options.out or Path("runs/comparisons", name)
    out.mkdir(parents=True, exist_ok=True)
    config, seeds = options.config or CONFIGS / f"{name}.yaml", options.seeds or SEEDS[name]
    record, unfinished = out / RECORD, out / f"unfinished-{RECORD}"
    if not options.resume:
        unfinished.unlink(missing_ok=True)
    elif record.exists() and not unfinished.exists():
        shutil.copy(record, unfinished)
    with tempfile.TemporaryDirectory() as folder:  # so that a failed run replaces nothing
        study = Study(
            config, options.data, seeds, Path(folder), options.steps, unfinished, options.trials
        )
        with quiet_lightning():
            table, figure = importlib.import_module(f"experiments.{name}").compare(study)
        (study.out / f"{name}.md").write_text(table, encoding="utf-8")
        figure.savefig(study.out / f"{name}.png", dpi=90)
        for file in study.out.iterdir():
            shutil.copy(file, out)
    unfinished.unlink(missing_ok=True)
    print(f"\n{table}\nMean ± standard deviation over {seeds} seeds. The files are in {out}")


if __name__ == "__main__":
    sys.exit(main())
