"""``python -m experiments.gpu_check [STAGE ...]``, from the checkout's root."""

import os
import signal
import sys
import time
from importlib import metadata

import torch

from experiments.gpu_check import report, runner, stages
from experiments.gpu_check.options import parser
from experiments.gpu_check.rows import CORES, rows


def main() -> int:
    start, command = time.monotonic(), parser()
    options = command.parse_args()
    default = stages.SLOW if options.slow else ["timings"] if options.only else stages.USUAL
    names = options.stages or default
    if unknown := set(names) - {*stages.USUAL, *stages.SLOW}:
        known = ", ".join(stages.USUAL + stages.SLOW)
        command.error(f"no stage {', '.join(sorted(unknown))}: choose among {known}")
    if options.limit <= 0:
        command.error(f"--limit must be a positive number of seconds, got {options.limit:g}")
    for text in options.only + options.profile:
        if not any(row.is_named([text]) for row in rows(options.small, options.only)):
            among = " that --only keeps" * (text not in options.only and bool(options.only))
            command.error(f"{text!r} matches no row{among}. Try QLinear, norm or bf16")
    if options.text and not options.text.is_file():
        command.error(f"{options.text} is not a file")
    if not (options.small or torch.cuda.is_available()):
        command.error(f"torch {torch.__version__} finds no CUDA GPU. --small runs on the CPU")

    try:
        options.out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        command.error(f"--out cannot be made: {error}")
    timings = options.out / "timings.jsonl"
    if "timings" in names:
        timings.write_bytes(b"")
    device = (
        "The CPU, on tiny sizes whose speeds mean nothing"
        if options.small
        else torch.cuda.get_device_name()
    )
    versions = f"torch {torch.__version__}, Triton {metadata.version('triton')}"
    outcomes: list[runner.Outcome] = []

    def write_report() -> str:
        lines = [f"{device}, {CORES} cores, {versions}: {time.monotonic() - start:.0f} s", ""]
        lines += [line for outcome in outcomes for line in report.stage_lines(outcome)]
        if "timings" in names:
            lines += ["", *report.table(rows(options.small, options.only), timings)]
        text = "\n".join(lines) + "\n"
        (options.out / "report.md").write_text(text, encoding="utf-8")
        return text

    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that the stages end too
    try:
        for phase in stages.phases(options.small, sys.argv[1:]):
            chosen = [stage for stage in phase if stage.name in names]
            left = options.limit - (time.monotonic() - start)
            for outcome in runner.run(chosen, options.out, _environment(options.small), left):
                print(f"{outcome.name}: {outcome.verdict}", flush=True)
                outcomes.append(outcome)
                write_report()
    finally:
        print(f"\n{write_report()}", end="")
    return int(any(outcome.is_bad for outcome in outcomes))


def _environment(small: bool) -> dict[str, str]:
    """The stages' processes share the cores, and write their logs as they go."""
    ones = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "TORCHINDUCTOR_COMPILE_THREADS"
    on_cpu = {"CUDA_VISIBLE_DEVICES": "", "TRITON_INTERPRET": "1"} if small else {}
    path = os.pathsep.join(filter(None, [os.path.realpath("."), os.environ.get("PYTHONPATH")]))
    ours = dict.fromkeys([*ones, "PYTHONUNBUFFERED", "PYTHONUTF8"], "1")
    return {**os.environ, **ours, **on_cpu, "PYTHONPATH": path}  # as qtorch need not be installed


if __name__ == "__main__":
    sys.exit(main())
