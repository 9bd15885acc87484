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
        to_quaternion(MODELS[name](), weights="nearest"),
        torch.load(tmp_path / "whole.pt", weights_only=False),
    ]
    twins[1].load_state_dict(torch.load(tmp_path / "state.pt"))
    if hasattr(model, "save_pretrained"):
        model.save_pretrained(tmp_path / "quaternion", save_original_format=False)
        twins.append(to_quaternion(MODELS[name](), weights="nearest"))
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
    model = to_quaternion(real, weights="nearest")
    close(*(m(**inputs).hidden_states for m in (model, with_weights_of(model, real))))


def test_gpt2_generates_as_its_real_form():
    real = gpt2().double()
    model = to_quaternion(real, weights="fresh").eval()
    options = {"max_new_tokens": 5, "output_logits": True, "return_dict_in_generate": True}
    prompt = torch.tensor([[1, 2, 3]])
    close(*(m.generate(prompt, **options).logits for m in (model, with_weights_of(model, real))))


@pytest.mark.parametrize("options", [{}, {"max_shard_size": 1000}, {"save_original_format": False}])
@pytest.mark.parametrize("build", [bert, gpt2, resnet])
def test_from_pretrained_refuses_a_converted_model(build, options, tmp_path):
    real = build()
    to_quaternion(real, weights="fresh").save_pretrained(tmp_path, **options)
    for kind in (type(real), transformers.AutoModel):
        with pytest.raises(RuntimeError, match="mismatched"):
            kind.from_pretrained(tmp_path)


def test_hugging_faces_writes_work_or_raise():
    real = bert()
    real.config.tie_word_embeddings = False
    model = to_quaternion(type(real)(real.config), weights="fresh")
    with pytest.raises(RuntimeError, match="would be lost"):
        model.apply(model._init_weights)
    head = model.get_output_embeddings().weight
    model.resize_token_embeddings(16, mean_resizing=False)
    close(model.get_output_embeddings().weight[:12], head, 0)
    model = to_quaternion(type(real)(model.config), weights="fresh")
    with pytest.raises(RuntimeError, match="would be lost"):
        model.get_output_embeddings().weight = model.get_input_embeddings().weight
    tied = to_quaternion(gpt2(), weights="fresh")
    tied.resize_token_embeddings(16, mean_resizing=False)
    assert tied.lm_head.weight is tied.transformer.wte.weight
    assert tied(torch.tensor([[15]])).logits.shape == (1, 1, 16)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*pin_memory")
def test_hugging_faces_trainer_resumes(tmp_path):
    pytest.importorskip("accelerate")
    rows = [{"input_ids": tokens, "labels": tokens} for tokens in batch("GPT-2")["labels"]]
    options = {"max_steps": 4, "save_steps": 2, "learning_rate": 0.01, "use_cpu": True}
    models = [to_quaternion(gpt2(), weights="fresh") for _ in range(2)]
    for model, checkpoint in zip(models, (None, str(tmp_path / "checkpoint-2")), strict=True):
        settings = transformers.TrainingArguments(tmp_path, report_to=[], **options)
        transformers.Trainer(model, settings, train_dataset=rows).train(checkpoint)
    close(*(model.state_dict() for model in models), 1e-6)
