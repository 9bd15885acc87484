"""Generated tasks for training on shuffled batches of 64. Half of each one's rows are held out."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch.nn.functional import cross_entropy, mse_loss

from qtorch import nn
from qtorch.optim import param_groups
from tests.optim.helpers import closure_of

ROWS = 3072


class Task(NamedTuple):
    build: Callable[[], torch.nn.Module]
    x: torch.Tensor
    y: torch.Tensor
    loss: Callable = cross_entropy

    def held_out_loss(self, make_optimizer, seed=1, epochs=5):
        torch.manual_seed(seed)
        model, half = self.build(), len(self.y) // 2
        optimizer = make_optimizer(param_groups(model))

        def loss(rows):
            return self.loss(model(self.x[rows]), self.y[rows])

        for _ in range(epochs):
            for rows in torch.randperm(half).split(64):
                optimizer.step(closure_of(optimizer, partial(loss, rows)))
        model.eval()
        return loss(slice(half, None)).item()


def softmax_regression(features, sharpness):
    x = torch.randn(ROWS, features)
    y = torch.distributions.Categorical(logits=sharpness * x @ torch.randn(features, 10)).sample()
    return Task(lambda: torch.nn.Linear(features, 10), x, y)


def convolutional_network():
    y = torch.randint(4, (ROWS,))
    x = 0.15 * torch.randn(4, 1, 8, 8, 4)[y] + torch.randn(ROWS, 1, 8, 8, 4)

    def build():
        features = [
            nn.QConv2d(1, 4, 3, padding=1),
            nn.QBatchNorm2d(4),
            torch.nn.ReLU(),
            nn.QAvgPool2d(2),
        ]
        return torch.nn.Sequential(*features, nn.QFlatten(), nn.QToReal(), torch.nn.Linear(256, 4))

    return Task(build, x, y)


def tanh_regression(inputs, hidden):
    """The noisy outputs of another network of the same shape."""

    def build():
        return torch.nn.Sequential(
            nn.QLinear(inputs, hidden), torch.nn.Tanh(), nn.QLinear(hidden, 1)
        )

    x = torch.randn(ROWS, inputs, 4)
    return Task(build, x, build()(x).detach() + 0.1 * torch.randn(ROWS, 1, 4), mse_loss)


def rare_words():
    """Bags of words with Zipf's frequencies, so that a batch touches few of the embeddings."""
    x = torch.multinomial(1 / torch.arange(1.0, 201), 4 * ROWS, replacement=True).view(ROWS, 4)
    y = torch.distributions.Categorical(logits=torch.randn(200, 5)[x].sum(1)).sample()
    return Task(
        lambda: torch.nn.Sequential(torch.nn.Embedding(200, 4), _Sum(), torch.nn.Linear(4, 5)), x, y
    )


class _Sum(torch.nn.Module):
    def forward(self, words):
        return words.sum(1)


TASKS = {
    "softmax 32": partial(softmax_regression, 32, 0.4),
    "softmax 5": partial(softmax_regression, 5, 1.0),
    "separable": partial(softmax_regression, 12, 3.0),
    "softmax 128": partial(softmax_regression, 128, 0.3),
    "convolution": convolutional_network,
    "tanh": partial(tanh_regression, 3, 4),
    "small tanh": partial(tanh_regression, 2, 2),  # small enough for the dense solver
    "rare words": rare_words,
}
