"""Two training jobs on mini-batches: a character transformer, and an image classifier."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor, nn

from experiments import sources
from qtorch.data._images.files import image_files
from qtorch.lightning._data.splitting import stratified
from qtorch.models import QLanguageModel, QResNet

Batch = tuple[Tensor, Tensor]


class Job(ABC):
    """A network, its data, and the number of steps that AdamW is given."""

    name: str
    steps: int

    @abstractmethod
    def model(self) -> nn.Module: ...

    @abstractmethod
    def batches(self, generator: torch.Generator) -> Iterator[Batch]:
        """Training batches, without end."""

    @abstractmethod
    def held_out(self) -> Iterator[Batch]:
        """Validation batches."""

    def loss(self, model: nn.Module, batch: Batch, reduction: str = "mean") -> Tensor:
        logits, labels = model(batch[0]).flatten(0, -2), batch[1].flatten()
        return nn.functional.cross_entropy(logits, labels, reduction=reduction)

    @torch.no_grad()
    def validation_loss(self, model: nn.Module) -> float:
        model.eval()
        sums = [(float(self.loss(model, b, "sum")), b[1].numel()) for b in self.held_out()]
        return math.fsum(loss for loss, _ in sums) / sum(count for _, count in sums)


class Language(Job):
    """Two layers of 32 quaternions, on 24 runs of 64 characters. The last tenth is held out."""

    name, steps = "Transformer", 1200
    _CONTEXT, _BATCH = 64, 24

    def __init__(self, text: Path, device: torch.device) -> None:
        characters = torch.tensor(list(text.read_bytes()))
        alphabet, tokens = characters.unique(return_inverse=True)
        self._letters, self._device = len(alphabet), device
        training, validation = tokens.to(device).tensor_split([len(tokens) * 9 // 10])
        self._training = training.unfold(0, self._CONTEXT + 1, 1)
        self._validation = validation.unfold(0, self._CONTEXT + 1, self._CONTEXT)

    def model(self) -> nn.Module:
        return QLanguageModel(self._letters, num_layers=2, context=self._CONTEXT).to(self._device)

    def batches(self, generator: torch.Generator) -> Iterator[Batch]:
        while True:
            starts = torch.randint(len(self._training), (self._BATCH,), generator=generator)
            runs = self._training[starts]
            yield runs[:, :-1], runs[:, 1:]

    def held_out(self) -> Iterator[Batch]:
        return ((runs[:, :-1], runs[:, 1:]) for runs in self._validation.split(self._BATCH))


class Images(Job):
    """A narrow residual network, on 128 images with random flips. A tenth is held out."""

    name, steps = "CNN", 525
    _WIDTHS, _BATCH = (8, 16, 32), 128

    def __init__(self, folder: Path, device: torch.device) -> None:
        classes = [image_files(each) for each in sorted(folder.iterdir()) if each.is_dir()]
        images = torch.stack([sources.read_image(file) for files in classes for file in files])
        labels = torch.repeat_interleave(torch.tensor([len(files) for files in classes]))
        images = images.sub_(images.mean()).div_(images.std())
        self._classes, self._device = len(classes), device
        self._validation, self._training = (
            (images[rows].to(device), labels[rows].to(device)) for rows in stratified(labels, [0.1])
        )

    def model(self) -> nn.Module:
        return QResNet(self._classes, widths=self._WIDTHS, blocks=(0, 1, 0)).to(self._device)

    def batches(self, generator: torch.Generator) -> Iterator[Batch]:
        images, labels = self._training
        while True:
            order = torch.randperm(len(images), generator=generator)
            for rows in order.unfold(0, self._BATCH, self._BATCH):
                batch, half = images[rows], self._BATCH // 2
                batch[:half] = batch[:half].flip(-1)
                yield batch, labels[rows]

    def held_out(self) -> Iterator[Batch]:
        return zip(*(part.split(self._BATCH) for part in self._validation), strict=True)
