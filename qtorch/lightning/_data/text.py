"""Text, a character at a time."""

from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from qtorch._core.checks import check_count
from qtorch.data._download import locate
from qtorch.data._text import TINY_SHAKESPEARE, read_text
from qtorch.lightning._data.base import Columns, Splits, StatefulDataModule
from qtorch.lightning._data.splitting import check_fractions


class TextDataModule(StatefulDataModule):
    """Runs of characters ``(context,)``, each with the characters one place later as its target.

    The text is cut in order into training, validation and test. Training runs start at every
    character, and the others do not overlap. Checkpoints store the alphabet.

    Args:
        path: a text file. By default Tiny Shakespeare (Karpathy 2015) is downloaded to the cache.
        context: characters in a run.
        val_fraction: the share of the text before the test part, which is for validation.
        test_fraction: the last share, which is for testing.
        batch_size: runs in a batch.

    Attributes:
        alphabet: the characters, in the order of their indices, after ``setup``.

    >>> from qtorch.lightning import TextDataModule
    >>> data = TextDataModule()
    >>> data.load_state_dict({"alphabet": "abc"})
    >>> data.encode("cab"), data.decode(torch.tensor([1, 0]))
    (tensor([2, 0, 1]), 'ba')
    """

    def __init__(
        self,
        path: str | Path | None = None,
        context: int = 64,
        *,
        val_fraction: float = 0.05,
        test_fraction: float = 0.05,
        batch_size: int | None = 32,
    ) -> None:
        super().__init__(batch_size)
        check_count("context", context, 1)
        check_fractions(val_fraction, test_fraction)
        self.path, self.context = path, context
        self.val_fraction, self.test_fraction = val_fraction, test_fraction

    @property
    def alphabet(self) -> str:
        if "alphabet" not in (state := self._state | self._restored):
            raise ValueError("the alphabet is not known before setup()")
        return str(state["alphabet"])

    @property
    def vocab_size(self) -> int:
        """The number of different characters, after ``setup``."""
        return len(self.alphabet)

    #: The same, under the name that a classifier has for it.
    num_classes = vocab_size

    def prepare_data(self) -> None:
        locate(self.path, TINY_SHAKESPEARE)

    def load(self) -> Splits:
        text = read_text(source := locate(self.path, TINY_SHAKESPEARE))
        self._kept("alphabet", "".join(sorted(set(text))))
        try:
            tokens = self.encode(text)
        except ValueError as error:
            raise ValueError(f"{source}: {error}") from None
        held_out = self.val_fraction + self.test_fraction, self.test_fraction
        parts = tokens.tensor_split([round(len(tokens) * (1 - share)) for share in held_out])
        splits = {}
        for split, part in zip(("train", "val", "test"), parts, strict=True):
            runs = part.new_empty(0, self.context + 1)
            if len(part) > self.context:
                runs = part.unfold(0, self.context + 1, 1 if split == "train" else self.context)
            splits[split] = runs[:, :-1], runs[:, 1:]
        return {**splits}

    def encode(self, text: str) -> Tensor:
        """The characters' indices, ``(len(text),)``."""
        if unknown := sorted(set(text) - set(self.alphabet)):
            raise ValueError(
                f"the characters {unknown[:20]} are not in the training text's alphabet"
            )
        alphabet, codes = (
            np.frombuffer(s.encode("utf-32-le"), "<u4") for s in (self.alphabet, text)
        )
        return torch.from_numpy(np.searchsorted(alphabet, codes))

    def decode(self, tokens: Tensor) -> str:
        """The text of indices ``(length,)``."""
        alphabet = self.alphabet
        return "".join(alphabet[token] for token in tokens.flatten().tolist())

    def _tabulate(self, outputs: Tensor) -> Columns | None:
        true = self.splits["test"][1]
        if outputs.shape != (*true.shape, self.vocab_size):
            return None
        chances = outputs.float().softmax(-1).gather(-1, true.unsqueeze(-1))
        return {
            "predicted": [repr(letter) for letter in self.decode(outputs.argmax(-1))],
            "true": [repr(letter) for letter in self.decode(true)],
            "probability of true": chances.flatten(),
        }
