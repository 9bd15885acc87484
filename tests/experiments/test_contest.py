"""The benchmarks' harness: equal tuning, twins, records and the chart."""

import math
from types import SimpleNamespace

import pytest
import torch
from scipy.spatial.transform import Rotation

import qtorch
from experiments import cifar10, overview
from experiments.contest import RECORD, Contest, contenders
from experiments.hapt import InvariantsNetwork
from experiments.study import CONFIGS, Run, Study, count_weights
from experiments.tuning import best_rate
from tests.experiments.samples import write_text


@pytest.mark.parametrize("best", [1 / 64, 0.5, 1, 32])
def test_the_search_reaches_the_best_rate_from_either_side(best):
    assert best_rate(lambda rate: abs(math.log(rate / best)), 1) == best


def test_the_search_backs_out_of_rates_that_diverge():
    assert best_rate(lambda rate: math.inf if rate > 0.1 else -rate, 1) == 1 / 16


def test_the_search_fails_if_every_rate_diverges():
    with pytest.raises(ValueError, match="diverge"):
        best_rate(lambda rate: math.inf, 1)


class Scripted(Study):
    """Validation likes a rate of 0.04, and the test likes the lowest."""

    def train(self, settings, seed, test=True):
        rate = settings["model.optimizer.lr"]
        self.calls.append((rate, seed, test))
        history = {"step": [1], "val_loss": [abs(math.log(rate / 0.04))]}
        scores = {"test_loss": rate + seed, "test_accuracy": 0.5} if test else {}
        return Run(torch.nn.Linear(2, 3), None, history, scores, 7.0)


def scripted(out, record):
    out.mkdir(parents=True)
    study = Scripted(CONFIGS / "hapt.yaml", None, 2, out, record=record)
    study.calls = []
    return study


def test_a_rate_is_chosen_without_the_test_data_or_a_scored_seed(tmp_path):
    study = scripted(tmp_path / "out", tmp_path / "record")
    found = Contest(study, {}).enter("net", {})
    assert [(rate, seed) for rate, seed, test in study.calls if test] == [(0.04, 0), (0.04, 1)]
    assert not {seed for _, seed, test in study.calls if not test} & {0, 1}
    assert found.costs() == ["9", "0.04", "7"]
    assert found.score("test_loss", 2) == "0.54 ± 0.71"
    assert contenders(study.out / RECORD) == {"net": found}


def test_a_resumed_benchmark_runs_only_what_changed(tmp_path):
    first, second = (scripted(tmp_path / name, tmp_path / "record") for name in "ab")
    earlier = Contest(first, {}).enter("net", {})
    contest = Contest(second, {})
    assert contest.enter("net", {}) == earlier
    assert second.calls == []
    contest.repeat("longer", {"trainer.max_steps": 5}, 0.04)
    assert len(second.calls) == 2


@pytest.mark.parametrize("own", ["32-true", "64-true"])
def test_only_the_default_config_of_cifar_is_moved_to_bfloat16(own, tmp_path, monkeypatch):
    monkeypatch.setattr(cifar10, "PROCESSOR", SimpleNamespace(bfloat16=True))
    default, mine = CONFIGS / "cifar10.yaml", tmp_path / "mine.yaml"
    mine.write_text(default.read_text("utf-8").replace("32-true", own), "utf-8")
    assert cifar10.choose_precision(Study(default, None, 1, tmp_path)) == "bf16-mixed"
    assert cifar10.choose_precision(Study(mine, None, 1, tmp_path)) == own


def test_the_overview_draws_the_records_that_there_are(tmp_path, capsys):
    picture = tmp_path / "chart.png"
    with pytest.raises(SystemExit):
        overview.main([str(tmp_path), f"--out={picture}"])
    assert "no finished comparison" in capsys.readouterr().err
    Contest(scripted(tmp_path / "cifar10", tmp_path / "record"), {}).enter("net; short", {})
    overview.main([str(tmp_path), f"--out={picture}"])
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_twins_have_the_width_and_the_size_that_they_claim(tmp_path):
    study = Study(CONFIGS / "shakespeare.yaml", write_text(tmp_path), 1, tmp_path)
    ours, wide, small = (
        count_weights(study.build(settings, 0).model)
        for settings in study.twins("d_model").values()
    )
    assert 3 < wide / ours < 4
    assert small == pytest.approx(ours, rel=0.07)


def test_the_baseline_on_invariants_ignores_a_turn():
    network, vectors = InvariantsNetwork(6, [4, 4]).double().eval(), torch.randn(3, 2, 64, 3)
    turned = vectors.double() @ torch.tensor(Rotation.from_rotvec([1, -2, 0.5]).as_matrix())
    scores = network(qtorch.pure(vectors.double()))
    torch.testing.assert_close(network(qtorch.pure(turned)), scores)
    assert not torch.allclose(scores[0], scores[1])
