"""``load_from_checkpoint`` runs no code of a checkpoint's, wherever that comes from."""

import io
import sys

import pytest
import pytorch_lightning as pl
import torch
from torch import nn

from qtorch.lightning import Forecaster, QuaternionRegressor, RecordingDataModule
from qtorch.lightning._loading import read_checkpoint
from tests.lightning.hostile import Marker, serving

HYPER = {"channels": [*"xyz"], "mean": [0.0] * 4, "scale": [1.0] * 4, "taps": 2}


def checkpoint(**entries):
    weights = Forecaster(**HYPER).state_dict()
    version = {"pytorch-lightning_version": "2.6.0"}
    return {**version, "state_dict": weights, "hyper_parameters": HYPER, **entries}


@pytest.mark.parametrize("kind", [Forecaster, RecordingDataModule])
def test_a_pickle_does_not_run_from_any_place(kind, tmp_path, monkeypatch):
    monkeypatch.setenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD", "1")
    torch.save(checkpoint(extra=Marker(tmp_path / "ran")), file := tmp_path / "a.ckpt")
    with serving(tmp_path, monkeypatch) as url:
        for place in (file, file.as_uri(), f"{url}/a.ckpt", io.BytesIO(file.read_bytes())):
            with pytest.raises(ValueError, match="mkdir could run code"):
                kind.load_from_checkpoint(place)
        assert not (tmp_path / "ran").exists()
        monkeypatch.delenv("TORCH_FORCE_NO_WEIGHTS_ONLY_LOAD")
        kind.load_from_checkpoint(f"{url}/a.ckpt", weights_only=False)
    assert (tmp_path / "ran").exists()


def test_a_plain_trainer_runs_no_pickle_from_a_url(tmp_path, monkeypatch):
    def predict(place, **options):
        trainer = pl.Trainer(accelerator="cpu", barebones=True)
        loader = torch.utils.data.DataLoader(torch.ones(1, 2, 4))
        return trainer.predict(Forecaster(**HYPER), loader, ckpt_path=place, **options)[0]

    torch.save(checkpoint(extra=Marker(tmp_path / "ran")), tmp_path / "bad.ckpt")
    torch.save(checkpoint(), tmp_path / "good.ckpt")
    with serving(tmp_path, monkeypatch) as url:
        with pytest.raises(ValueError, match="mkdir could run code"):
            predict(f"{url}/bad.ckpt")
        assert not (tmp_path / "ran").exists()
        assert torch.equal(predict(f"{url}/good.ckpt"), predict(tmp_path / "good.ckpt"))
    predict(tmp_path / "bad.ckpt", weights_only=False)
    assert (tmp_path / "ran").exists()


@pytest.mark.parametrize("key", ["hyper_parameters", "hparams"])
def test_a_class_that_the_hyperparameters_name_is_not_imported(key, tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text("import torch\nNet = torch.nn.Identity\n")
    monkeypatch.syspath_prepend(tmp_path)
    named = {
        "_instantiator": "pytorch_lightning.cli.instantiate_module",
        "network": {"class_path": "planted.Net"},
    }
    torch.save(checkpoint(state_dict={}) | {"hyper_parameters": {}, key: named}, tmp_path / "a")
    with pytest.raises((ValueError, TypeError), match="network"):
        QuaternionRegressor.load_from_checkpoint(tmp_path / "a")
    with pytest.warns(UserWarning, match="no parameters"):
        module = QuaternionRegressor.load_from_checkpoint(tmp_path / "a", network=nn.Tanh())
    assert isinstance(module.network, nn.Tanh)
    assert "planted" not in sys.modules


def test_a_url_gives_what_it_holds_now(tmp_path, monkeypatch):
    with serving(tmp_path, monkeypatch) as url:
        for horizon in (2, 3):
            torch.save(checkpoint(hyper_parameters=HYPER | {"horizon": horizon}), tmp_path / "a")
            assert Forecaster.load_from_checkpoint(f"{url}/a").horizon == horizon
        with pytest.raises(OSError, match=r"/b cannot be fetched.*404"):
            Forecaster.load_from_checkpoint(f"{url}/b")


def test_damage_is_refused_even_inside_a_tensor(tmp_path):
    torch.save(checkpoint(extra=torch.full((64,), 7, dtype=torch.uint8)), file := tmp_path / "a")
    whole = file.read_bytes()
    for content in (b"", whole[:-100], whole.replace(b"\7" * 64, b"\7" * 63 + b"\6")):
        file.write_bytes(content)
        with pytest.raises(ValueError, match="damaged"):
            read_checkpoint(file)
    torch.save(torch.ones(1), file)
    with pytest.raises(ValueError, match="not a checkpoint of a Trainer"):
        read_checkpoint(file)


def test_an_instance_still_cannot_load():
    with pytest.raises(TypeError, match="cannot be called on an instance"):
        Forecaster(**HYPER).load_from_checkpoint("a.ckpt")
