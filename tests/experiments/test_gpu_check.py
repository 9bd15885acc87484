"""``make gpu-check``, made small, and what it does when a stage fails or overruns."""

import itertools
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

if sys.platform != "linux":
    pytest.skip("Triton needs Linux", allow_module_level=True)

from experiments.gpu_check import __main__ as command
from experiments.gpu_check import cells, report, runner, stages, timings
from experiments.gpu_check.rows import rows

ROOT = Path(__file__).parents[2]


def python(name, code, limit=30):
    return stages.Stage(name, [[sys.executable, "-uc", code]], limit)


def run(folder, *chosen):
    return {outcome.name: outcome for outcome in runner.run(chosen, folder, os.environ, 60)}


@pytest.mark.slow
def test_the_small_version(tmp_path):
    names = *stages.USUAL, "doctor"  # made small, "slow" has the commands of two usual stages
    pytest.importorskip("triton")
    done = subprocess.run(
        [sys.executable, "-m", "experiments.gpu_check", *names, "--small", f"--out={tmp_path}"],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert done.stdout.endswith((tmp_path / "report.md").read_text())
    assert all(f"- {name}: passed" in done.stdout for name in names)
    assert "not run" not in done.stdout
    assert len(list(tmp_path.iterdir())) <= 9


def test_the_small_version_builds_every_work():
    assert {row.work for row in rows(True)} == {row.work for row in rows(False)}


def test_a_cut_keeps_the_log_and_ends_what_the_stage_started(tmp_path):
    fifo = tmp_path / "held open"
    os.mkfifo(fifo)
    reader = os.open(fifo, os.O_RDONLY | os.O_NONBLOCK)
    child = f"exec 3>'{fifo}'; echo 'FAILED early'; echo '.. [ 40%]'; sleep 60 & wait"
    outcome = run(tmp_path, stages.Stage("long", [["sh", "-c", child]], 1))["long"]
    assert outcome.is_bad
    first, second = report.stage_lines(outcome)
    assert (first[:11], first[-6:], second) == ("- long: CUT", "at 40%", "  - early")
    os.set_blocking(reader, True)
    with os.fdopen(reader) as pipe:
        assert pipe.read() == ""  # which returns only once the child is gone


def test_a_stage_that_waits_goes_on_once_it_is_alone(tmp_path):
    mark = tmp_path / "ended"
    other = python("other", f"import time; time.sleep(1); open({str(mark)!r}, 'w'); 1 / 0")
    waits = python("waits", f"import sys; sys.stdin.read(); open({str(mark)!r})")
    absent = stages.Stage("absent", [["no-such-tool"]], needs="no-such-tool")
    found = run(tmp_path, waits, other, absent)
    assert {name: outcome.verdict for name, outcome in found.items()} == {
        "waits": "passed",
        "other": "FAILED",
        "absent": "skipped, as it needs no-such-tool",
    }
    assert "ZeroDivisionError" in list(report.stage_lines(found["other"]))[-1]


def test_a_test_that_fails_is_in_the_log_before_pytest_is_killed(tmp_path):
    (file := tmp_path / "test_two.py").write_text(
        "import os\ndef test_a(): assert 1 == 2\ndef test_b(): assert 3 == 4\n"
        "def test_c(): os._exit(1)\n"
    )
    stage = stages.Stage("tests", [stages._pytest(str(file), "--shard=0/2")])
    environment = {**os.environ, "PYTHONPATH": str(ROOT), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    (outcome,) = runner.run([stage], tmp_path, environment, 60)
    _, failure = report.stage_lines(outcome)
    assert failure.endswith("::test_a: assert 1 == 2")


@pytest.mark.slow
def test_a_lost_workers_row_is_timed_by_another():
    (row,) = rows(True, ["QLinear 64"])
    workers = {row.label: timings._Worker(True)}
    try:
        assert "lost" in workers[row.label].call(0, cells.prepare, row)["error"]
        assert timings._call(workers, True, cells.measure, row, "eager")["ratio"] > 0
    finally:
        for worker in workers.values():
            worker.kill()


@pytest.mark.cuda
def test_a_graph_must_hold_all_the_work():
    x, calls = torch.ones(3, device="cuda"), itertools.count(1)
    cells._captured(lambda: lambda: 2 * x)()
    with pytest.raises(RuntimeError, match="replay differs"):
        cells._captured(lambda: lambda: next(calls) * x)


def test_the_table_marks_misses_and_faults_and_survives_a_cut_line(tmp_path):
    times = {"ours_host_us": 40.2, "twin_host_us": 20}
    found = {"eager": {"ratio": 1.2, **times}, "graph": {"ratio": 1.2}, "compiled": {"error": "!"}}
    chosen = rows(False, ["QLinear 1024"])
    lines = [json.dumps({"row": chosen[0].label, "mode": k, **v}) for k, v in found.items()]
    (file := tmp_path / "timings.jsonl").write_text("\n".join([*lines, '{"row": "QLin']))
    assert list(report.table(chosen, file))[-2:] == [
        f"| {chosen[0].label} | 40/20 | 1.20 (1.15) | 1.20 (1.3) missed | FAILED (1.3) |",
        "| QLinear 1024, 8,192 rows, TF32 |  | not run (1.15) | not run (1.3) | not run (1.3) |",
    ]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "finds no CUDA GPU"),
        (["kernel"], "no stage"),
        (["--only", "QLinear 7"], "matches no row"),
        (["--text", "absent.txt"], "is not a file"),
    ],
)
def test_bad_input(arguments, message, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(sys, "argv", ["gpu_check", *arguments])
    with pytest.raises(SystemExit):
        command.main()
    assert message in capsys.readouterr().err
