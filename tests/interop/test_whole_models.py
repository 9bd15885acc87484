"""torch's and Hugging Face's models train, save and reload after conversion."""

import pytest
import torch
from torch import nn

from qtorch.interop import to_quaternion, to_real
from tests.interop.references import with_weights_of
from tests.oracles import close

transformers = pytest.importorskip("transformers")
safetensors = pytest.importorskip("safetensors.torch")


class Tagger(nn.Module):
    def __init__(self, recurrent):
        super().__init__()
        self.embedding, self.head = nn.Embedding(11, 16), nn.Linear(16, 11)
        self.body = (
            nn.LSTM(16, 16, 2, batch_first=True)
            if recurrent
            else nn.Transformer(16, 2, 1, 1, 32, 0.0, batch_first=True)
        )

    def forward(self, input_ids, labels):
        x = self.embedding(input_ids)
        logits = self.head(self.body(x)[0] if isinstance(self.body, nn.LSTM) else self.body(x, x))
        return {"logits": logits, "loss": nn.functional.cross_entropy(logits.mT, labels)}


def resnet():
    config = transformers.ResNetConfig(
        embedding_size=16, hidden_sizes=[16, 32], depths=[1, 1], num_labels=3
    )
    return transformers.ResNetForImageClassification(config)


def bert():
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_attention_heads": 2}
    config = transformers.BertConfig(vocab_size=12, num_hidden_layers=1, **sizes)
    return transformers.BertForMaskedLM(config)


def gpt2():
    sizes = {"n_positions": 16, "n_embd": 16, "n_layer": 1, "n_head": 2}
    config = transformers.GPT2Config(vocab_size=12, bos_token_id=0, eos_token_id=0, **sizes)
    return transformers.GPT2LMHeadModel(config)


MODELS = {
    "LSTM": lambda: Tagger(True),
    "Transformer": lambda: Tagger(False),
    "ResNet": resnet,
    "BERT": bert,
    "GPT-2": gpt2,
}


def batch(name):
    if name == "ResNet":
        return {"pixel_values": torch.randn(6, 3, 16, 16), "labels": torch.arange(6) % 3}
    tokens = (torch.arange(6) + torch.arange(4)[:, None]) % 11
    return {"input_ids": tokens, "labels": tokens}


@pytest.mark.parametrize("name", MODELS)
def test_trains_saves_and_reloads(name, tmp_path):
    real, inputs = MODELS[name](), batch(name)
    model = to_quaternion(real, weights="fresh")
    converted = [p for key, p in model.named_parameters() if "quaternion_" in key]
    matrices = [p for key, p in real.named_parameters() if p.ndim > 1 and "embed" not in key]
    assert len(converted) >= len(matrices) - 2  # but for the head, or GPT-2's two embeddings
    before = [p.detach().clone() for p in converted]
    optimizer, losses = torch.optim.AdamW(model.parameters(), 0.02, weight_decay=0), []
    for _ in range(40):
        optimizer.zero_grad()
        loss = model(**inputs)["loss"]
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    assert losses[-1] < losses[0] / 3
    assert not any(map(torch.equal, before, converted))

    expected = with_weights_of(model.eval(), real)(**inputs)["logits"]
    torch.save(model.state_dict(), tmp_path / "state.pt")
    torch.save(model, tmp_path / "whole.pt")
    twins = [
        model,
        to_quaternion(MODELS[name]()),
        torch.load(tmp_path / "whole.pt", weights_only=False),
    ]
    twins[1].load_state_dict(torch.load(tmp_path / "state.pt"))
    if hasattr(model, "save_pretrained"):
        model.save_pretrained(tmp_path / "quaternion", save_original_format=False)
        twins.append(to_quaternion(MODELS[name]()))
        safetensors.load_model(twins[-1], tmp_path / "quaternion" / "model.safetensors")
        to_real(model).save_pretrained(tmp_path / "real")
        twins.append(type(real).from_pretrained(tmp_path / "real"))
    with torch.no_grad():
        for twin in twins:
            close(twin.eval()(**inputs)["logits"], expected, 1e-4)


def test_hooks_that_hugging_face_installed_serve_the_copy():
    real, inputs = bert().double().eval(), batch("BERT") | {"output_hidden_states": True}
    real.enable_input_require_grads()
    real(**inputs)
    model = to_quaternion(real)
    close(*(m(**inputs).hidden_states for m in (model, with_weights_of(model, real))))


def test_gpt2_generates_as_its_real_form():
    real = gpt2().double()
    model = to_quaternion(real, weights="fresh").eval()
    options = {"max_new_tokens": 5, "output_logits": True, "return_dict_in_generate": True}
    prompt = torch.tensor([[1, 2, 3]])
    close(*(m.generate(prompt, **options).logits for m in (model, with_weights_of(model, real))))
