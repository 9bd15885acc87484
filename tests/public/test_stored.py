"""What each release stored still loads, whole, and carries on as it did then."""

import pytest
import torch

from experiments.study import Study
from qtorch.lightning import Forecaster
from tests.oracles import close
from tests.public.stored import MODULES, RELEASES, STATEFUL, fit, wave

pytestmark = pytest.mark.parametrize("release", sorted(RELEASES.iterdir()), ids=lambda p: p.name)


def load(path):
    return torch.load(path, weights_only=True)


@pytest.mark.parametrize("name", STATEFUL)
def test_states(release, name):
    parts, carry_on = STATEFUL[name]()
    for part, state in zip(parts, load(release / "states.pt")[name], strict=True):
        part.load_state_dict(state)
    close(carry_on(), load(release / "expected.pt")[name], 1e-6)


@pytest.mark.parametrize("name", MODULES)
def test_checkpoints_resume(release, name):
    assert load(release / f"{name}.ckpt")["global_step"] == 2
    resumed = fit(name, 4, release / f"{name}.ckpt")
    close(dict(resumed.model.state_dict()), load(release / "expected.pt")[name], 1e-6)


def test_a_forecaster_loads_by_itself(release):
    model = Forecaster.load_from_checkpoint(release / "forecaster.ckpt")
    assert model.channels == ["a", "b", "c"]
    close(model.forecast(wave(5, 4)), load(release / "expected.pt")["forecast"])


def test_configs_build(release, tmp_path):
    configs = sorted(release.glob("*.yaml"))
    assert configs
    for config in configs:
        assert Study(config, None, 1, tmp_path).build({}, 0).model.state_dict()
