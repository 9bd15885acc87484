"""The models written out from their definitions. Nothing here imports qtorch."""

import torch
from torch.nn import functional as F

from tests import oracles as ref
from tests.nn import references as layers


def mlp(model, x, activation=F.gelu):
    for linear, *_ in model.hidden:
        x = activation(ref.linear(x, linear.weight, linear.bias))
    return ref.linear(x, model.head.weight, model.head.bias)


def as_quaternions(images):
    """Zeros in front make the channels a multiple of four, and each four are a quaternion."""
    zeros = [torch.zeros_like(images[:, 0])] * (-images.shape[1] % 4)
    planes = [*zeros, *images.unbind(1)]
    return torch.stack([torch.stack(planes[n : n + 4], -1) for n in range(0, len(planes), 4)], 1)


def resnet(model, images, activation=F.relu):
    def unit(parts, x):
        return activation(layers.batch_norm(parts[1], layers.convolution(parts[0], x)))

    x = as_quaternions(images)
    for first, _, *blocks in model.stages:
        x = layers.max_pool(unit(first, x), [(side + 1) // 2 for side in x.shape[2:4]])
        for block in blocks:
            x = x + unit(block.branch[1], unit(block.branch[0], x))
    return F.linear(x.mean((2, 3)).flatten(1), model.head.weight, model.head.bias)


def _convolutions(half, x):
    first, *others = [layer for layer in half if hasattr(layer, "weight")]
    x = layers.convolution(first, x)
    for layer in others:
        x = layers.convolution(layer, F.gelu(x))
    return x


def code(model, images):
    return _convolutions(model.encoder, as_quaternions(images))


def autoencoder(model, images):
    height, width = images.shape[2:]
    pixels = _convolutions(model.decoder, code(model, images))[:, 0, :height, :width]
    return torch.stack(pixels.unbind(-1)[1:], 1)


def language_model(model, tokens):
    batch, length = tokens.shape
    x = model.token_embedding.weight[tokens.T] + model.position_embedding.weight[:length, None]
    for layer in model.layers:
        x = layers.encoder_layer(layer, x, torch.ones(batch, length, length).triu(1).bool())
    features = layers.layer_norm(model.norm, x).transpose(0, 1).flatten(2)
    return F.linear(features, model.head.weight, model.head.bias)


def _numbers(model, table):
    """Complex and real numbers too as quaternions, of which they are subalgebras."""
    parts = {"quaternion": 4, "complex": 2, "real": 1}[model.algebra]
    return F.pad(table.weight.reshape(len(table.weight), -1, parts), (0, 4 - parts))


def _vectors(model):
    """Those of the entities, the relations and their reciprocals."""
    relations = _numbers(model, model.relations)
    if model.normalize:
        relations = relations / relations.norm(dim=-1, keepdim=True)
    return _numbers(model, model.entities), *(
        relations.chunk(2, 1) if model.reciprocal else (relations, relations)
    )


def graph_scores(model):
    """The tail's and the head's score of every triple, each indexed by [head, relation, tail]."""
    entities, relations, reciprocals = _vectors(model)
    h, t = entities[:, None, None], entities[None, None]
    of_tail = ref.mul(h, relations[None, :, None], ref.conj(t))[..., 0].sum(-1)
    of_head = ref.mul(t, reciprocals[None, :, None], ref.conj(h))[..., 0].sum(-1)
    return of_tail, of_head if model.reciprocal else of_tail


def graph_penalty(model, triples):
    entities, relations, reciprocals = (v.norm(dim=-1).pow(3).sum(-1) for v in _vectors(model))
    h, r, t = triples.reshape(-1, 3).T
    middle = 0 if model.normalize else (relations[r] + reciprocals[r]) / 2
    return (entities[h] + middle + entities[t]).mean()


def graph_loss(model, triples, negatives=None, n3=0.1):
    of_tail, of_head = graph_scores(model)
    pool = range(model.num_entities) if negatives is None else negatives.tolist()
    terms = []
    for h, r, t in triples.reshape(-1, 3).tolist():
        for scores, answer in ((of_tail[h, r], t), (of_head[:, r, t], h)):
            sampled = scores[[entity for entity in pool if entity not in (h, t)]].exp().sum()
            total = scores[[*{h, t}]].exp().sum() + sampled * model.num_entities / len(pool)
            terms.append(total.log() - scores[answer])
    return torch.stack(terms).mean() + n3 * graph_penalty(model, triples)
