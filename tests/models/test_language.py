import math
from functools import partial

import pytest
import torch
from torch.nn import functional as F

from qtorch.models import QLanguageModel
from tests.models import references
from tests.models.helpers import both_twins, fit, shaken
from tests.oracles import close

small = partial(QLanguageModel, 7, 2, 2, 2, context=5)


@both_twins
@pytest.mark.parametrize("training", [True, False])
def test_a_position_sees_all_the_past_and_none_of_the_future(quaternion, training):
    model, tokens = shaken(small(quaternion=quaternion)).train(training), torch.randint(7, (3, 5))
    changed = tokens.clone()
    changed[:, 2] = (tokens[:, 2] + 1) % 7
    with torch.set_grad_enabled(training):  # torch's layer has another path for inference
        gaps = (model(changed) - model(tokens)).abs().amax(-1)
        close(model(tokens[:, :3]), model(tokens)[:, :3])
    assert gaps[:, :2].max() < 1e-12
    assert gaps[:, 2:].min() > 1e-6


@both_twins
def test_learns_a_text_that_needs_two_tokens_of_memory(quaternion):
    text = torch.tensor([0, 0, 1, 0, 2, 1, 1, 2, 2] * 3)
    model, rows = QLanguageModel(3, 4, 2, 1, context=4, quaternion=quaternion), text.unfold(0, 5, 1)
    fit(model, lambda: F.cross_entropy(model(rows[:, :-1]).mT, rows[:, 1:]), 100)
    assert torch.equal(model.generate(text[None, :2], 25, temperature=0)[0], text)


@pytest.mark.parametrize("length", [1, 8])
@pytest.mark.parametrize(("temperature", "top_k"), [(0, None), (1, None), (0.6, 3), (3, 99)])
def test_generate_equals_a_plain_loop(length, temperature, top_k):
    model, prompt = shaken(small(dropout=0.5)), torch.randint(7, (2, length))
    expected, generator = prompt.clone(), torch.Generator().manual_seed(3)
    for _ in range(6):
        logits = references.language_model(model, expected[:, -5:])[:, -1]
        chosen = logits.argmax(1, keepdim=True)
        if temperature:
            ahead = (logits[:, None] > logits[:, :, None]).sum(-1)
            weights = (logits / temperature).exp() * (ahead < (top_k or 7))
            chosen = torch.multinomial(weights, 1, generator=generator)
        expected = torch.cat([expected, chosen], 1)
    state, options = torch.get_rng_state(), {"temperature": temperature, "top_k": top_k}
    assert torch.equal(
        model.generate(prompt, 6, generator=generator.manual_seed(3), **options), expected
    )
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("options", [{"top_k": 1}, {"temperature": 2e-38}, {"temperature": 1e-300}])
def test_the_coldest_draws_take_the_likeliest_token(options, dtype):
    model, prompt = small().to(dtype), torch.zeros(3, 1, dtype=torch.int32)
    model.head.bias.detach()[4] = 50
    assert model.generate(prompt, 2, **options).tolist() == [[0, 4, 4]] * 3


def test_generate_leaves_each_modules_mode_and_the_prompt():
    model, prompt = small(), torch.tensor([[1, 2]])
    model.layers[1].eval()
    modes = [module.training for module in model.modules()]
    model.generate(prompt, 0).zero_()
    model.generate(prompt, 1)
    model.head.bias.detach()[0] = math.nan
    with pytest.raises(RuntimeError, match="logits hold NaN"):
        model.generate(prompt, 1, temperature=0)
    assert [module.training for module in model.modules()] == modes
    assert prompt.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"prompt": torch.zeros(1, 0).long()}, ValueError, "prompt.*at least 1"),
        ({"prompt": torch.tensor([[7]])}, IndexError, r"prompt must be in \[0, 6\], got 7"),
        ({"prompt": "To be"}, TypeError, "prompt must be a torch.Tensor"),
        ({"num_tokens": -1}, ValueError, "num_tokens"),
        ({"temperature": -1}, ValueError, "temperature"),
        ({"temperature": math.nan}, ValueError, "temperature"),
        ({"top_k": 0}, ValueError, "top_k"),
    ],
)
def test_generate_refuses(change, error, message):
    with pytest.raises(error, match=message):
        small().generate(**{"prompt": torch.tensor([[1]]), "num_tokens": 1} | change)
