import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LAUNCHED = r"(?:launch|_by_rows)\(\s*(_\w+)"


def launched_kernels():
    for path in (ROOT / "qtorch/_kernels/cuda").rglob("*.py"):
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        for name in re.findall(LAUNCHED, path.read_text()):
            yield f"{module}.{name}"


@pytest.mark.slow
@pytest.mark.parametrize("generation", ["80", "90"])
def test_every_kernel_compiles_with_no_spills(generation):
    run = subprocess.run(
        [sys.executable, "-m", "tests.cuda.compile_script", generation],
        cwd=ROOT,
        env={**os.environ, "TRITON_INTERPRET": "0"},
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert run.returncode == 0, run.stderr
    compiled = [json.loads(line) for line in run.stdout.splitlines()]
    assert {entry["kernel"] for entry in compiled} == set(launched_kernels())
    assert [entry for entry in compiled if entry["STACK"] or entry["LOCAL"]] == []
    # A layout that repeats a tile in every thread makes megabytes, and takes minutes to compile.
    assert max(entry["bytes"] for entry in compiled) < 200_000
