"""The Trainer's commands find their run's checkpoint, lose no file, and fail in one line."""

import csv
import json
import logging
import os
import shutil
import signal
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas
import pytest
import pytorch_lightning as pl
import torch

from qtorch.cli import main
from tests.lightning.hostile import Marker, serving
from tests.manual import ROOT

RUN = "runs/table/lightning_logs/version_"
TABLE = ["--config=table", "--data.path=t.csv", "--model.network.widths=[2]"]
FIT = ["fit", *TABLE, "--trainer.max_epochs=3", "--trainer.accelerator=cpu"]
CONFIG = f"--config={RUN}0/config.yaml"
slow = pytest.mark.slow


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder, x = tmp_path_factory.mktemp("first"), np.random.default_rng(0).normal(size=(80, 3))
    table = pandas.DataFrame(x, columns=[*"xyz"]).assign(label=np.where(x[:, 0] > 0, "=1+1", "@a"))
    table.to_csv(folder / "t.csv", index=False)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(FIT) == 0
    return folder


@pytest.fixture(autouse=True)
def in_a_copy_of_it(first_run, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(first_run, tmp_path / "moved"))
    capsys.readouterr()


def keeping(**options):
    keeper = {"class_path": "ModelCheckpoint", "init_args": options}
    return f"--trainer.callbacks={json.dumps([keeper])}"


def logged(run, name="val_loss"):
    return pandas.read_csv(f"{run}/metrics.csv")[name].dropna().tolist()


def validated(capsys, *options):
    capsys.readouterr()
    assert main(["validate", *options]) == 0
    scores = dict(line.split() for line in capsys.readouterr().out.splitlines())
    return pytest.approx(float(scores["val_loss"]))


def refusal(capsys, *arguments, status=1):
    """The last line. Standard output stays empty."""
    capsys.readouterr()
    assert main(arguments) == status
    out, err = capsys.readouterr()
    assert not out
    assert err.count("qtorch: ") == 1
    return err.splitlines()[-1]


def files(folder="."):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def process_state():
    loggers = map(logging.getLogger, ("pytorch_lightning", "lightning_fabric"))
    return (
        [*warnings.filters, warnings.showwarning, *sys.path, *sys.argv, dict(os.environ)],
        [(logger.level, logger.propagate, [*logger.handlers]) for logger in loggers],
        [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)],
    )


class Mishap(pl.Callback):
    """Strikes in the second epoch, or in the first batch of a prediction."""

    def __init__(self, what: str):
        self.what = what

    def on_train_batch_start(self, trainer, module, *_):
        if trainer.current_epoch == 1:
            self.on_predict_batch_start(trainer, module)

    def on_predict_batch_start(self, trainer, module, *_):
        if self.what == "nan":
            next(module.parameters()).data.fill_(torch.nan)
        elif self.what == "fault":
            warnings.warn("my own\nwarning", stacklevel=1)
            raise ValueError("my own fault")
        else:
            signal.raise_signal(signal.Signals[self.what])


def mishap(what):
    return [f"--trainer.callbacks+={__name__}.Mishap", f"--trainer.callbacks.what={what}"]


def test_a_runs_config_takes_its_best_checkpoint_and_so_does_the_config_which_that_saves(capsys):
    before = process_state()
    assert min(logged(f"{RUN}0")) == validated(capsys, CONFIG)
    assert main(["predict", f"--config={RUN}1/config.yaml", "--out=out"]) == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line == f"Using the checkpoint {next(Path(f'{RUN}0').rglob('*.ckpt'))}"
    assert process_state() == before
    with Path("out/predictions.csv").open(encoding="utf-8-sig") as file:
        assert not {row["predicted"][0] for row in csv.DictReader(file)} & {*"=@"}


def test_a_named_config_is_refused_with_the_command_to_type(capsys):
    line = refusal(capsys, "test", *TABLE)
    assert line.replace("'", "").endswith(f"qtorch test --config {Path(RUN + '0/config.yaml')}")


def test_no_option_lets_a_checkpoint_run_code(capsys, monkeypatch):
    stored = torch.load(next(Path().rglob("*.ckpt")), weights_only=True)
    torch.save(stored | {"extra": Marker("ran")}, "bad.ckpt")
    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")
    with serving(Path.cwd(), monkeypatch) as url:
        for command, place in (("fit", f"{url}/bad.ckpt"), ("test", "bad.ckpt")):
            options = [CONFIG, f"--ckpt_path={place}", "--weights_only=false"]
            assert "could run code" in refusal(capsys, command, *options)
    assert not Path("ran").exists()


def test_ctrl_c_gives_130_and_leaves_the_handlers(capsys):
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert refusal(capsys, *FIT, *mishap("SIGINT"), status=130) == "qtorch: interrupted"
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, usual)


@slow
def test_fit_prints_only_its_summary_progress_and_next_step(capsys):
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        assert main(FIT) == 0
    out, err = capsys.readouterr()
    lines = err.splitlines()
    assert not out
    assert "Name" in lines[0]
    assert "Flops" in lines[-5]
    assert [line[:8] for line in lines[-4:]] == ["fit: ste", "The best", "To test,", "qtorch t"]


@slow
def test_runs_that_share_a_folder_of_checkpoints_each_find_their_own(capsys):
    # The highest loss counts as the best, so that it is not the last.
    options = {"monitor": "val_loss", "mode": "max", "save_top_k": -1, "save_weights_only": True}
    for seed in (1, 2):
        assert main([*FIT, f"--seed_everything={seed}", keeping(dirpath="all", **options)]) == 0
    for run in (f"{RUN}1", f"{RUN}2"):
        assert max(logged(run)) == validated(capsys, f"--config={run}/config.yaml")
    assert logged(f"{RUN}1")[-1] == validated(capsys, f"--config={RUN}1", "--ckpt_path=last")
    assert "several runs" in refusal(capsys, "test", CONFIG, "--ckpt_path=all")
    shutil.move(f"{RUN}2", "alone")
    assert max(logged("alone")) == validated(capsys, *TABLE, "--ckpt_path=alone")


@slow
def test_a_resumed_run_takes_its_own_checkpoint(capsys):
    earlier = files(f"{RUN}0")
    assert main(["fit", CONFIG, "--ckpt_path=last", "--trainer.max_epochs=6"]) == 0
    assert min(logged(f"{RUN}1")) == validated(capsys, f"--config={RUN}1/config.yaml")
    assert min(logged(f"{RUN}1")) < min(logged(f"{RUN}0"))
    assert files(f"{RUN}0") == earlier


@slow
def test_a_run_without_a_note_or_a_stamp_is_found_too(capsys):
    config, (file,) = Path(f"{RUN}0/config.yaml"), Path().rglob("*.ckpt")
    config.write_text(config.read_text().partition("\n")[2])
    stored = torch.load(file, weights_only=True)
    del stored["qtorch_run"]
    torch.save(stored, file)
    assert min(logged(f"{RUN}0")) == validated(capsys, CONFIG)


@slow
def test_a_fit_without_validation_still_keeps_its_last_step():
    assert main([*FIT, "--data.val_fraction=0"]) == 0
    (file,) = Path(f"{RUN}1").rglob("*.ckpt")
    assert torch.load(file, weights_only=True)["epoch"] == 3


@slow
def test_another_activation_is_refused_unless_it_is_typed(capsys):
    text = Path(f"{RUN}0/config.yaml").read_text()
    Path("other.yaml").write_text(text.replace("activation: gelu", "activation: tanh"))
    line = refusal(capsys, "test", "--config=other.yaml", f"--ckpt_path={RUN}0")
    assert "activation gelu, not tanh" in line
    assert main(["test", CONFIG, "--model.network.activation=tanh"]) == 0
    assert "qtorch: warning: " in capsys.readouterr().err


@slow
@pytest.mark.parametrize(
    "logger", ["false", "{class_path: CSVLogger, init_args: {save_dir: ., name: '', version: v}}"]
)
def test_a_fixed_folder_loses_no_config_log_or_checkpoint(logger):
    shutil.copy(ROOT / "configs/table.yaml", "config.yaml")
    options = ["--config=config.yaml", *FIT[2:], "--trainer.default_root_dir=."]
    for seed in (1, 2):
        earlier = files()
        assert (
            main(["fit", *options, f"--trainer.logger={logger}", f"--seed_everything={seed}"]) == 0
        )
        assert earlier.items() < files().items()


@slow
def test_a_fixed_name_does_not_replace_another_runs_checkpoint(capsys):
    (file,), earlier = Path().rglob("*.ckpt"), files(f"{RUN}0")
    names = {"dirpath": str(file.parent), "filename": "a", "enable_version_counter": False}
    shutil.copy(file, file.with_stem("a"))
    assert "another run's" in refusal(capsys, *FIT, keeping(**names))
    assert file.with_stem("a").read_bytes() == earlier[file]


@slow
def test_predict_replaces_neither_a_strangers_file_nor_another_inputs(capsys):
    Path("predictions.pt").write_text("mine")
    assert "not replaced" in refusal(capsys, "predict", CONFIG, "--out=.")
    assert Path("predictions.pt").read_text() == "mine"
    for _ in range(2):
        assert main(["predict", CONFIG, "--out=out"]) == 0
    earlier = files("out")
    pandas.read_csv("t.csv")[::2].to_csv("new.csv", index=False)
    assert "another input" in refusal(capsys, "predict", CONFIG, "--out=out", "--data.path=new.csv")
    assert "NaN" in refusal(capsys, "predict", CONFIG, "--out=out", *mishap("nan"))
    assert files("out") == earlier


@slow
def test_a_nan_stops_the_fit_and_the_checkpoint_before_it_stays(capsys):
    assert "the loss is nan" in refusal(capsys, *FIT, keeping(), *mishap("nan"))
    (file,) = Path(f"{RUN}1").rglob("*.ckpt")
    assert all(
        t.isfinite().all() for t in torch.load(file, weights_only=True)["state_dict"].values()
    )


@slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")
def test_a_full_disk_leaves_no_part_of_a_checkpoint(capsys):
    import resource

    limits, (file,) = resource.getrlimit(resource.RLIMIT_FSIZE), Path().rglob("*.ckpt")
    resource.setrlimit(resource.RLIMIT_FSIZE, (file.stat().st_size // 2, limits[1]))
    try:
        line = refusal(capsys, *FIT)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert ".ckpt cannot be written: File too large" in line
    assert not files(f"{RUN}1/checkpoints")


@slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")
@pytest.mark.parametrize("command", [FIT, ["predict", CONFIG, "--out=out"]])
def test_sigterm_gives_143(command, capsys):
    assert refusal(capsys, *command, *mishap("SIGTERM"), status=143) == "qtorch: terminated"
    assert not Path("out").exists()


@slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")
def test_a_closed_pipe_gives_141(monkeypatch):
    reader, writer = os.pipe()
    os.close(reader)
    with os.fdopen(writer, "w") as pipe:
        monkeypatch.setattr(sys, "stdout", pipe)
        assert main(["test", CONFIG]) == 141


@slow
@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--trainer.accelerator=tpu", "--trainer: "),
        ("--model.network.widths=[100000000000000]", "out of memory"),
        ("--trainer.default_root_dir=t.csv", "t.csv"),
    ],
)
def test_what_the_machine_cannot_do_is_one_line(option, words, capsys):
    assert words in refusal(capsys, *FIT, option)


@slow
def test_a_users_own_fault_is_raised_and_their_warning_shown(capsys):
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        with pytest.raises(ValueError, match="my own fault"):
            main([*FIT, *mishap("fault")])
    assert "qtorch: warning: my own warning\n" in capsys.readouterr().err


def test_a_config_for_another_column_does_not_run_the_checkpoint(capsys):
    table = pandas.read_csv("t.csv")
    table.assign(other=table.label.to_numpy()[::-1]).to_csv("t.csv", index=False)
    config = Path(f"{RUN}0/config.yaml").read_text()
    Path("other.yaml").write_text(config.replace("label: label", "label: other"))
    message = refusal(capsys, "test", "--config=other.yaml", f"--ckpt_path={RUN}0")
    assert "trained with data.label label, not other" in message


def test_windows_ask_for_a_network_that_takes_them(capsys):
    assert "EquivariantClassifier" in refusal(capsys, *FIT, "--data.window=2")
