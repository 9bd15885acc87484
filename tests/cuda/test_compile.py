import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from experiments.benchmarks import idle_driver

ROOT = Path(__file__).parents[2]
LAUNCHED = r"(?:prepare|\.forward|\.backward)\(\s*(_\w+)"


def launched_kernels():
    for path in (ROOT / "qtorch/_kernels/cuda").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for name in re.findall(LAUNCHED, path.read_text()):
            yield f"{module}.{name}"


@pytest.mark.slow
@pytest.mark.parametrize("generation", ["80", "90"])
def test_every_kernel_compiles_with_no_spills(generation, tmp_path):
    run = subprocess.run(
        [sys.executable, "-m", "tests.cuda.compile_script", generation],
        cwd=ROOT,
        env=idle_driver.build(tmp_path),
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0, run.stderr
    compiled = [json.loads(line) for line in run.stdout.splitlines()]
    assert {entry["kernel"] for entry in compiled} == set(launched_kernels())
    assert [entry for entry in compiled if entry["STACK"] or entry["LOCAL"]] == []
    paired = [entry for entry in compiled if entry.get("GRAIN", 1) > 1]
    paired = [entry for entry in paired if entry["dtype"] == "torch.bfloat16"]
    # The real form's weight is read as it lies, and is a quarter of what that kernel writes.
    narrow = {entry["kernel"].rpartition(".")[2] for entry in paired if not entry["wide_loads"]}
    assert len(paired) > 15
    assert narrow <= {"_expand"}
    # A layout that repeats a tile in every thread makes megabytes, and takes minutes to compile.
    assert max(entry["bytes"] for entry in compiled) < 200_000
