"""What each release stored still loads, whole, and carries on as it did then.

Newton and CG need only carry on downhill.
"""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch
import yaml

import qtorch
from experiments.study import Study
from qtorch import forecast
from qtorch.lightning import Forecaster
from tests.experiments.samples import WRITERS
from tests.filters.reference import epochs
from tests.lightning.helpers import loader, trainer
from tests.manual import ROOT
from tests.optim.helpers import vector
from tests.oracles import close
from tests.public.stored import (
    MODULES,
    RELEASES,
    SEARCHING,
    STATEFUL,
    TRAINED_BY_NEWTON,
    WAVES,
    batch,
    fit,
    fitting_loss,
    wave,
)
from tests.public.surface import all_breaks, signatures

FIRST, *LATER = FOLDERS = sorted(RELEASES.iterdir())


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def release(request):
    return request.param


def load(path):
    return torch.load(path, weights_only=True)


def each_state(*, searching):
    cases = [
        pytest.param(folder, name, id=f"{name}-{folder.name}")
        for folder in FOLDERS
        for name in load(folder / "states.pt")
        if (name in SEARCHING) == searching
    ]
    return pytest.mark.parametrize(("release", "name"), cases)


def test_this_version_is_stored_and_cited():
    assert RELEASES / qtorch.__version__ in FOLDERS, "run: python -m tests.public.stored"
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == qtorch.__version__


@pytest.mark.parametrize("release", LATER, ids=lambda folder: folder.name)
def test_its_signatures_still_fit(release):
    assert all_breaks(json.loads((release / "signatures.json").read_text()), signatures()) == {}


@each_state(searching=False)
def test_states(release, name):
    parts, carry_on = STATEFUL[name]()
    for part, state in zip(parts, load(release / "states.pt")[name], strict=True):
        part.load_state_dict(state)
    close(carry_on(), load(release / "expected.pt")[name], 1e-6)


def assert_loaded_whole(optimizer, model, stored):
    """Every stored option is in force, and every stored value reaches the next step."""
    for group, options in zip(optimizer.param_groups, stored["param_groups"], strict=True):
        assert all(group[key] == value for key, value in options.items() if key != "params")
    read = optimizer._state_type.from_stored(optimizer.state["search"], vector(model)).to_stored()
    close({key: read[key] for key in stored["state"]["search"]}, stored["state"]["search"], 0)


@each_state(searching=True)
def test_searches_load_whole_and_keep_falling(release, name):
    (model, optimizer), carry_on = SEARCHING[name]()
    weights, state = load(release / "states.pt")[name]
    model.load_state_dict(weights)
    optimizer.load_state_dict(state)
    assert_loaded_whole(optimizer, model, load(release / "states.pt")[name][1])
    losses = [fitting_loss(model)]
    for _ in range(2):
        carry_on()
        carry_on()  # on mini-batches, one pass may raise the whole loss a little
        losses.append(fitting_loss(model))
    assert losses[0] > losses[1] > losses[2]


@pytest.mark.parametrize("name", TRAINED_BY_NEWTON)
def test_newtons_checkpoints_load_whole_and_keep_falling(release, name):
    path, (x, target) = release / f"{name}.ckpt", batch(name)
    stored, restored, resumed = load(path), fit(name, 2, path), fit(name, 4, path)
    close(dict(restored.model.state_dict()), dict(stored["state_dict"]), 0)
    assert_loaded_whole(restored.optimizers[0], restored.model, stored["optimizer_states"][0])
    assert resumed.global_step == resumed.optimizers[0].state["search"]["steps"] == 4
    before, after = (t.model.loss(t.model(x), target) for t in (restored, resumed))
    assert after < before


@pytest.mark.parametrize("name", MODULES)
def test_a_pickled_module_trains_as_a_new_one_with_its_weights(release, name):
    pickled, new = torch.load(release / "modules.pt", weights_only=False)[name], MODULES[name]()
    new.load_state_dict(pickled.state_dict())
    batches = loader(*batch(name))
    for module in (pickled, new):
        trainer().fit(module, batches, [batches, batches])
    close(dict(pickled.state_dict()), dict(new.state_dict()))
    close(trainer().predict(pickled, batches), trainer().predict(new, batches))
    if name == "forecaster":
        close(pickled.forecast(wave(5, 4)), new.forecast(wave(5, 4)))


def test_a_filters_checkpoint_resumes(release):
    # 0.1.0 kept the delay line between epochs, so what it went on to compute is no yardstick.
    stored, (x, d) = load(release / "filter.ckpt"), batch("filter")
    resumed = fit("filter", 4, release / "filter.ckpt")
    assert (stored["global_step"], resumed.global_step) == (2, 4)
    assert resumed.model.state_dict().keys() == load(release / "expected.pt")["filter"].keys()
    layer = resumed.model.filter
    close(layer.weight, epochs(layer, x, d, 2, stored["state_dict"]["filter.weight"]))
    close(layer.delay_line, x[-1:])


def test_a_forecaster_loads_by_itself(release):
    model = Forecaster.load_from_checkpoint(release / "forecaster.ckpt")
    assert model.channels == ["a", "b", "c"]
    close(model.forecast(wave(5, 4)), load(release / "expected.pt")["forecast"])


@pytest.mark.parametrize("release", LATER, ids=lambda folder: folder.name)
def test_a_forecast_folder_forecasts_as_it_did(release):
    future = forecast.load(release / "forecast").forecast(WAVES).future
    pd.testing.assert_frame_equal(future, pd.read_csv(release / "expected_future.csv"), rtol=1e-6)


def test_a_folder_with_only_the_network_gives_the_gain_that_it_reports():
    folder = FIRST / "forecast"
    report = json.loads((folder / "metrics.json").read_text())
    best, known = "network", report["training_rows"]
    table = forecast.load(folder).forecast(WAVES).predictions.set_index("row")
    values = np.loadtxt(WAVES, delimiter=",", skiprows=1)
    errors = table.loc[known:, [f"{best} {name}" for name in "abc"]].to_numpy() - values[known:]
    signal, scale = values[known:] - values[:known].mean(0), values[:known].std(0)
    gain = 10 * np.log10(((signal / scale) ** 2).sum() / ((errors / scale) ** 2).sum())
    assert gain == pytest.approx(report["gain_db"][best])


@pytest.fixture(scope="module")
def comparison():
    return forecast.compare(WAVES, taps=1)


def test_a_folder_gives_its_network_until_a_new_run_replaces_all(release, comparison, tmp_path):
    folder = shutil.copytree(release / "forecast", tmp_path / "run")
    if release.name in ("0.1.0", "0.2.0"):
        stored = Forecaster.load_from_checkpoint(folder / "network.ckpt")
        close(forecast.load(folder).network.forecast(wave(9, 4)), stored.forecast(wave(9, 4)), 0)
    before = {*folder.iterdir()} - {folder / "network.ckpt"}
    assert before | {*comparison.save(folder)} == {*folder.iterdir()}
    assert not (folder / "network.ckpt").exists()
    assert forecast.load(folder).network.taps == 1


def test_a_users_own_network_ckpt_is_neither_removed_nor_read(comparison, tmp_path):
    own = shutil.copy(FIRST / "forecaster.ckpt", tmp_path / "network.ckpt")
    for _ in range(2):  # into a folder with no results, and then with this release's
        comparison.save(tmp_path)
        assert own.read_bytes() == (FIRST / "forecaster.ckpt").read_bytes()
        assert forecast.load(tmp_path).network.taps == 1


def test_a_model_of_0_2_0_loads_without_its_network(tmp_path):
    shutil.copy(RELEASES / "0.2.0/forecast/model.pt", tmp_path)
    model = forecast.load(tmp_path)
    assert model.method == "least_squares"
    with pytest.raises(FileNotFoundError, match="restore that file"):
        _ = model.network


def changed_configs():
    """The stored configs that differ from today's, which ``test_configs.py`` runs."""
    today = {config.read_bytes() for config in (ROOT / "configs").glob("*.yaml")}
    return [path for path in sorted(RELEASES.glob("*/*.yaml")) if path.read_bytes() not in today]


@pytest.mark.parametrize("config", changed_configs(), ids=lambda p: f"{p.stem}-{p.parent.name}")
def test_configs_build(config, tmp_path):
    write = config.parent != FIRST and WRITERS.get(config.stem)  # sizes come from the data
    data = write(tmp_path) if write else None
    assert Study(config, data, 1, tmp_path).build({}, 0).model.state_dict()
