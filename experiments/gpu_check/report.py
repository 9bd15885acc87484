"""The report: how each stage ended, and one table of speeds beside their targets."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from experiments.gpu_check.rows import CHAIN, MODES, Row
from experiments.gpu_check.runner import Outcome

_MOST_FAILURES, _WIDTH = 4, 170
#: A stage's own result, pytest's counts, and the sanitizer's.
_RESULT = r"^RESULT (.*)|^(\d+ \w+.* in [\d.]+s)|^=+ (\w+ SUMMARY.*)"
_LEGEND = f"""\
Our speed over torch's twin of the same real width, for forward and backward, with the target in
brackets. Host is the µs to enqueue an eager call, ours/twin. bf16 is autocast with float32 weights,
but one-row inference casts the model, and is per layer of a chain of {CHAIN}. Norms, pooling and
modReLU take 8.4 million quaternions, in float32 under TF32.
"""


def stage_lines(outcome: Outcome) -> Iterator[str]:
    results = ["".join(groups) for groups in re.findall(_RESULT, outcome.log, re.MULTILINE)]
    if outcome.verdict == "CUT":
        results += [f"at {share}" for share in re.findall(r"\[ *(\d+%)\]", outcome.log)[-1:]]
    ending = f"- {outcome.name}: {outcome.verdict}, {outcome.seconds:.0f} s."
    yield f"{ending} {'; '.join(results)}".rstrip()
    failures = re.findall(r"^FAILED (.*)", outcome.log, re.MULTILINE)
    if outcome.verdict == "FAILED" and not failures:  # it crashed
        failures = outcome.log.strip().splitlines()[-1:]
    for failure in failures[:_MOST_FAILURES]:
        yield f"  - {failure[:_WIDTH]}"
    if len(failures) > _MOST_FAILURES:
        yield f"  - and {len(failures) - _MOST_FAILURES} more in {outcome.name}.log"


def table(rows: Sequence[Row], timings: Path) -> Iterator[str]:
    # What follows the last line break is empty, or a line that was cut.
    records = map(json.loads, timings.read_text("utf-8").split("\n")[:-1])
    cells = {(record["row"], record["mode"]): record for record in records}
    yield _LEGEND
    yield "| work | host | eager | CUDA graph | compiled |\n|---|---|---|---|---|"
    for row in rows:
        eager = cells.get((row.label, "eager"), {})
        host = "{ours_host_us:.0f}/{twin_host_us:.0f}".format(**eager) if "ratio" in eager else ""
        speeds = [
            _speed(cells.get((row.label, mode)), row.targets[mode != "eager"])
            if mode in row.modes
            else ""
            for mode in MODES
        ]
        yield f"| {' | '.join([row.label, host, *speeds])} |"


def _speed(cell: dict[str, Any] | None, target: float | None) -> str:
    beside = "" if target is None else f" ({target:g})"
    if cell is None or "error" in cell:
        return ("not run" if cell is None else "FAILED") + beside
    return f"{cell['ratio']:.2f}{beside}" + " missed" * (cell["ratio"] < (target or 0))
