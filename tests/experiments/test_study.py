"""The comparisons' harness: equal tuning, twins, records and the chart."""

import math
from types import SimpleNamespace

import pytest
import torch
from scipy.spatial.transform import Rotation

import qtorch
from experiments import cifar10, overview
from experiments.hapt import InvariantsNetwork
from experiments.record import RECORD, Run, entries
from experiments.study import CONFIGS, Study, best_rate, count_weights
from tests.experiments.samples import write_text
from tests.manual import ROOT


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
        scores = {"val_loss": abs(math.log(rate / 0.04))}
        scores |= {"test_loss": rate + seed, "test_accuracy": 0.5} if test else {}
        return Run(torch.nn.Linear(2, 3), None, {}, scores, 7.0)


def scripted(out, record, trials=None):
    out.mkdir(parents=True)
    study = Scripted(CONFIGS / "hapt.yaml", None, 2, out, record=record, trials=trials)
    study.calls = []
    return study


def test_a_rate_is_chosen_without_the_test_data_or_a_scored_seed(tmp_path):
    study = scripted(tmp_path / "out", tmp_path / "record")
    found = study.enter("net", {})
    assert [(rate, seed) for rate, seed, test in study.calls if test] == [(0.04, 0), (0.04, 1)]
    assert not {seed for _, seed, test in study.calls if not test} & {0, 1}
    assert found.costs() == ["9", "0.04", "7"]
    assert found.score("test_loss", 2) == "0.54 ± 0.71"
    assert entries(study.out / RECORD) == {"net": found}


def test_a_resumed_benchmark_runs_only_what_changed(tmp_path):
    first, second = (scripted(tmp_path / name, tmp_path / "record") for name in "ab")
    earlier = first.enter("net", {})
    assert second.enter("net", {}) == earlier
    assert second.calls == []
    second.repeat("longer", {"trainer.max_steps": 5}, 0.04)
    assert len(second.calls) == 2
    assert len(second.enter("net", {}, keep=True).runs) == 2  # which no record can supply
    assert second.calls[2:] == [(0.04, 0, True), (0.04, 1, True)]


@pytest.mark.parametrize(("trials", "rate"), [(1, 0.01), (2, 0.02)])
def test_the_search_stops_at_a_cap_on_its_trials(trials, rate, tmp_path):
    study = scripted(tmp_path / "out", tmp_path / "record", trials)
    assert study.enter("net", {}).rate == rate
    assert len(study.calls) == trials + 2


@pytest.mark.parametrize("name", ["hapt", "cifar10", "shakespeare", "wn18rr"])
def test_the_published_tables_are_those_of_the_records(name):
    metrics = {
        "hapt": [("test_accuracy/turned", 1, 100)],
        "cifar10": [("test_accuracy", 1, 100)],
        "shakespeare": [("val_loss", 3), ("test_loss", 3)],
        "wn18rr": [("test_mrr", 3), ("test_hits_at_10", 3)],
    }
    lines = (ROOT / "docs/experiments.md").read_text("utf-8").splitlines()
    for label, entry in entries(ROOT / "experiments/records" / name / RECORD).items():
        cells = [label.partition(";")[0], *(entry.score(*metric) for metric in metrics[name])]
        cells += [] if label.endswith(("in the test", "in training too")) else entry.costs()
        assert any(all(f"| {cell} |" in line for cell in cells) for line in lines), label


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
    scripted(tmp_path / "cifar10", tmp_path / "record").enter("net; short", {})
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
