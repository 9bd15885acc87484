"""The copy task: repeat some symbols after a delay."""

import math

import torch
from torch import Tensor, nn

from experiments.report import Report, draw_curves, markdown, panels
from experiments.study import Study
from experiments.twins import Family
from qtorch.lightning import TensorDataModule
from qtorch.nn import QFromReal

# Tokens below this are symbols. Then come the blank, and the cue to start repeating.
_SYMBOLS = 8
_BLANK, _CUE, _FEATURES = _SYMBOLS, _SYMBOLS + 1, 12


class CopyDataModule(TensorDataModule):
    """Tokens and targets ``(2 × length + delay,)``. The targets are blank until after the cue.

    Args:
        length: how many symbols to remember.
        delay: the steps from the last symbol to the cue.
        sequences: how many to train on. Validation and test have 1,000 each.
        batch_size: sequences in a batch.
    """

    def __init__(
        self, length: int = 6, delay: int = 15, sequences: int = 6400, batch_size: int = 64
    ) -> None:
        super().__init__(batch_size)
        self.length, self.delay, self.sequences = length, delay, sequences

    def load(self) -> dict[str, tuple[Tensor, Tensor]]:
        sizes = {"train": self.sequences, "val": 1000, "test": 1000}
        generator = torch.Generator().manual_seed(0)
        symbols = torch.randint(_SYMBOLS, (sum(sizes.values()), self.length), generator=generator)
        blanks = self.delay + self.length
        tokens = nn.functional.pad(symbols, (0, blanks), value=_BLANK)
        tokens[:, blanks - 1] = _CUE
        targets = nn.functional.pad(symbols, (blanks, 0), value=_BLANK)
        parts = zip(*(t.split(list(sizes.values())) for t in (tokens, targets)), strict=True)
        return dict(zip(sizes, parts, strict=True))

    def memoryless_loss(self) -> float:
        """The cross-entropy of knowing when the symbols are due, but not which they were."""
        return self.length * math.log(_SYMBOLS) / (2 * self.length + self.delay)


class CopyNetwork(nn.Module):
    """An LSTM of ``width`` real channels on one-hot tokens, and a real head."""

    def __init__(self, quaternion: bool = True, width: int = 64) -> None:
        super().__init__()
        self.entry = QFromReal() if quaternion else nn.Identity()
        self.recurrent = Family(quaternion)("LSTM", _FEATURES, width, batch_first=True)
        self.head = nn.Linear(width, _SYMBOLS + 1)

    def forward(self, tokens: Tensor) -> Tensor:
        features = nn.functional.one_hot(tokens, _FEATURES).to(self.head.weight.dtype)
        states, _ = self.recurrent(self.entry(features))
        return self.head(states.flatten(2)).mT


def compare(study: Study) -> Report:
    entries = {name: study.enter(name, each, keep=True) for name, each in study.twins().items()}
    rows = [[name, *entry.row("test_loss", 3)] for name, entry in entries.items()]
    memoryless = entries["quaternion"].runs[0].data.memoryless_loss()
    rows.append(["no memory", "", "", f"{memoryless:.3f}"])
    figure, axes = panels(1, 1)
    draw_curves(axes, entries, "val_loss")
    axes.axhline(memoryless, color="k", ls="--", lw=1, label="no memory")
    axes.set(ylabel="validation cross-entropy", ylim=(0, 1.3 * memoryless))
    axes.legend(frameon=False)
    return Report(markdown(["network", "weights", "rate", "cross-entropy"], rows), figure)
